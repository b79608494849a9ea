"""The user's function: how it is called, what it must return, and the two frames that it sees.

One frame has the true values, and the other has the proxies in their places. A gold-standard column
and its proxy get one dtype, so that a function names its values alike on both.
"""

from __future__ import annotations

import inspect
import threading
import warnings
from collections import Counter
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from ssinference.arrays import Array
from ssinference.errors import DataError, listing
from ssinference.io.base import uncoded

_LONGEST_REASON = 200  # characters
_WARNINGS_LOCK = threading.RLock()  # the warnings module has one state for all threads


class FunctionFailure(Exception):
    """One call gave no usable values. The message completes "the function ..."."""


@dataclass(frozen=True)
class UserFunction:
    """A function of a DataFrame, and of `sample_weight` if it takes that."""

    function: Callable[..., Any]
    name: str
    takes_weights: bool
    needs_weights: bool

    @classmethod
    def of(cls, function: Any) -> UserFunction:
        """Read a function's name and signature."""
        if not callable(function):
            raise DataError(
                "SSStatistic takes a function of a DataFrame first, such as lambda rows: "
                f"rows.y.median(), and not {type(function).__name__}."
            )
        name = getattr(getattr(function, "func", function), "__name__", "")
        name = name if name.isidentifier() else "statistic"
        try:
            parameters = inspect.signature(function).parameters
        except (TypeError, ValueError):  # a compiled function may have none
            return cls(function, name, takes_weights=False, needs_weights=False)
        named = parameters.get("sample_weight")
        open_ended = any(each.kind is each.VAR_KEYWORD for each in parameters.values())
        needed = named is not None and named.default is named.empty
        return cls(function, name, takes_weights=bool(named or open_ended), needs_weights=needed)

    def named_values(self, frame: pd.DataFrame, weights: Array | None) -> dict[str, float]:
        """Call it on a frame and weights that it may keep or change."""
        if weights is None and self.needs_weights:
            weights = np.ones(len(frame))
        keywords = {} if weights is None else {"sample_weight": weights}
        try:
            with np.errstate(all="ignore"):
                returned = self.function(frame, **keywords)
        except MemoryError:
            raise
        except Exception as error:
            raise FunctionFailure(f"raised {_describe(type(error), error)}") from error
        values = self._flatten(returned)
        not_finite = [name for name, value in values.items() if not np.isfinite(value)]
        if not_finite:
            raise FunctionFailure(f"gave NaN or infinity for {listing(not_finite, 3)}")
        return values

    def values(self, frame: pd.DataFrame, weights: Array | None, names: list[str]) -> Array:
        """Return its values in the order of `names`, which must be all that it gives."""
        values = self.named_values(frame, weights)
        if absent := [name for name in names if name not in values]:
            raise FunctionFailure(f"gave other names, without {listing(absent, 3)}")
        if len(values) > len(names):
            further = [name for name in values if name not in names]
            raise FunctionFailure(f"gave other names, with {listing(further, 3)} too")
        return np.array([values[name] for name in names])

    def _flatten(self, returned: Any) -> dict[str, float]:
        pairs: list[tuple[Any, Any]] = []
        if getattr(returned, "ndim", 0) == 2:  # such as a multinomial model's coefficients
            for name, column in pd.DataFrame(returned).items():
                pairs += [((row, name), value) for row, value in column.items()]
        elif isinstance(returned, Mapping | pd.Series):
            pairs = list(returned.items())
        elif isinstance(returned, tuple) and hasattr(returned, "_fields"):
            pairs = list(zip(returned._fields, returned, strict=True))
        elif isinstance(returned, list | tuple) or getattr(returned, "ndim", 0) == 1:
            pairs = [(f"{self.name}[{index}]", value) for index, value in enumerate(returned)]
        else:
            pairs = [(self.name, returned)]
        values = {_as_name(key): _as_number(value) for key, value in pairs}
        if not values:
            raise FunctionFailure("gave no value")
        if len(values) < len(pairs):
            raise FunctionFailure("gave two values of one name")
        return values


def _as_name(key: Any) -> str:
    return ", ".join(map(str, key)) if isinstance(key, tuple) else str(key)


