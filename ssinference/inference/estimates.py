"""Named estimates with their covariance: all that tests and intervals need, and no row of data."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy import sparse

from ssinference.arrays import Array
from ssinference.arrays.matrices import Matrix, diagonal_matrix, sandwich
from ssinference.errors import DataError, listing
from ssinference.inference.bounds import Bounds, rescaled_bounds
from ssinference.inference.pointwise import critical_values, limits_of_bounds, upper_tail
from ssinference.inference.transforms import Linear, Linearization, Transform
from ssinference.variance.satterthwaite import Satterthwaite, SavedDf


@dataclass(frozen=True)
class Cells:
    """The groups and arms: which of them each estimate draws on, and their sizes."""

    member: Matrix  # (estimates, cells), of 0 and 1
    nobs: Array  # (cells,), as are the others
    size: Array  # N, shared out among a group's arms; infinite in the ideal setting
    df: Array

    def combined(self, matrix: Matrix) -> Cells:
        """Return the cells of m new estimates, which depend on the k old ones as (m, k) says."""
        depends = 1.0 * (matrix != 0)
        return replace(self, member=1.0 * (depends @ self.member != 0))

    def reduce(self, operation: np.ufunc, values: Array) -> Array:
        """Combine the values of each estimate's cells, or of every cell if it depends on none."""
        if len(values) == 1:
            return np.full(self.member.shape[0], float(values[0]))
        member = sparse.csr_array(self.member)
        has_cells = np.diff(member.indptr) > 0
        starts = member.indptr[:-1][has_cells]
        reduced = np.full(len(has_cells), float(operation.reduce(values)))
        reduced[has_cells] = operation.reduceat(values[member.indices], starts)
        return reduced


