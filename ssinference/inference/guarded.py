"""What the guarded interval needs, for the estimates and for any function of them.

The interval starts from HC3's influence values u, or CR3's cluster sums, whatever the fit's own
covariance type, and `pointwise` has its formula. It follows four principles.

1. Units do not matter. The skewness, the sum of labeled u^3 over V^1.5, and the unseen errors both
   follow a change of scale. Only a range that is known holds a limit back.
2. An unseen error takes a discrete label to the far end of its range (`ranges`). A prediction with
   no error in n rows may still err on 3 in n, so each side is at least three such errors long.
3. That allowance is at most the guarded interval from the labels alone (`at_most`).
4. A function of estimates is one estimate (`transformed`). It has Satterthwaite's degrees of
   freedom, the one unseen error that moves it most, and where it is curved, its range (`curved`).
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property, partial

import numpy as np
from scipy import sparse

from ssinference.arrays import Array
from ssinference.arrays.grouping import ratio
from ssinference.arrays.matrices import (
    Matrix,
    PlusLowRank,
    column_sums,
    compact,
    dense,
    diagonal_matrix,
    group_sums,
    nonzero_rows,
    rescaled,
    row_maxima,
    sandwich,
    scaled_columns,
    scaled_rows,
)
from ssinference.design.sampling_design import SamplingDesign
from ssinference.inference.bounds import Bounds, bounds_of_function
from ssinference.inference.curved import EllipsoidBounds
from ssinference.inference.estimates import Estimates
from ssinference.inference.pointwise import LOWER, UPPER, Pointwise
from ssinference.inference.skewness import ThirdMoments
from ssinference.inference.transforms import Linear, Linearization, Smooth, Transform

_ROUNDING = 1e-12  # of a correlation
MOST_CURVED = 50  # values of a function; with more, each is taken for its tangent


@dataclass(frozen=True)
class MissingGuard:
    """Stands for the guard of estimates that have none, and of every function of them."""

    reason: str

    def transformed(self, transform: Transform) -> MissingGuard:
        return self

    def rescaled(self, names: list[str], scale: Array, shift: Array) -> MissingGuard:
        return self


LOST_MOMENTS = MissingGuard(
    "The guarded interval of this function needs the data, as the saved file had no room for the "
    "third moments between so many estimates. Fit the model again."
)
NOT_SMOOTH = MissingGuard(
    "The function is not smooth around the estimates, so it has no guarded interval. Apply it to "
    "the limits of their own guarded intervals."
)


@dataclass(frozen=True)
class Guard:
    """What the guarded interval of k estimates needs."""

    robust: Estimates  # with HC3's or CR3's covariance, on t with the effective degrees of freedom
    moments: ThirdMoments
    errors: Matrix  # (k, j), how far each of j unseen errors would move each estimate
    support: tuple[Array, Array]  # the least and the greatest possible value of each estimate
    unbiased: bool = True  # false for estimates that borrow from other groups

    @cached_property
    def floor(self) -> Array:
        """The largest move of each estimate by one unseen error."""
        return row_maxima(abs(self.errors))

    @cached_property
    def skewness(self) -> Array:
        """The skewness g of each estimate."""
        return self.moments.skewness(self.robust.bse)

    @cached_property
    def pointwise(self) -> Pointwise:
        """The interval of each estimate by itself."""
        robust = self.robust
        if robust.bounds is not None:
            return Pointwise(
                robust.params, robust.bse, robust.df, support=self.support, bounds=robust.bounds
            )
        shape = self.skewness, self.floor, self.support, self.unbiased
        return Pointwise(robust.params, robust.bse, robust.df, *shape)

    @property
    def spread(self) -> Matrix:
        """The covariance with the unseen errors, by which even constant labels are uncertain."""
        return self.robust.cov + compact(self.errors @ self.errors.T)

    @cached_property
    def linked(self) -> Matrix:
        """Marks (k, k) of the estimates whose variances rest on the same labels or clusters."""
        robust = self.robust
        if isinstance(robust.cov, PlusLowRank):
            return PlusLowRank(0 * robust.cov.sparse, np.ones((len(robust.params), 1)))
        inverse = ratio(1, robust.bse)
        of_labels = abs(rescaled(robust.label_cov, inverse))
        # An estimate with no variance from the labels rests on all the rows.
        of_rows = scaled_rows(abs(rescaled(robust.cov, inverse)), of_labels.diagonal() < _ROUNDING)
        itself = diagonal_matrix(np.ones(len(inverse)))
        return 1.0 * (of_labels + of_rows + of_rows.T + itself > _ROUNDING)

    @cached_property
    def reach(self) -> Array:
        """Half of each 95% interval on t, by which the estimates share a function's variance.

        A variance on few degrees of freedom is often far too small, so t weights it up.
        """
        return np.asarray(self.robust.critical(0.025) * np.hypot(self.robust.bse, self.floor))

    def at_most(self, own: Guard) -> Guard:
        """Hold the allowance for unseen errors within the labels' `own` 95% interval."""
        critical = own.robust.critical(0.025)
        sides = [own.pointwise.length(limit, critical, 0.05) for limit in (LOWER, UPPER)]
        factors = np.minimum(ratio(np.mean(sides, axis=0), -np.log(0.05) * self.floor), 1)
        return replace(self, errors=scaled_rows(self.errors, factors))

    def interval(self, tail: Array | float, alpha: Array | float) -> tuple[Array, Array]:
        """Return the limits that each leave out `tail`, in an interval of level 1 - alpha."""
        return self.pointwise.limits(tail, alpha)

    def transformed(self, transform: Transform) -> Guard | MissingGuard:
        """Return the guard of a function of the estimates."""
        shortfall = diagonal_matrix(np.maximum(self.floor**2 - self.robust.bse**2, 0))
        cov = self.robust.cov + shortfall  # no error is less than that by one unseen error
        function = transform(self.robust.params, cov, self.robust.critical(0.025))
        if self.robust.bounds is not None and function.bounds is None:
            function = replace(function, bounds=self.bounds_of(function.values, function.jacobian))
        guard = self._mapped(self.robust.mapped(transform.names, function), function)
        if isinstance(guard, MissingGuard) or not isinstance(transform, Smooth):
            return guard
        if function.bounds is not None or len(function.values) > MOST_CURVED:
            return guard
        ranges = [
            self._range_of(transform, function, guard, i) for i in range(len(function.values))
        ]
        if all(bounds.is_straight for bounds in ranges):
            return replace(guard, support=self._support_of(replace(function, exact=True)))
        return replace(guard, robust=replace(guard.robust, bounds=ranges))

    def _range_of(
        self, smooth: Smooth, function: Linearization, tangent: Guard, index: int
    ) -> EllipsoidBounds:
        """Return the limits of one of a function's values, from the estimates that move it."""
        used = np.flatnonzero(function.jacobian[index])
        return EllipsoidBounds.of(
            partial(smooth.value_near, self.robust.params, used, index),
            function.jacobian[index, used],
            self._block(self.spread, used),
            self.pointwise.take(used),
            tangent.pointwise.take([index]),
        )

    def rescaled(self, names: list[str], scale: Array, shift: Array) -> Guard | MissingGuard:
        """Return the guard of shift + scale * params."""
        function = self.robust.linearize(Linear(names, diagonal_matrix(scale), shift))
        return self._mapped(self.robust.rescaled(names, scale, shift), function)

    def bounds_of(self, values: Array, jacobian: Matrix) -> Sequence[Bounds]:
        """Return the bounds of m functions, from their values (m,) and their Jacobian (m, k)."""
        robust = self.robust
        assert robust.bounds is not None
        rows = sparse.csr_array(jacobian, copy=True)
        rows.eliminate_zeros()
        involved = np.unique(rows.indices)
        cov = self._block(robust.cov, involved)
        bounds = []
        for value, start, stop in zip(values, rows.indptr, rows.indptr[1:], strict=False):
            used = rows.indices[start:stop]
            places = np.searchsorted(involved, used)
            bounds.append(
                bounds_of_function(
                    value,
                    [robust.bounds[index] for index in used.tolist()],
                    robust.params[used],
                    rows.data[start:stop],
                    cov[places][:, places],
                )
            )
        return bounds

    def combinations(self, weights: Array, among: Array) -> Pointwise:
        """Return the intervals of very many linear combinations, such as predictions.

        `weights` is (m, j), and `among` (j,) has the places of the estimates that are combined.
        """
        robust = self.robust
        variances = robust.largest_variances(
            lambda cov: quadratic_forms(weights, self._block(cov, among))
        )
        errors = nonzero_rows(self.errors.T, among)
        bse = np.sqrt(variances)
        linked = self._block(self.linked, among)
        return Pointwise(
            weights @ robust.params[among],
            bse,
            satterthwaite_df(weights * self.reach[among], robust.df[among], linked),
            self.moments.skewness_of_combinations(weights, among, bse),
            row_maxima(np.abs(weights @ errors.T)),
        )

    def _block(self, matrix: Matrix, among: Array) -> Array:
        """Return the rows and columns `among` of a covariance, which may be of any kind."""
        picks = sparse.csr_array(sparse.identity(len(self.robust.params)))[among]
        return dense(sandwich(picks, matrix))

    def _mapped(self, robust: Estimates, function: Linearization) -> Guard | MissingGuard:
        moments = self.moments.combined(function.jacobian)
        if moments is None:
            return LOST_MOMENTS
        if not np.isfinite(robust.cov.diagonal()).all():
            return NOT_SMOOTH
        parts = scaled_columns(function.jacobian, self.reach)
        df = np.fmax(satterthwaite_df(parts, self.robust.df, self.linked), robust.df)
        errors = function.jacobian @ self.errors
        return Guard(robust.on(df), moments, errors, self._support_of(function), self.unbiased)

    def _support_of(self, function: Linearization) -> tuple[Array, Array]:
        """Return the least and the greatest values of a function; only a linear one has them."""
        if not function.exact:
            unbounded = np.full(len(function.values), np.inf)
            return -unbounded, unbounded
        # A sparse product skips the zeros, which would make NaN of an infinite end.
        slopes = sparse.csr_array(function.jacobian)
        rising = slopes.multiply(slopes > 0).tocsr()
        falling = slopes.multiply(slopes < 0).tocsr()
        shift = function.values - function.jacobian @ self.robust.params
        least, greatest = self.support
        return (
            shift + rising @ least + falling @ greatest,
            shift + rising @ greatest + falling @ least,
        )


