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


def are_mostly_lone(counts: Array) -> bool:
    """Tell, from its rows in each block (B,), whether an arm's rows are mostly alone in theirs."""
    return bool((counts - 1).sum() < np.count_nonzero(counts == 1))


class WithinBlocks:
    """The labeled rows' deviations within blocks.

    Attributes
    ----------
    across_arms
        Whether the rows of small blocks are compared with those of the other arms.
    """

    def __init__(self, blocks: Blocks, arms: Array, features: Features, responses: Array) -> None:
        weights = features.weights
        self.across_arms = any(map(are_mostly_lone, blocks.unit_counts.T))
        values = np.hstack([features.centred, responses])
        levels = blocks.codes
        if self.across_arms:
            in_small_block = blocks.small[blocks.codes]
            deviations = Grouping(blocks.codes, blocks.count, weights).demean(values)[1]
            values = np.where(in_small_block[:, None], deviations, values)
            levels = np.where(in_small_block, blocks.count, levels)  # they share an intercept
        cells = np.unique(levels * (arms.max() + 1) + arms, return_inverse=True)[1]
        deviations = Grouping(cells, cells.max() + 1, weights).demean(values)[1]
        self._features = features
        self._levels = levels
        self._columns, self._responses = np.hsplit(deviations, [len(features.shift)])

    def level_count(self, rows: Array) -> int:
        """Count the intercepts of the regression on some rows."""
        return len(np.unique(self._levels[rows]))

    def refit(self, regression: WorkingRegression, columns: Array) -> WorkingRegression:
        """Fit an arm's regression again, on those of `columns` that vary within the blocks."""
        rows = regression.rows
        spread = self._features.centred[:, columns].std(axis=0)
        columns = columns[self._columns[rows][:, columns].std(axis=0) > _ROUNDING * spread]
        within = self._fit(regression, columns)
        if len(within.fit.regressors.aliased):
            within = self._fit(regression, columns[within.fit.regressors.kept])
        return replace(within, responses=regression.responses, arm=regression.arm)

    def _fit(self, regression: WorkingRegression, columns: Array) -> WorkingRegression:
        rows = regression.rows
        features = self._features
        demeaned = replace(regression, responses=self._responses[rows])
        levels = self._levels[rows]
        return demeaned.refitted(self._columns, features.shift, features.weights, columns, levels)