@dataclass(frozen=True)
class Estimates:
    """The k estimates, each array of which is (k,), and their covariance (k, k)."""

    names: list[str]
    params: Array
    cov: Matrix
    label_cov: Matrix  # the part of `cov` that shrinks as 1/n when N is held
    cells: Cells
    use_t: bool
    effective_sizes: Array | None = None  # of proportions; NaN for other means
    span: tuple[Array | float, Array | float] = (0.0, 1.0)  # what proportions of 0 and 1 map to
    bounds: Sequence[Bounds] | None = None  # intervals of their own, as quantiles have
    shrunken: bool = False  # then `cov` is a mean squared error, on average over the groups
    one_way: tuple[Matrix, ...] = ()  # under two-way CR3, covariances that no variance may be below
    satterthwaite: Satterthwaite | SavedDf | None = None  # under CR2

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
        """Each estimate's degrees of freedom: the least among its groups, or fewer of its own."""
        df = self.cells.reduce(np.minimum, self.cells.df)
        return df if self.satterthwaite is None else np.minimum(df, self.satterthwaite.df)

    @property
    def joint_df(self) -> float:
        """The degrees of freedom of the covariance of all the estimates together."""
        df = float(self.cells.reduce(np.minimum, self.cells.df).min())
        return df if self.satterthwaite is None else min(df, self.satterthwaite.joint_df())

    @property
    def statistics(self) -> Array:
        """The estimates over their standard errors; NaN where those are zero."""
        return np.asarray(self.params / np.where(self.bse > 0, self.bse, np.nan))

    @property
    def reference_df(self) -> Array | None:
        """The degrees of freedom of the statistics' t distribution, or None for the normal."""
        return self.df if self.use_t else None

    @property
    def pvalues(self) -> Array:
        """Wald's two-sided p-values of zero."""
        return 2 * upper_tail(self.reference_df, np.abs(self.statistics))

    def critical(self, tail: Array | float) -> Array:
        """Return each estimate's critical value for one tail."""
        return np.zeros(len(self.params)) + critical_values(self.reference_df, tail)

    def interval(self, tail: Array | float) -> tuple[Array, Array]:
        """Return the limits that each leave out `tail`."""
        critical = self.critical(tail)
        if self.bounds is not None:
            return limits_of_bounds(self.bounds, critical, tail)
        return self.params - critical * self.bse, self.params + critical * self.bse

    def wilson(self, tail: Array | float) -> tuple[Array, Array]:
        """Return Wilson's limits, on the effective sample size."""
        effective_sizes = (
            np.full(len(self.names), np.nan)
            if self.effective_sizes is None
            else self.effective_sizes
        )
        if np.isnan(effective_sizes).any():
            others = listing(np.array(self.names)[np.isnan(effective_sizes)].tolist())
            raise DataError(
                f'method="wilson" is for the mean of a 0/1 response, which {others} is not. Use '
                'method="guarded".'
            )
        zero, one = self.span
        width = np.subtract(one, zero)
        share = ((self.params - zero) / width).clip(0, 1)
        lower, upper = wilson_limits(share, effective_sizes, self.critical(tail))
        return zero + lower * width, zero + upper * width

    def on(self, df: Array) -> Estimates:
        """Return these estimates, each on t with degrees of freedom (k,) of its own."""
        cells = Cells(diagonal_matrix(np.ones(len(df))), self.nobs, self.size, df)
        return replace(self, cells=cells, use_t=True)

    def linearize(self, transform: Transform) -> Linearization:
        """Evaluate a function of the estimates."""
        return transform(self.params, self.cov, self.critical(0.025))

    def mapped(self, names: list[str], function: Linearization) -> Estimates:
        """Return the estimates of a function with the Jacobian J, whose covariance is J V J'."""
        jacobian = function.jacobian
        cov = sandwich(jacobian, self.cov)
        label_cov = sandwich(jacobian, self.label_cov)
        one_way = tuple(sandwich(jacobian, each) for each in self.one_way)
        if one_way and function.bounds is None:  # bounds do not come from the variance
            largest = np.max([each.diagonal() for each in (cov, *one_way)], axis=0)
            shortfall = diagonal_matrix(largest - cov.diagonal())
            cov = cov + shortfall
            label_cov = label_cov + shortfall
        return Estimates(
            names,
            function.values,
            cov,
            label_cov,
            self.cells.combined(jacobian if function.uses is None else function.uses),
            self.use_t,
            bounds=function.bounds,
            shrunken=self.shrunken,
            one_way=one_way,
            satterthwaite=self.satterthwaite and self.satterthwaite.mapped(jacobian),
        )

    def largest_variances(self, variances: Callable[[Matrix], Array]) -> Array:
        """Return the variances of some combinations, given how they follow from a covariance."""
        return np.asarray(np.max([variances(cov) for cov in (self.cov, *self.one_way)], axis=0))

    def combined(self, names: list[str], matrix: Matrix) -> Estimates:
        """Return linear combinations of the estimates."""
        return self.mapped(names, Linearization(matrix @ self.params, matrix, exact=True))

    def rescaled(self, names: list[str], scale: Array, shift: Array) -> Estimates:
        """Return shift + scale * params, for a positive scale, with every kind of interval."""
        function = self.linearize(Linear(names, diagonal_matrix(scale), shift))
        zero, one = self.span
        return replace(
            self.mapped(names, function),
            effective_sizes=self.effective_sizes,
            span=(shift + scale * zero, shift + scale * one),
            bounds=self.bounds and list(map(rescaled_bounds, self.bounds, shift, scale)),
        )


# Wilson's interval for a proportion, on an effective sample size n.


@dataclass(frozen=True)
class Proportions:
    """Facts about the labels of each mean; `variance` is NaN unless the response is 0/1."""

    variance: Array  # the sample variance of the labels
    allowance: Array  # added to the estimate's variance where the covariates made no error
    units: Array  # Kish's effective number of labeled rows or clusters

    def effective_sizes(self, variances: Array) -> Array:
        """Return how many coin tosses would give each estimate's variance V: var(y) / V."""
        variances = variances + self.allowance
        informative = (self.variance > 0) & (variances > 0)
        matched = self.variance / np.where(informative, variances, 1)
        effective_sizes = np.where(informative, matched, self.units)
        return np.where(np.isnan(self.variance), np.nan, effective_sizes)


def wilson_limits(share: Array, effective_sizes: Array, critical: Array) -> tuple[Array, Array]:
    """Return the proportions p at which |share - p| = critical sqrt(p (1 - p) / n)."""
    pull = critical**2 / effective_sizes
    centre = (share + pull / 2) / (1 + pull)
    reach = critical * np.sqrt((share * (1 - share) + pull / 4) / effective_sizes) / (1 + pull)
    # At 0 and 1 the limit is exact, where rounding would leave it just short.
    lower = np.where((share == 0) & (critical > 0), 0, centre - reach)
    upper = np.where((share == 1) & (critical > 0), 1, centre + reach)
    return lower.clip(0, 1), upper.clip(0, 1)
