"""The terms u of unlabeled rows that were drawn one by one, as the features of a second pass.

They depend on each block's size and on the fit g, which only the first pass can give.
"""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from ssinference.core import Array
from ssinference.core.cov_types import COV_TYPES, CovType
from ssinference.core.grouping import apply_by_code, row_dots
from ssinference.core.hat import inflation
from ssinference.means.experiments.arm_mean import ArmMean
from ssinference.means.experiments.arms import Arms
from ssinference.means.experiments.group_blocks import GroupBlocks
from ssinference.tables.rows import Rows, Tally

# An unlabeled row's term depends on the covariance type through its power of leverage alone.
_TYPES = list({cov_type.leverage_power: cov_type for cov_type in COV_TYPES.values()}.values())


class RowTerms:
    """The features u / w of k means, once for each power of leverage.

    A row in a small block gets 0, as its term is part of its block's.

    Parameters
    ----------
    means, arms
        Each arm's means, and the arms.
    total_weight : (G,)
        The sum of the sampling weights over each group's rows.
    shift : (G, p)
        The labeled means of the features that come before these.
    blocks
        The groups' blocks.
    """

    def __init__(
        self,
        means: Sequence[ArmMean],
        arms: Arms,
        total_weight: Array,
        shift: Array,
        blocks: GroupBlocks,
    ) -> None:
        self._means = means
        self._centres = [
            np.array([mean.centres(cov_type.is_jackknife) for cov_type in _TYPES]) for mean in means
        ]
        self._arms = arms
        self._total_weight = total_weight
        self._shift = shift
        self._blocks = blocks
        self._count = sum(mean.params.shape[1] for mean in means)
        self.names = ["influence"] * (self._count * len(_TYPES))
        self.terms = self.names

    def loadings(self, start: int, width: int) -> dict[float, Array]:
        """Return the loadings that pick u for each power, where these features begin at `start`."""
        identity = np.eye(width + 1)[:, 1 + start :]
        return {
            cov_type.leverage_power: identity[:, index * self._count : (index + 1) * self._count]
            for index, cov_type in enumerate(_TYPES)
        }

    def write(self, rows: Rows, earlier: Array, out: Array, tally: Tally) -> None:
        """Fill `out`, (3 k, rows)."""
        groups = rows.cells.get("group", np.zeros(rows.size, np.intp))
        features = earlier[: self._shift.shape[1]].T - self._shift[groups]
        blocks = self._blocks.codes(groups, self._blocks.levels.codes(rows))
        arms = self._arms.of_rows(rows)
        weights = np.ones(rows.size) if rows.weights is None else rows.weights
        total_weight = self._total_weight[groups]
        by_arm = []
        for arm, (mean, centres) in enumerate(zip(self._means, self._centres, strict=True)):
            terms = (mean.predict(features, blocks) - centres.take(blocks, axis=1)) / total_weight[
                :, None
            ]
            if mean.judge is not None:
                own = np.flatnonzero(arms == arm)
                of_rows = features[own], blocks[own], weights[own], total_weight[own]
                terms[:, own] += _stand_in_terms(mean, *of_rows, self._blocks.declared)
            by_arm.append(terms)
        terms = np.concatenate(by_arm, axis=2)
        for of_type, cov_type in zip(terms, _TYPES, strict=True):
            if cov_type.is_jackknife:  # the factor that a labeled row has too
                of_type /= np.sqrt(1 - weights / total_weight)[:, None]
        out[:] = terms.transpose(0, 2, 1).reshape(out.shape)
        out[:, self._means[0].small[blocks]] = 0


def _stand_in_terms(
    mean: ArmMean, features: Array, blocks: Array, weights: Array, total: Array, blocked: bool
) -> Array:
    """Return the part w (f - g) on m rows of an arm, adjusted for their leverage: (types, m, r).

    `total` has the weight of each row's group.
    """
    judge = mean.judge
    assert judge is not None
    groups = mean.blocks.codes[blocks]
    in_blocks = judge.levels.sum(judge.levels.weights)
    in_group = mean.blocks.sum(in_blocks)[groups]
    whitened = apply_by_code(groups, features - judge.feature_means[blocks], judge.factor)
    gaps = (judge.gaps[:, None] @ judge.factor)[groups, 0]
    in_mean = (mean.blocks.weights / in_blocks)[blocks] + row_dots(whitened, gaps) / in_group
    level_leverage = weights / in_blocks[blocks]
    slope_leverage = weights * row_dots(whitened, whitened) / in_group

    def factor(cov_type: CovType) -> Array:
        power = cov_type.leverage_power
        gain = inflation(level_leverage, max(power, 0.5 * blocked))  # as in the hat matrix
        gain *= inflation(slope_leverage / (1 - level_leverage), power)
        if cov_type.is_jackknife:  # the row leaves the mean over all rows too
            return np.asarray((in_mean - (level_leverage + slope_leverage) / total) * gain)
        return np.asarray(in_mean * gain)

    factors = np.array([factor(cov_type) for cov_type in _TYPES])
    residuals = features[:, mean.stand_ins] - judge.predict(features, blocks)
    return np.asarray(factors[:, :, None] * mean.through_stand_ins(residuals, blocks))
