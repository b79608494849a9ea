"""Named estimates with their covariance: all that Wald inference needs, and no row of data."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace

import numpy as np
from scipy import special

from ssinference.errors import DataError, listing
from ssinference.estimation import Array

# From a critical value and its tail, an interval that is no multiple of the standard error.
Bounds = Callable[[float, float], tuple[float, float]]


@dataclass(frozen=True)
class Cells:
    """The groups and arms: which of them each estimate draws on, and their sizes."""

    member: Array  # a row an estimate, a column a cell
    nobs: Array
    size: Array  # N, shared out among a group's arms; infinite in the ideal setting
    df: Array

    def combined(self, matrix: Array) -> Cells:
        """Return the cells of estimates that depend on these as the matrix says."""
        member = (matrix != 0) @ self.member
        return replace(self, member=member | ~member.any(axis=1, keepdims=True))


@dataclass(frozen=True)
class Estimates:
    """Estimates and their covariance."""

    names: list[str]
    params: Array
    cov: Array
    label_cov: Array  # the part of `cov` that shrinks as 1/n when N is held
    cells: Cells
    use_t: bool
    trials: Array | None = None  # the effective sample size of proportions, NaN for other means
    span: tuple[Array | float, Array | float] = (0.0, 1.0)  # what proportions of 0 and 1 map to
    bounds: Sequence[Bounds] | None = None

    @property
    def bse(self) -> Array:
        """The standard errors."""
        return np.sqrt(np.maximum(np.diagonal(self.cov), 0))

    @property
    def nobs(self) -> Array:
        """The labeled rows behind each estimate."""
        return np.asarray(self.cells.member @ self.cells.nobs)

    @property
    def size(self) -> Array:
        """All rows behind each estimate."""
        return np.where(self.cells.member, self.cells.size, 0).sum(axis=1)

    @property
    def df(self) -> Array:
        """Each estimate's degrees of freedom: the least among its groups."""
        return np.where(self.cells.member, self.cells.df, np.inf).min(axis=1)

    @property
    def statistics(self) -> Array:
        """The estimates over their standard errors; NaN where those are zero."""
        return np.asarray(self.params / np.where(self.bse > 0, self.bse, np.nan))

    @property
    def pvalues(self) -> Array:
        """The two-sided p-values of zero."""
        low = -np.abs(self.statistics)
        return np.asarray(2 * (special.stdtr(self.df, low) if self.use_t else special.ndtr(low)))

    def critical(self, tail: float) -> Array:
        """Return each estimate's critical value for one tail."""
        if self.use_t:
            return np.asarray(-special.stdtrit(self.df, tail))
        return np.full(len(self.params), -special.ndtri(tail))

    def interval(self, tail: float) -> tuple[Array, Array]:
        """Return the limits that each leave out `tail`."""
        critical = self.critical(tail)
        if self.bounds is None:
            return self.params - critical * self.bse, self.params + critical * self.bse
        lower, upper = np.array([b(c, tail) for b, c in zip(self.bounds, critical, strict=True)]).T
        return lower, upper

    def wilson(self, tail: float) -> tuple[Array, Array]:
        """Return Wilson's limits, on the effective sample size."""
        trials = np.full(len(self.names), np.nan) if self.trials is None else self.trials
        if np.isnan(trials).any():
            others = listing(np.array(self.names)[np.isnan(trials)].tolist())
            raise DataError(
                f'method="wilson" is for the mean of a 0/1 response, which {others} is not. Use '
                'method="wald" or "bootstrap".'
            )
        zero, one = self.span
        share = ((self.params - zero) / np.subtract(one, zero)).clip(0, 1)
        critical = self.critical(tail)
        pull = critical**2 / trials
        centre = (share + pull / 2) / (1 + pull)
        reach = critical * np.sqrt((share * (1 - share) + pull / 4) / trials) / (1 + pull)
        lower = np.where((share == 0) & (critical > 0), 0, centre - reach).clip(0, 1)
        upper = np.where((share == 1) & (critical > 0), 1, centre + reach).clip(0, 1)
        return zero + lower * np.subtract(one, zero), zero + upper * np.subtract(one, zero)

    def combined(self, names: list[str], matrix: Array, params: Array | None = None) -> Estimates:
        """Return linear combinations, or with `params` a function whose Jacobian is the matrix."""
        return Estimates(
            names,
            matrix @ self.params if params is None else params,
            matrix @ self.cov @ matrix.T,
            matrix @ self.label_cov @ matrix.T,
            self.cells.combined(matrix),
            self.use_t,
        )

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
        from_labels = np.diagonal(self.label_cov)
        return from_labels * self.nobs, np.diagonal(self.cov) - from_labels
