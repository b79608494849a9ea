"""Named estimates with their covariance: all that tests and intervals need, and no row of data."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy import sparse, special

from ssinference.core import Array
from ssinference.core.matrices import Matrix, diagonal_matrix, sandwich
from ssinference.core.transforms import Bounds, Linear, Linearization, Transform
from ssinference.core.wilson import wilson_limits
from ssinference.errors import DataError, listing


@dataclass(frozen=True)
class Cells:
    """The groups and arms: which of them each estimate draws on, and their sizes."""

    member: Matrix  # of 0 and 1, with a row for each estimate and a column for each cell
    nobs: Array
    size: Array  # N, shared out among a group's arms; infinite in the ideal setting
    df: Array

    def combined(self, matrix: Matrix) -> Cells:
        """Return the cells of estimates that depend on these as the matrix says."""
        return replace(self, member=1.0 * (1.0 * (matrix != 0) @ self.member != 0))

    def reduce(self, operation: np.ufunc, values: Array) -> Array:
        """Combine the values of each estimate's cells, or of every cell if it depends on none."""
        if len(values) == 1:
            return np.full(self.member.shape[0], float(values[0]))
        member = sparse.csr_array(self.member)
        used = np.diff(member.indptr) > 0
        found = np.full(len(used), float(operation.reduce(values)))
        found[used] = operation.reduceat(values[member.indices], member.indptr[:-1][used])
        return found


@dataclass(frozen=True)
class Estimates:
    """Estimates and their covariance."""

    names: list[str]
    params: Array
    cov: Matrix
    label_cov: Matrix  # the part of `cov` that shrinks as 1/n when N is held
    cells: Cells
    use_t: bool
    trials: Array | None = None  # the effective sample size of proportions, NaN for other means
    span: tuple[Array | float, Array | float] = (0.0, 1.0)  # what proportions of 0 and 1 map to
    bounds: Sequence[Bounds] | None = None
    shrunken: bool = False  # then `cov` is a mean squared error, on average over the groups

    @cached_property
    def bse(self) -> Array:
        """The standard errors."""
        return np.sqrt(np.maximum(self.cov.diagonal(), 0))

    @cached_property
    def nobs(self) -> Array:
        """The labeled rows behind each estimate."""
        return self.cells.reduce(np.add, self.cells.nobs)

    @cached_property
    def size(self) -> Array:
        """All rows behind each estimate."""
        return self.cells.reduce(np.add, self.cells.size)

    @cached_property
    def df(self) -> Array:
        """Each estimate's degrees of freedom: the least among its groups."""
        return self.cells.reduce(np.minimum, self.cells.df)

    @property
    def statistics(self) -> Array:
        """The estimates over their standard errors; NaN where those are zero."""
        return np.asarray(self.params / np.where(self.bse > 0, self.bse, np.nan))

    def lower_tail(self, statistics: Array) -> Array:
        """Return the chance of a smaller statistic under the null hypothesis."""
        return np.asarray(
            special.stdtr(self.df, statistics) if self.use_t else special.ndtr(statistics)
        )

    @property
    def pvalues(self) -> Array:
        """The two-sided p-values of zero."""
        return 2 * self.lower_tail(-np.abs(self.statistics))

    def critical(self, tail: Array | float) -> Array:
        """Return each estimate's critical value for one tail."""
        if not self.use_t:
            return np.zeros(len(self.params)) - special.ndtri(tail)
        if np.ndim(tail) or len(self.params) < 10:
            return np.asarray(-special.stdtrit(self.df, tail))
        distinct, place = np.unique(self.df, return_inverse=True)  # t's quantile is slow
        return np.asarray(-special.stdtrit(distinct, tail)[place])

    def interval(self, tail: Array | float) -> tuple[Array, Array]:
        """Return the limits that each leave out `tail`."""
        critical = self.critical(tail)
        if self.bounds is None:
            return self.params - critical * self.bse, self.params + critical * self.bse
        each = zip(self.bounds, critical, np.broadcast_to(tail, critical.shape), strict=True)
        lower, upper = np.array([bounds(value, own) for bounds, value, own in each]).T
        return lower, upper

    def wilson(self, tail: Array | float) -> tuple[Array, Array]:
        """Return Wilson's limits, on the effective sample size."""
        trials = np.full(len(self.names), np.nan) if self.trials is None else self.trials
        if np.isnan(trials).any():
            others = listing(np.array(self.names)[np.isnan(trials)].tolist())
            raise DataError(
                f'method="wilson" is for the mean of a 0/1 response, which {others} is not. Use '
                'method="guarded".'
            )
        zero, width = self.span[0], np.subtract(self.span[1], self.span[0])
        share = ((self.params - zero) / width).clip(0, 1)
        lower, upper = wilson_limits(share, trials, self.critical(tail))
        return zero + lower * width, zero + upper * width

    def linearize(self, transform: Transform) -> Linearization:
        """Evaluate a function of the estimates."""
        return transform(self.params, self.cov, self.critical(0.025))

    def mapped(self, names: list[str], function: Linearization) -> Estimates:
        """Return the estimates of a function, by the delta method."""
        matrix = function.jacobian
        return Estimates(
            names,
            function.values,
            sandwich(matrix, self.cov),
            sandwich(matrix, self.label_cov),
            self.cells.combined(matrix if function.uses is None else function.uses),
            self.use_t,
            bounds=function.bounds,
            shrunken=self.shrunken,
        )

    def combined(self, names: list[str], matrix: Matrix) -> Estimates:
        """Return linear combinations of the estimates."""
        return self.mapped(names, Linearization(matrix @ self.params, matrix, exact=True))

    def rescaled(self, names: list[str], scale: Array, shift: Array) -> Estimates:
        """Return shift + scale * params, for a positive scale, with every kind of interval."""
        moved = self.mapped(names, self.linearize(Linear(names, diagonal_matrix(scale), shift)))
        zero, one = (shift + scale * end for end in self.span)
        bounds = self.bounds and list(map(_Stretched, self.bounds, shift, scale))
        return replace(moved, trials=self.trials, span=(zero, one), bounds=bounds)

    def variance_with(self, labels: Array) -> Array:
        """Project the variances to other numbers of labels, a row each.

        New labels go to unlabeled rows while there are any, and then come with new rows.
        """
        shrinking, floor = self._variance_parts()
        within = np.minimum(labels, self.size)
        return np.asarray(np.maximum(shrinking / within + floor, 0) * within / labels)

    def labels_for(self, variance: Array) -> Array:
        """Invert `variance_with`."""
        shrinking, floor = self._variance_parts()
        all_labeled = shrinking / self.size + floor
        reachable = (variance >= all_labeled) & (variance > floor)
        within = shrinking / np.where(reachable, variance - floor, 1)
        return np.where(
            reachable, within, np.where(reachable, 1, self.size) * all_labeled / variance
        )

    def _variance_parts(self) -> tuple[Array, Array]:
        from_labels = self.label_cov.diagonal()
        return from_labels * self.nobs, self.cov.diagonal() - from_labels


@dataclass(frozen=True)
class _Stretched:
    """The limits of shift + scale * an estimate."""

    bounds: Bounds
    shift: float
    scale: float

    def __call__(self, critical: float, tail: float) -> tuple[float, float]:
        lower, upper = self.bounds(critical, tail)
        return self.shift + self.scale * lower, self.shift + self.scale * upper
