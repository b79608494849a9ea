"""One arm's least squares fit, with a level for each block and one set of slopes.

No dummy is formed, so the time is linear in the rows however many blocks there are. With x~ a
row's features less their mean in its block, and S the weighted sum of x~ x~', the row's weight in
the fit's mean over some target rows is

    a = (the target's share in the row's block) (the row's share of its block) + w x~' S^-1 gap

where `gap` is the target's mean of x less the fit's, block by block.
"""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import pandas as pd

from ssinference.core import Array
from ssinference.core.cov_types import COV_TYPES, CorrectedResiduals, CovType
from ssinference.core.grouping import Grouping
from ssinference.core.hat import PartialHat
from ssinference.core.working_regression import WorkingRegression
from ssinference.means.experiments.row_sets import RowSets

_ALIASED = 1e-10  # of the features' sums of squares


@dataclass(frozen=True)
class BlockRegression:
    """The fit of r responses on p features, to n of a group's sets of rows in B blocks.

    Attributes
    ----------
    rows : (n,)
        The positions of those sets.
    blocks
        Their blocks and weights.
    means, levels : (B, p), (B, r)
        Each block's mean features, and its intercepts.
    slopes, residuals : (p, r), (n, r)
    whitening : (p, k)
        The matrix whose square is S^-1, on the k directions that have a slope.
    hat
        The slopes' part of the hat matrix.
    """

    rows: Array
    blocks: Grouping
    means: Array
    levels: Array
    slopes: Array
    residuals: Array
    whitening: Array
    hat: PartialHat

    @classmethod
    def of_labels(
        cls, regression: WorkingRegression, sets: RowSets, weights: Array
    ) -> BlockRegression:
        """Add the levels to a working regression, whose slopes were fitted within the blocks."""
        rows = np.asarray(regression.rows)
        width = sets.means.shape[1]
        blocks = Grouping(sets.blocks[rows], len(sets.block_shares), weights[rows])
        means = blocks.demean(sets.means[rows])[0]
        slopes = regression.slopes(width)
        levels = blocks.demean(regression.responses)[0] - means @ slopes
        fit = regression.fit
        basis = fit.hat.basis[:, 1:]  # the first column is the constant's
        whitening = np.zeros((width, basis.shape[1]))
        whitening[regression.columns] = fit.factor
        hat = PartialHat(basis, fit.hat.root, len(rows), absorbed_rank=1)
        return cls(rows, blocks, means, levels, slopes, fit.residuals, whitening, hat)

    @classmethod
    def of_sums(
        cls, sets: RowSets, rows: Array, gram: Array, covariates: Array, responses: Array
    ) -> BlockRegression:
        """Fit some features on others, from the sum of w x x' (p, p) over the sets at `rows`.

        A set's residual is the mean of its rows', and its leverage that of its mean.
        """
        weights = sets.weights[rows]
        blocks = Grouping(sets.blocks[rows], len(sets.block_shares), weights)
        means, deviations = blocks.demean(sets.means[rows])
        scatter = gram - (means.T * blocks.sum(weights)) @ means
        whitening = _whitening(scatter, covariates, gram.diagonal())
        slopes = whitening @ (whitening.T @ scatter[:, responses])
        levels = means[:, responses] - means @ slopes
        residuals = deviations[:, responses] - deviations @ slopes
        root = np.sqrt(weights)
        basis = root[:, None] * (deviations @ whitening)
        hat = PartialHat(basis, root, int(sets.counts[rows].sum()), absorbed_rank=1)
        return cls(rows, blocks, means, levels, slopes, residuals, whitening, hat)

    @cached_property
    def block_weights(self) -> Array:
        """The sum of the weights in each block, (B,)."""
        return self.blocks.sum(self.blocks.weights)

    def predict(self, features: Array, blocks: Array) -> Array:
        """Return the fitted values (m, r) at some features (m, p) in some blocks (m,)."""
        return np.asarray(self.levels[blocks] + features @ self.slopes)

    def weights(self, block_shares: Array, gaps: Array) -> Array:
        """Return a (n,), from the target's share in each row's block (n,), and its gap.

        `gaps` is (p,), or (n, p) if each row has a target of its own.
        """
        through_slopes = (self.hat.basis * (gaps @ self.whitening)).sum(axis=1) * self.hat.root
        return np.asarray(block_shares * self.blocks.shares + through_slopes)

    def corrected_residuals(
        self, cov_type: CovType, level_type: CovType, units: Array | None
    ) -> CorrectedResiduals:
        """Correct the residuals for the slopes by `cov_type`, and for the levels by `level_type`.

        `units` (n,) has the rows that are left out together, unless each is alone. A unit's block
        of the hat matrix is D + U U', where D comes from the levels. With A = (I - D)^(-1/2),

            (I - D - U U')^-1 = A (I - A U U' A)^-1 A

        and A only stretches the mean of the unit's rows in each block.
        """
        codes = np.arange(len(self.rows))
        if units is not None:
            codes = pd.factorize(units * self.blocks.count + self.blocks.codes)[0]
        pieces = Grouping(codes, codes.max() + 1, self.blocks.weights)
        leverage = pieces.sum(self.blocks.shares)

        def stretched(values: Array, factors: Array) -> Array:
            means = pieces.sum(values * pieces.shares[:, None])
            return np.asarray(values + ((factors - 1)[:, None] * means)[codes])

        root = self.hat.root[:, None]
        half = np.sqrt(level_type.inflation(leverage))
        basis = root * stretched(self.hat.basis / root, COV_TYPES["HC2"].inflation(leverage))
        hat = replace(self.hat, basis=basis)
        by_unit = replace(cov_type, clustered=units is not None and basis.size > 0)
        corrected = by_unit.correct(stretched(self.residuals, half), hat, units)
        return replace(corrected, values=stretched(corrected.values, half))


def _whitening(scatter: Array, columns: Array, sizes: Array) -> Array:
    """Return R (p, k) with R' scatter R = I, on the unaliased directions of `columns`."""
    scale = np.sqrt(np.where(sizes > 0, sizes, 1))[columns]
    eigenvalues, axes = np.linalg.eigh(scatter[np.ix_(columns, columns)] / np.outer(scale, scale))
    kept = eigenvalues > _ALIASED
    whitening = np.zeros((len(scatter), np.count_nonzero(kept)))
    whitening[columns] = axes[:, kept] / np.sqrt(eigenvalues[kept]) / scale[:, None]
    return whitening