def satterthwaite_df(parts: Matrix, df: Array, linked: Matrix) -> Array:
    """Return the degrees of freedom of m sums of k estimates, given the size of each part (m, k).

    With w a part's share of the sum of their squares, independent estimates give Satterthwaite's
    1 / (sum of w^2 / df). Those that are `linked` (k, k) add their w / sqrt(df) before it is
    squared, so they gain nothing from each other.
    """
    relative = scaled_rows(parts, ratio(np.ones(parts.shape[0]), row_maxima(abs(parts))))
    squares = relative * relative
    inverse = quadratic_forms(scaled_columns(squares, df**-0.5), linked)
    return np.maximum(ratio(column_sums(squares.T) ** 2, inverse), df.min())


def quadratic_forms(weights: Matrix, matrix: Matrix) -> Array:
    """Return w' M w for each row w of `weights` (m, j), where M is (j, j)."""
    if isinstance(matrix, PlusLowRank):
        return np.asarray(sandwich(weights, matrix).diagonal())
    return np.maximum(column_sums((weights * (weights @ matrix)).T), 0)


def effective_units(weights: Matrix, design: SamplingDesign) -> Array:
    """Return the effective number of clusters of Carter, Schnepel and Steigerwald (2017).

    That is (sum of v)^2 / sum of v^2, where v is the sum of a^2 over a cluster's labeled rows, and
    `weights` holds a. A row is its own cluster if there are none. Of two dimensions, the lesser
    counts.
    """
    squares = _squared(weights)
    total = column_sums(squares)
    counts = []
    for by_unit in _unit_sums(squares, design):
        concentration = ratio(column_sums(_squared(by_unit)), total**2)
        counts.append(1 / np.where(concentration > 0, concentration, 1 / design.nobs))
    return np.asarray(np.min(counts, axis=0))


