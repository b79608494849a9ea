"""The arms' working regressions, with their slopes fitted within blocks.

An arm's slopes come from its rows' deviations from their means in the block and arm. Matched pairs
have no such deviations. So where an arm has mostly lone labels, the rows of small blocks deviate
from their block's mean over all arms. For pairs, that regresses the difference in y on the
differences in x.
"""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from ssinference.core import Array
from ssinference.core.blocks import Blocks
from ssinference.core.grouping import Grouping
from ssinference.core.working_regression import WorkingRegression
from ssinference.formula.features import Features

_ROUNDING = 1e-9  # of a column's spread is left within the blocks if it is constant there


def are_mostly_lone(counts: Array, groups: Grouping) -> Array:
    """Mark the groups in which an arm's rows are mostly alone, from its rows (B,) in each block."""
    return np.asarray(groups.sum(counts - 1) < groups.sum(counts == 1))


class WithinBlocks:
    """The labeled rows as they are compared within blocks.

    Attributes
    ----------
    across_arms : (G,)
        Marks of the groups in which the rows of small blocks are compared with other arms' rows.
    """

    def __init__(self, blocks: Blocks, features: Features, responses: Array) -> None:
        groups = features.groups
        by_arm = [are_mostly_lone(counts, blocks.groups) for counts in blocks.unit_counts.T]
        self.across_arms = np.any(by_arm, axis=0)
        self._spread = np.sqrt(groups.weighted_mean(features.centred**2))
        self._features = features
        self._responses = responses
        levels = blocks.codes
        compared = (blocks.small & self.across_arms[blocks.groups.codes])[blocks.codes]
        if compared.any():
            in_blocks = Grouping(blocks.codes, blocks.count, groups.weights)
            centred, self._responses = (
                np.where(compared[:, None], in_blocks.demean(values)[1], values)
                for values in (features.centred, responses)
            )
            self._features = replace(features, centred=centred)
            levels = np.where(compared, blocks.count + groups.codes, levels)  # one intercept
        self._levels = Grouping(levels, blocks.count + groups.count, groups.weights)

    def level_counts(self, regression: WorkingRegression) -> Array:
        """Count each group's intercepts in an arm's regression."""
        return regression.groups.count_distinct(self._levels.codes[regression.rows])

    def refit(self, regression: WorkingRegression, columns: Array) -> WorkingRegression:
        """Fit an arm's regression again, on those of `columns` that vary within the blocks."""
        rows = regression.rows
        features = self._features
        levels = self._levels.take(rows)
        _, deviations = levels.demean(features.centred[:, columns][rows])
        spread = np.sqrt(regression.groups.weighted_mean(deviations**2))
        used = features.used.copy()
        used[:, columns] &= spread > _ROUNDING * self._spread[:, columns]
        columns = columns[used[:, columns].any(axis=0)]
        features = replace(features, used=used)
        within = regression.refitted(features, columns, self._responses[rows], levels)
        return replace(within, used=within.fit.kept, constants=None)
