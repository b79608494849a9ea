"""The degrees of freedom of CR2 (Bell and McCaffrey, 2002).

An estimate's CR2 variance is the sum over the clusters g of (p_g' e)^2, where e holds the labeled
rows' errors and p_g = (I - H) A_g a_g. Here a has the g-weights, and A_g = (I - H_gg)^(-1/2). If
the errors are independent with equal variances, and Omega_gh = p_g' p_h, Satterthwaite's rule gives

    df = trace(Omega)^2 / sum of Omega^2

Omega is never formed. With c = A a and H = B B', it is diag(c_g' c_g) - T T', where row g of T is
B_g' c_g. Both c and T are linear in the estimate, so they serve every contrast.
"""

from __future__ import annotations

import itertools
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy import sparse

from ssinference.arrays import Array
from ssinference.arrays.grouping import cross_sums_by_code, numbered, ratio, row_dots
from ssinference.arrays.matrices import Matrix, column_sums, dense, group_sums
from ssinference.design.sampling_design import SamplingDesign
from ssinference.errors import warn
from ssinference.variance.cov_types import CovType
from ssinference.variance.influence import Influence, ResidualTerm

_ROUNDING = 1e-10


@dataclass(frozen=True)
class Satterthwaite:
    """The arrays c and T of K estimates. Each response has errors of its own.

    Attributes
    ----------
    weights, clusters : (errors, K), (errors,)
        c, and the cluster of each error.
    projections, places : (m, K), (m, 2)
        The entries of T that are not zero, and the cluster and the column of B of each.
    """

    weights: Matrix
    clusters: Array
    projections: Matrix
    places: Array

    @classmethod
    def of(
        cls, influences: Sequence[Influence], designs: Sequence[SamplingDesign], cov_type: CovType
    ) -> Satterthwaite:
        """Work them out from the fits behind some influence values, each under its design."""
        widths = [influence.total.labeled.shape[1] for influence in influences]
        nothing = sparse.csr_array((0, sum(widths)))
        parts = [cls(nothing, np.empty(0, int), nothing, np.empty((0, 2), int))]
        for index, (influence, design) in enumerate(zip(influences, designs, strict=True)):
            of_groups = np.arange(widths[index]).reshape(design.group_count, -1)
            of_groups += sum(widths[:index])
            for term in influence.residual_terms:
                columns = of_groups[:, term.estimates]
                parts += _of_term(term, design, cov_type, columns, sum(widths))
        # No two parts share a column of B.
        starts = np.cumsum([0, *(part.places[:, 1].max(initial=0) + 1 for part in parts)])
        return cls(
            sparse.csr_array(sparse.vstack([part.weights for part in parts])),
            np.concatenate([part.clusters for part in parts]),
            sparse.csr_array(sparse.vstack([part.projections for part in parts])),
            np.vstack([part.places + [0, at] for part, at in zip(parts, starts, strict=False)]),
        )

    def mapped(self, jacobian: Matrix) -> Satterthwaite:
        """Return the arrays of a function of the estimates, whose Jacobian is (J, K)."""
        mixing = sparse.csr_array(jacobian).T
        return replace(self, weights=self.weights @ mixing, projections=self.projections @ mixing)

    @cached_property
    def df(self) -> Array:
        """Each estimate's degrees of freedom (K,), or infinity where no residual informs it."""
        own, shared = self._by_cluster(self.weights.power(2), self.projections.power(2))
        trace = column_sums(own - shared)
        squares = column_sums(own.multiply(own - 2 * shared)) + self._squares_of_tt()
        informed = trace > _ROUNDING * column_sums(own)
        return np.where(informed, np.maximum(ratio(trace**2, squares), 1), np.inf)

    def joint_df(self) -> float:
        """Return the df of Hotelling's approximation for all q estimates (Pustejovsky and Tipton).

        With the estimates scaled so that their expected covariance is the identity, that is
        q (q + 1) over the sum of the variances of its q^2 estimated entries.
        """
        expected = dense(self.weights.T @ self.weights - self.projections.T @ self.projections)
        scale = np.sqrt(np.where(expected.diagonal() > 0, expected.diagonal(), np.inf))
        variances, axes = np.linalg.eigh(expected / scale / scale[:, None])
        real = variances > _ROUNDING
        if np.isinf(self.df).any() or not real.any():
            return float(self.df.min())
        whitened = self.mapped((axes[:, real] / np.sqrt(variances[real])).T / scale)
        weights = dense(whitened.weights)
        entries = dense(whitened.projections)
        count = weights.shape[1]
        t = [sparse.csr_array((column, tuple(self.places.T))) for column in entries.T]
        total = 0.0
        for first in range(count):
            own, shared = self._by_cluster(
                weights * weights[:, [first]], entries * entries[:, [first]]
            )
            total += np.sum(own * (own - 2 * shared))
            for other in t:
                product = t[first].T @ other
                total += product.multiply(product + product.T).sum()
        own, shared = self._by_cluster(row_dots(weights, weights), row_dots(entries, entries))
        return float(count * (count + 1) / (total + own @ (own - 2 * shared)))

    def _by_cluster(self, of_errors: Matrix, of_entries: Matrix) -> tuple[Matrix, Matrix]:
        """Add up, by cluster, some values for each error and some for each entry of T."""
        count = self.clusters.max(initial=0) + 1
        own = group_sums(self.clusters, of_errors, count)
        return own, group_sums(self.places[:, 0], of_entries, count)

    def _squares_of_tt(self) -> Array:
        """Return the sum of the squares of each estimate's T T', which T' T has too."""
        entries = sparse.coo_array(self.projections)
        if not entries.nnz:
            return np.zeros(entries.shape[1])
        # One matrix holds every estimate's T along its diagonal.
        sides = [numbered(entries.col, codes[entries.row]) for codes in self.places.T]
        (rows, examples), (columns, _) = sorted(sides, key=lambda side: len(side[1]))
        t = sparse.csr_array((entries.data, (rows, columns)))
        return np.bincount(entries.col[examples], column_sums((t @ t.T).power(2)), entries.shape[1])


