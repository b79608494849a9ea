"""What the guarded interval needs, for the estimates and for any function of them.

That interval is for responses that are skewed, rare or nearly perfectly predicted, and `pointwise`
has its formula. It starts from HC3's terms u, or CR3's cluster sums, whatever the fit's own
covariance type. With V their variance:

- The skewness is g = (sum of labeled u^3) / V^1.5. The interval allows for twice the Edgeworth
  term, because a sample understates its own skewness.
- A discrete response has a floor of about 1 / n, since a prediction with no error in n rows may
  still err on 3 in n. A proportion's limits stay inside [0, 1].

How few rows or clusters an estimate rests on, and what errors its labels may have missed.

Both go into the guarded interval. Matrices have a row for each of the n labeled rows and a column
for each of K estimates, and may be sparse.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy import sparse

from ssinference.arrays import Array
from ssinference.arrays.grouping import ratio
from ssinference.arrays.matrices import (
    Matrix,
    column_sums,
    dense,
    diagonal_matrix,
    group_sums,
    sandwich,
)
from ssinference.design.sampling_design import SamplingDesign
from ssinference.inference.bounds import Bounds, bounds_of_function
from ssinference.inference.estimates import Estimates
from ssinference.inference.pointwise import Pointwise
from ssinference.inference.skewness import ThirdMoments
from ssinference.inference.transforms import Linear, Linearization, Transform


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
    floor: Matrix  # (k, k), the floors' squares; it transforms as a covariance does
    support: tuple[Array, Array]  # the least and the greatest possible value of each estimate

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
        floor = np.sqrt(np.maximum(self.floor.diagonal(), 0))
        return Pointwise(robust.params, robust.bse, robust.df, self.skewness, floor, self.support)

    @property
    def spread(self) -> Matrix:
        """The covariance with the floor, by which even labels that are all alike are uncertain."""
        robust = self.robust
        return robust.cov + self.floor if robust.bounds is None else robust.cov

    def interval(self, tail: Array | float, alpha: Array | float) -> tuple[Array, Array]:
        """Return the limits that each leave out `tail`, in an interval of level 1 - alpha."""
        return self.pointwise.limits(tail, alpha)

    def transformed(self, transform: Transform) -> Guard | MissingGuard:
        """Return the guard of a function of the estimates."""
        function = transform(self.robust.params, self.spread, self.robust.critical(0.025))
        if self.robust.bounds is not None and function.bounds is None:
            function = replace(function, bounds=self.bounds_of(function.values, function.jacobian))
        return self._mapped(self.robust.mapped(transform.names, function), function)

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
        squared_floors = quadratic_forms(weights, self._block(self.floor, among))
        bse = np.sqrt(variances)
        df = robust.df[among]
        return Pointwise(
            weights @ robust.params[among],
            bse,
            np.where(weights != 0, df, df.max()).min(axis=1),
            self.moments.skewness_of_combinations(weights, among, bse),
            np.sqrt(squared_floors),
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
        floor = sandwich(function.jacobian, self.floor)
        return Guard(robust, moments, floor, self._support_of(function))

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


def quadratic_forms(weights: Array, matrix: Array) -> Array:
    """Return w' M w for each row w of `weights` (m, j), where M is (j, j)."""
    return np.asarray(np.maximum(np.einsum("ij,ij->i", weights @ matrix, weights), 0))


def effective_units(weights: Matrix, design: SamplingDesign) -> Array:
    """Return the effective number of clusters of Carter, Schnepel and Steigerwald (2017).

    That is (sum of v)^2 / sum of v^2, where v is the sum of a^2 over a cluster's labeled rows, and
    `weights` holds a. A row is its own cluster if there are none. Of two ways, the lesser counts.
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

    `effects` holds e, the size of the move if one row's label were a step away. Errors that the
    labels miss lie on the rows that stand for most others, so a row's error counts as

        one row = sum of e^2 / sum of e,    which is 1/n with equal weights.

    A judge may also fail on a whole cluster, whose size is the same ratio on the clusters' sums of
    e. That is averaged with the m errors that were seen, so it fades as they grow in number:

        (one cluster + m one row) / (1 + m),    m = label_variance / (one row)^2.
    """
    total = column_sums(effects)
    one_row = ratio(column_sums(_squared(effects)), total)
    if not design.ways:
        return one_row
    sizes = [ratio(column_sums(_squared(sums)), total) for sums in _unit_sums(effects, design)]
    seen = ratio(np.maximum(label_variance, 0), one_row**2)
    return np.asarray((np.max(sizes, axis=0) + seen * one_row) / (1 + seen))


def _unit_sums(values: Matrix, design: SamplingDesign) -> list[Matrix]:
    """Add up the rows within the clusters of each way, or leave them be if there are none."""
    if design.cells is None or not design.ways:
        return [values]
    ways = [clusters[design.cell_codes] for clusters in design.cells.clusterings]
    return [group_sums(clusters, values, clusters.max() + 1) for clusters in ways]


def _squared(matrix: Matrix) -> Matrix:
    return matrix * matrix if isinstance(matrix, np.ndarray) else matrix.power(2)
