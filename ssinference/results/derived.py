"""Functions of the estimates, each giving its value and its Jacobian."""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from statsmodels.tools.numdiff import approx_fprime

from ssinference.design.portable import Portable
from ssinference.errors import DataError, counted, listing
from ssinference.estimation import Array
from ssinference.results.estimates import Bounds


@dataclass(frozen=True)
class Linear:
    """shift + matrix @ params."""

    matrix: Array
    shift: Array | float = 0.0

    def __call__(self, params: Array, bse: Array) -> tuple[Array, Array]:
        """Return the value and the Jacobian."""
        return self.shift + self.matrix @ params, self.matrix


@dataclass(frozen=True)
class Stretched:
    """The limits of shift + scale * an estimate."""

    bounds: Bounds
    shift: float
    scale: float

    def __call__(self, critical: float, tail: float) -> tuple[float, float]:
        """Return the limits."""
        lower, upper = self.bounds(critical, tail)
        return self.shift + self.scale * lower, self.shift + self.scale * upper


class Smooth:
    """The user's function, differentiated numerically."""

    def __init__(self, func: Callable[[pd.Series], Any], names: Sequence[str]) -> None:
        if not callable(func):
            raise DataError(
                "transform() takes a function of params, such as lambda p: p['y'] ** 2."
            )
        self._func, self._index = Portable("the transform", func), pd.Index(names)

    def _raw(self, params: Array) -> Any:
        with np.errstate(all="ignore"):
            try:
                return self._func.value(pd.Series(params, index=self._index, copy=True))
            except KeyError as error:
                if not (error.args and isinstance(error.args[0], int)):
                    names = listing(self._index)
                    raise DataError(
                        f"The function asks for {error}; the estimates are {names}."
                    ) from error
                return self._func.value(params.copy())  # it indexes by position

    def _values(self, params: Array) -> Array:
        value = self._raw(params)
        return np.asarray(
            list(value.values()) if isinstance(value, Mapping) else value, float
        ).ravel()

    def __call__(self, params: Array, bse: Array) -> tuple[Array, Array]:
        """Return the value and the Jacobian."""
        values = self._values(params)
        # Small beside the uncertainty, yet large enough to register beside the estimate.
        step = np.minimum(
            np.maximum(1e-4 * bse, 1e-5 * np.abs(params)), np.maximum(bse, 1e-12 * np.abs(params))
        )
        jacobian = approx_fprime(
            params, self._values, np.where(step > 0, step, 1e-8), centered=True
        )
        return values, np.where(bse > 0, np.reshape(jacobian, (len(values), len(params))), 0)

    def names(self, params: Array, given: str | Sequence[str] | None) -> list[str]:
        """Name the function's values: as given, as it names them itself, or by number."""
        value, count = self._raw(params), len(self._values(params))
        if given is not None:
            names = [given] if isinstance(given, str) else list(given)
        elif isinstance(value, Mapping):
            names = list(value)
        elif isinstance(value, pd.Series):
            names = [f"f({name})" if name in self._index else name for name in value.index]
        else:
            names = ["transform"] if count == 1 else [f"transform[{i}]" for i in range(count)]
        if not count or len(set(names)) != count or len(names) != count:
            raise DataError(
                f"The function gives {counted(count, 'value')}; names must name each once."
            )
        return [str(name) for name in names]


Step = Linear | Smooth
