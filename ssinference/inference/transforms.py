"""Functions of the estimates, each giving its value and its Jacobian for the delta method."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from types import CellType, FunctionType
from typing import Any, Protocol

import numpy as np
import pandas as pd
from statsmodels.tools.numdiff import approx_fprime

from ssinference.arrays import Array
from ssinference.arrays.grouping import blocks_matrix
from ssinference.arrays.matrices import Matrix, block_diagonal, compact
from ssinference.errors import DataError, counted, listing
from ssinference.inference.bounds import Bounds


@dataclass(frozen=True)
class Linearization:
    """A function's m values and its Jacobian, at k estimates."""

    values: Array  # (m,)
    jacobian: Matrix  # (m, k), as are `attribution` and `uses`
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
    """Some transforms, each applied to every one of `counts` groups within its span."""

    names: list[str]
    transforms: Sequence[Transform]
    spans: Sequence[slice]
    counts: Sequence[int]

    def _pieces(self) -> Iterator[tuple[Transform, slice]]:
        for transform, span, count in zip(self.transforms, self.spans, self.counts, strict=True):
            if isinstance(transform, Linear):  # one matrix serves all its groups at once
                matrix = blocks_matrix(np.tile(transform.matrix, (count, 1, 1)))
                shift = np.tile(transform.shift * np.ones(len(transform.names)), count)
                yield replace(transform, matrix=compact(matrix), shift=shift), span
            else:
                edges = range(span.start, span.stop + 1, (span.stop - span.start) // count)
                yield from ((transform, own) for own in map(slice, edges, edges[1:]))

    def __call__(self, params: Array, cov: Matrix, critical: Array) -> Linearization:
        parts = [
            transform(params[span], cov[span, span], critical[span])
            for transform, span in self._pieces()
        ]
        return Linearization(
            np.concatenate([part.values for part in parts]),
            block_diagonal([part.jacobian for part in parts]),
            exact=all(part.exact for part in parts),
            bounds=[bounds for part in parts for bounds in part.bounds or ()] or None,
            attribution=_joined([part.attribution for part in parts]),
            uses=_joined([part.uses for part in parts]),
        )


def _joined(blocks: list[Matrix | None]) -> Matrix | None:
    return None if blocks[0] is None else block_diagonal(blocks)


@dataclass(frozen=True)
class Smooth:
    """Any function of the estimates, which it takes as a Series; differentiated numerically."""

    names: list[str]
    function: Callable[[pd.Series], Any]
    arguments: Sequence[str]  # the estimates' names

    def values(self, params: Array) -> Array:
        """Evaluate it."""
        return _flat(_call(self.function, self.arguments, params))

    def value_near(self, params: Array, places: Array, index: int, moved: Array) -> float:
        """Return one of its values with the estimates at some places moved, or NaN if it fails."""
        params = params.copy()
        params[places] = moved
        try:
            return float(self.values(params)[index])
        except (ArithmeticError, TypeError, ValueError):  # as math.log does beyond its domain
            return np.nan

    def __call__(self, params: Array, cov: Matrix, critical: Array) -> Linearization:
        values = self.values(params)
        bse = np.sqrt(np.abs(cov.diagonal()))
        jacobian = approx_fprime(params, self.values, _steps(params, bse), centered=True)
        jacobian = np.reshape(jacobian, (len(values), len(params)))
        return Linearization(values, np.where(bse > 0, jacobian, 0))


def _steps(params: Array, bse: Array) -> Array:
    """Return steps that are small beside the uncertainty, yet register beside the estimates."""
    wanted = np.maximum(1e-4 * bse, 1e-5 * np.abs(params))
    largest = np.maximum(bse, 1e-12 * np.abs(params))
    steps = np.minimum(wanted, largest)
    return np.where(steps > 0, steps, 1e-8)


def as_of_now(function: Any) -> Any:
    """Copy a lambda or a local function with the values that its outer variables have now.

    The guarded interval calls it later, when the variable of a loop around it has moved on.
    """
    if not isinstance(function, FunctionType) or "<" not in function.__qualname__:
        return function
    cells = []
    for cell in function.__closure__ or ():
        cells.append(cell)
        with suppress(ValueError):  # it has no value yet
            cells[-1] = CellType(cell.cell_contents)
    copy = FunctionType(
        function.__code__, dict(function.__globals__), None, function.__defaults__, tuple(cells)
    )
    copy.__kwdefaults__ = function.__kwdefaults__
    return copy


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
    elif count == 1:
        names = ["transform"]
    else:
        names = [f"transform[{index}]" for index in range(count)]
    if not count or len(set(names)) != count or len(names) != count:
        raise DataError(f"The function gives {counted(count, 'value')}; names must name each once.")
    return [str(name) for name in names]


def _call(function: Callable[[Any], Any], names: Sequence[str], params: Array) -> Any:
    with np.errstate(all="ignore"):
        try:
            return function(pd.Series(params, index=names, copy=True))
        except KeyError as error:
            indexes_by_position = error.args and isinstance(error.args[0], int)
            if indexes_by_position:
                return function(params.copy())
            raise DataError(
                f"The function asks for {error}; the estimates are {listing(names)}."
            ) from error


def _flat(value: Any) -> Array:
    if isinstance(value, Mapping):
        value = list(value.values())
    return np.asarray(value, float).ravel()
