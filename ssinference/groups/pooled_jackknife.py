"""The jackknife of group means with pooled slopes, in closed form.

Leaving out a unit changes the slopes b by d, and so the estimate of group g by

    gap_g' d  +  (sum of a (y - f)) / (1 - S)  +  (sum of s (f - mean of f)) / (1 - T)

The sums run over the unit's rows in the group, the first over the labeled ones. The predictions f
use the slopes b - d, and pass through the group's labeled means. A row has the weights a among the
group's labels and s among all its rows, and these add up to S and T over the unit.
"""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from ssinference.core import Array
from ssinference.core.cov_types import CovType
from ssinference.core.grouping import in_group_columns, sums_by_code
from ssinference.core.matrices import Matrix, diagonal_matrix, plus_low_rank, sandwich
from ssinference.core.sampling_design import Sandwich
from ssinference.groups.area_units import LabeledUnits, UnitParts
from ssinference.groups.areas import Areas
from ssinference.groups.slopes_error import SlopesError


@dataclass(frozen=True)
class PooledJackknife:
    """The three parts of that change, for r responses, p features and q whitened columns.

    Attributes
    ----------
    slopes, residuals : (p, r), (n, r)
    whitening : (p, q)
        The matrix that turns the features into the columns of `slopes_error`.
    gaps : (K, q r)
        The weight of each slope on those columns in each estimate.
    """

    areas: Areas
    units: LabeledUnits
    slopes: Array
    residuals: Array
    whitening: Array
    gaps: Array
    slopes_error: SlopesError
    cov_type: CovType

    @cached_property
    def of_labels(self) -> Sandwich:
        """The sandwich of the second part."""
        return self.areas.design.covariance(
            self.areas.labeled_terms(self._residual_terms), self.cov_type
        )

    @cached_property
    def of_all_rows(self) -> Sandwich:
        """The sandwich of the second and third parts together."""
        areas = self.areas
        if areas.ideal:
            return self.of_labels
        parts = UnitParts.of(areas, width=1)
        predictions = areas.deviations @ self.slopes
        predictions -= self._moved(areas.deviations, self._changes_by_row)
        shares = areas.shares[:, None] * self.cov_type.inflation(parts.of_labeled)
        labeled = self._residual_terms + shares * predictions
        if not areas.design.ways:
            terms = areas.terms(labeled, areas.loadings_of_mean(self.slopes))
            return areas.design.covariance(terms, self.cov_type)
        terms = areas.labeled_terms(labeled)
        if areas.other_cells is not None:
            sums = self._other_predictions() * self.cov_type.inflation(parts.of_others)
            cell_sums = in_group_columns(areas.other_cells.groups, sums, areas.grouping.count)
            terms = replace(terms, cells=areas.other_cells.codes, cell_sums=cell_sums)
        return areas.design.covariance(terms, self.cov_type)

    def with_first_part(self, others: Sandwich) -> Matrix:
        """Add the slopes' error to one of the two sandwiches, with its covariance with that.

        For very many estimates, the products of the two go into the variances alone.
        """
        if not self.gaps.shape[1]:
            return others.matrix
        independent = plus_low_rank(others.matrix, self.slopes_error.factor(self.gaps))
        with_slopes = others.unit_terms.T @ self.slopes_error.unit_terms  # (K, q r)
        if isinstance(independent, np.ndarray):
            products = with_slopes @ self.gaps.T
            return independent + products + products.T
        variances = independent.diagonal()
        products = np.einsum("kj,kj->k", with_slopes, self.gaps)
        ratios = 1 + 2 * products / np.where(variances > 0, variances, np.inf)
        return sandwich(diagonal_matrix(np.sqrt(np.maximum(ratios, 0))), independent)

    @cached_property
    def _changes(self) -> Array:
        """The changes d, of shape (units, q, r). The units are all clusters, or labeled rows."""
        design = self.areas.design
        changes = self.slopes_error.terms
        if design.cells is not None and design.clusters is not None:
            changes = sums_by_code(design.clusters, changes, len(design.cells.cluster_strata))
        return changes.reshape(len(changes), self.whitening.shape[1], self.slopes.shape[1])

    @cached_property
    def _changes_by_row(self) -> Array:
        clusters = self.areas.design.clusters
        return self._changes if clusters is None else np.asarray(self._changes[clusters])

    def _moved(self, features: Array, changes: Array) -> Array:
        """Return x' d (m, r) for each row x of `features` (m, p) and its `changes` (m, q, r)."""
        return np.asarray(np.einsum("mq,mqr->mr", features @ self.whitening, changes))

    @cached_property
    def _residual_terms(self) -> Array:
        """Each labeled row's term (n, r) in the second part."""
        areas = self.areas
        residuals = self.residuals + self._moved(areas.features, self._changes_by_row)
        weights = areas.grouping.shares * self.cov_type.inflation(self.units.shares)
        return np.asarray(weights[:, None] * residuals)

    def _other_predictions(self) -> Array:
        """Return the sum of s (f - mean of f) (c, r) over the unlabeled rows of each cell."""
        areas = self.areas
        cells = areas.other_cells
        assert cells is not None
        deviations = cells.totals[:, 1:] - cells.totals[:, :1] * areas.gaps[cells.groups]
        deviations /= areas.total_weight[cells.groups, None]
        changes = self._changes[areas.design.cluster_of(cells.codes)]
        return np.asarray(deviations @ self.slopes - self._moved(deviations, changes))