def effective_df(weights: Matrix, design: SamplingDesign, usual_df: Array) -> Array:
    """Return the effective number of units less one, at least 1 and at most `usual_df` (K,)."""
    return np.asarray(np.minimum(np.maximum(effective_units(weights, design) - 1, 1), usual_df))


def unseen_error(effects: Matrix, design: SamplingDesign, label_variance: Array) -> Array:
    """Return how far one error of the kind that the labels missed would move each estimate.

    `effects` holds e, the size of the move by such an error in each row's label. Errors that the
    labels miss lie on the rows that stand for most others, so a row's error counts as

        one row = sum of e^2 / sum of e,    which is 1/n with equal weights.

    A judge may also fail on a whole cluster, whose size is the same ratio on the clusters' sums of
    e. That is averaged with the m errors that were seen, so it fades as they grow in number:

        (one cluster + m one row) / (1 + m),    m = label_variance / (one row)^2.
    """
    total = column_sums(effects)
    one_row = ratio(column_sums(_squared(effects)), total)
    if not design.cluster_dimensions:
        return one_row
    sizes = [ratio(column_sums(_squared(sums)), total) for sums in _unit_sums(effects, design)]
    seen = ratio(np.maximum(label_variance, 0), one_row**2)
    return np.asarray((np.max(sizes, axis=0) + seen * one_row) / (1 + seen))


def _unit_sums(values: Matrix, design: SamplingDesign) -> list[Matrix]:
    """Add up the rows within the clusters of each dimension, or leave them be if there are none."""
    if design.cells is None or not design.cluster_dimensions:
        return [values]
    dimensions = [clusters[design.cell_codes] for clusters in design.cells.clusterings]
    return [group_sums(clusters, values, clusters.max() + 1) for clusters in dimensions]


def _squared(matrix: Matrix) -> Matrix:
    return matrix * matrix if isinstance(matrix, np.ndarray) else matrix.power(2)