def _as_number(value: Any) -> float:
    if value is pd.NA:
        return np.nan
    if not isinstance(value, str | bytes | complex) and not getattr(value, "ndim", 0):
        try:
            return float(value)
        except (TypeError, ValueError):
            pass
    raise FunctionFailure(
        f"gave a value of type {type(value).__name__}, where a number, or a mapping or Series of "
        "numbers, is needed"
    )


def _describe(kind: type, message: object) -> str:
    first_line = str(message).strip().partition("\n")[0]
    return f"{kind.__name__} ({first_line[:_LONGEST_REASON].rstrip('.')})"


@contextmanager
def counting_warnings(counts: Counter[str]) -> Iterator[None]:
    """Count this thread's warnings, which a thousand resamples would otherwise repeat."""
    thread = threading.get_ident()
    with _WARNINGS_LOCK, warnings.catch_warnings():
        show = warnings.showwarning

        def count(message: Any, category: type[Warning], *place: Any, **more: Any) -> None:
            if threading.get_ident() == thread:
                counts[_describe(category, message)] += 1
            else:
                show(message, category, *place, **more)

        warnings.simplefilter("always")
        warnings.showwarning = count
        yield


def function_frames(
    labels: pd.DataFrame, shared: pd.DataFrame, proxies: Mapping[str, str]
) -> tuple[pd.DataFrame, pd.DataFrame]:
    """Return the n labeled rows with their true values, and all N rows with the proxies.

    `labels` has the gold-standard columns of the labeled rows. `shared` has the other columns of
    all rows, the labeled ones first.
    """
    predicted = {name: plain(column) for name, column in shared.items()}
    true = {name: column.iloc[: len(labels)] for name, column in predicted.items()}
    for name, proxy in proxies.items():
        true[name], predicted[name] = _alike(plain(labels[name]), predicted[proxy])
    return pd.DataFrame(true), pd.DataFrame(predicted)


def plain(column: pd.Series) -> pd.Series:
    """Give numbers and booleans a numpy dtype, as patsy and scikit-learn need."""
    column = column.reset_index(drop=True)
    if column.dtype == object:
        column = column.infer_objects()  # gaps on other rows had made objects of booleans
    if isinstance(column.dtype, np.dtype) or column.dtype.kind not in "biuf":
        return column
    if column.isna().any():
        return pd.Series(column.to_numpy(float, na_value=np.nan), name=column.name)
    return column.astype(column.dtype.numpy_dtype)


def holds_numbers(column: pd.Series) -> bool:
    """Tell whether a column holds numbers or booleans, even as categories."""
    if column.dtype.kind in "biuf":
        return True
    return bool(plain(uncoded(column).dropna()).dtype.kind in "biuf")


def _alike(true: pd.Series, prediction: pd.Series) -> tuple[pd.Series, pd.Series]:
    """Bring a gold-standard column and its proxy to one dtype, losing no value."""
    true_values = plain(uncoded(true))
    prediction = plain(uncoded(prediction))
    numeric = holds_numbers(true_values)
    classes = not numeric and true_values.dtype.kind == "O"
    if numeric != holds_numbers(prediction) or (
        classes and not true_values.isin(prediction.unique()).any()
    ):
        raise DataError(
            f"The prediction {prediction.name!r} holds {listing(prediction.unique(), 4)}, but "
            f"{true.name!r} holds {listing(true_values.unique(), 4)}. Code it as the true column "
            "is coded."
        )
    if isinstance(true.dtype, pd.CategoricalDtype):
        further = [value for value in prediction.unique() if value not in true.cat.categories]
        true = true.cat.add_categories(further)
        return true, pd.Series(pd.Categorical(prediction, dtype=true.dtype))
    if not numeric:
        return true, prediction.astype(true.dtype) if classes else prediction
    if _fits(prediction, true.dtype):
        return true, prediction.astype(true.dtype)
    return true.astype(float), prediction.astype(float)


def _fits(column: pd.Series, dtype: np.dtype) -> bool:
    with np.errstate(all="ignore"):
        return bool((column.to_numpy().astype(dtype) == column.to_numpy()).all())