def _of_term(
    term: ResidualTerm, design: SamplingDesign, cov_type: CovType, columns: Array, width: int
) -> Iterator[Satterthwaite]:
    """Yield the arrays for each response of one fit.

    Its weights belong to the `columns` (G, k) of each group, among `width` estimates.
    """
    if not term.weights.any():
        return
    hat = term.hat
    clusters = np.asarray(design.clusters)[term.rows]
    groups = design.groups.codes[term.rows]
    squares = hat.root[:, None] ** 2
    weights = (
        hat.adjusted(term.weights / squares, cov_type.leverage_power, clusters).values * squares
    )

    bases = [(groups, hat.basis)]
    if hat.levels is not None:  # each level's mean is one more column of B
        bases.append((hat.levels.codes, np.sqrt(hat.levels.shares)[:, None]))
    projections = []
    owners = []
    places = []
    for side, (codes, basis) in enumerate(bases):
        pieces, examples = numbered(clusters, codes)
        sums = cross_sums_by_code(pieces, basis, weights, len(examples))
        projections.append(sums.reshape(-1, weights.shape[1]))
        rows = examples.repeat(basis.shape[1])
        axes = codes[examples, None] * basis.shape[1] + np.arange(basis.shape[1])
        owners.append(groups[rows])
        places.append(np.column_stack([clusters[rows], len(bases) * axes.ravel() + side]))

    def in_columns(values: Array, groups: Array, span: slice) -> Matrix:
        values = np.broadcast_to(values, (len(values), columns.shape[1]))[:, span]
        rows = np.arange(len(values)).repeat(values.shape[1])
        at = rows, columns[groups, span].ravel()
        return sparse.csr_array((values.ravel(), at), (len(values), width))

    responses = term.residuals.shape[1]
    spans = [slice(None)] if responses == 1 else map(slice, range(responses), itertools.count(1))
    for span in spans:
        yield Satterthwaite(
            in_columns(weights, groups, span),
            clusters,
            in_columns(np.vstack(projections), np.concatenate(owners), span),
            np.vstack(places),
        )


@dataclass(frozen=True)
class SavedDf:
    """Each estimate's degrees of freedom (K,), without the arrays that a contrast would need."""

    df: Array

    def mapped(self, jacobian: Matrix) -> SavedDf:
        """Give each value of a function the least among the estimates that it depends on."""
        depends = dense(jacobian) != 0
        if (depends.sum(axis=1) > 1).any():
            self._warn()
        return SavedDf(np.where(depends, self.df, np.inf).min(axis=1))

    def joint_df(self) -> float:
        """Return the least."""
        if len(self.df) > 1:
            self._warn()
        return float(self.df.min())

    def _warn(self) -> None:
        warn(
            "A saved file has CR2's degrees of freedom for each estimate alone, so the least of "
            "them is used for several together. Fit the model again for the exact figure."
        )
