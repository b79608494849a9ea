"""Functions of the estimates, each giving its value and its Jacobian for the delta method."""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any, Protocol

import numpy as np
import pandas as pd
from statsmodels.tools.numdiff import approx_fprime

from ssinference.core import Array
from ssinference.core.matrices import Matrix, block_diagonal
from ssinference.errors import DataError, counted, listing

# From a critical value and its tail, an interval that is no multiple of the standard error.
Bounds = Callable[[float, float], tuple[float, float]]


@dataclass(frozen=True)
class Linearization:
    """A function's values and Jacobian at the estimates."""

    values: Array
    jacobian: Matrix
    exact: bool = False  # whether the function is linear
    bounds: Sequence[Bounds] | None = None  # intervals of the function's own
    attribution: Matrix | None = None  # for diagnostics, where the Jacobian would mislead
    uses: Matrix | None = None  # what each value depends on, where the Jacobian may be zero

    @property
    def attributed(self) -> Matrix:
        """How far a move in each estimate is taken to move each value."""
        return self.jacobian if self.attribution is None else self.attribution


class Transform(Protocol):
    """A function of some estimates."""

    @property
    def names(self) -> list[str]:
        """The names of its values."""

    def __call__(self, params: Array, cov: Matrix, critical: Array) -> Linearization:
        """Evaluate it, given also the estimates' covariance and 95% critical values."""


@dataclass(frozen=True)
class Linear:
    """The function shift + matrix @ params."""

    names: list[str]
    matrix: Matrix
    shift: Array | float = 0.0

    def __call__(self, params: Array, cov: Matrix, critical: Array) -> Linearization:
        return Linearization(self.shift + self.matrix @ params, self.matrix, exact=True)


@dataclass(frozen=True)
class Groupwise:
    """Each group's transform, applied to that group's estimates."""

    names: list[str]
    transforms: Sequence[Transform]
    spans: Sequence[slice]

    def __call__(self, params: Array, cov: Matrix, critical: Array) -> Linearization:
        parts = [
            transform(params[span], cov[span, span], critical[span])
            for transform, span in zip(self.transforms, self.spans, strict=True)
        ]

        def joined(blocks: list[Matrix | None]) -> Matrix | None:
            return None if blocks[0] is None else block_diagonal(blocks)

        return Linearization(
            np.concatenate([part.values for part in parts]),
            block_diagonal([part.jacobian for part in parts]),
            all(part.exact for part in parts),
            [bound for part in parts for bound in part.bounds or ()] or None,
            joined([part.attribution for part in parts]),
            joined([part.uses for part in parts]),
        )


@dataclass(frozen=True)
class Smooth:
    """Any function of the estimates, which it takes as a Series; differentiated numerically."""

    names: list[str]
    function: Callable[[pd.Series], Any]
    arguments: Sequence[str]  # the estimates' names

    def _values(self, params: Array) -> Array:
        return _flat(_call(self.function, self.arguments, params))

    def __call__(self, params: Array, cov: Matrix, critical: Array) -> Linearization:
        values, bse = self._values(params), np.sqrt(np.abs(cov.diagonal()))
        # Small beside the uncertainty, yet large enough to register beside the estimate.
        step = np.minimum(
            np.maximum(1e-4 * bse, 1e-5 * np.abs(params)), np.maximum(bse, 1e-12 * np.abs(params))
        )
        jacobian = approx_fprime(
            params, self._values, np.where(step > 0, step, 1e-8), centered=True
        )
        shaped = np.reshape(jacobian, (len(values), len(params)))
        return Linearization(values, np.where(bse > 0, shaped, 0))


def name_values(
    function: Callable[[pd.Series], Any], params: pd.Series, given: str | Sequence[str] | None
) -> list[str]:
    """Name a function's values: as given, as it names them itself, or by number."""
    value = _call(function, params.index, params.to_numpy())
    count = len(_flat(value))
    if given is not None:
        names = [given] if isinstance(given, str) else list(given)
    elif isinstance(value, Mapping):
        names = list(value)
    elif isinstance(value, pd.Series):
        names = [f"f({name})" if name in params.index else name for name in value.index]
    else:
        names = ["transform"] if count == 1 else [f"transform[{i}]" for i in range(count)]
    if not count or len(set(names)) != count or len(names) != count:
        raise DataError(f"The function gives {counted(count, 'value')}; names must name each once.")
    return [str(name) for name in names]


def _call(function: Callable[[Any], Any], names: Sequence[str], params: Array) -> Any:
    with np.errstate(all="ignore"):
        try:
            return function(pd.Series(params, index=names, copy=True))
        except KeyError as error:
            if not (error.args and isinstance(error.args[0], int)):
                raise DataError(
                    f"The function asks for {error}; the estimates are {listing(names)}."
                ) from error
            return function(params.copy())  # it indexes by position


def _flat(value: Any) -> Array:
    return np.asarray(list(value.values()) if isinstance(value, Mapping) else value, float).ravel()
