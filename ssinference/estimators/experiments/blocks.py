"""The blocks of an experiment, and the arms' working regressions within them.

An arm's slopes come from its rows' deviations from their means in the block and arm. Matched pairs
have no such deviations. So where an arm has mostly lone labels, the rows of small blocks deviate
from their block's mean over all arms. For pairs, that regresses the difference in y on the
differences in x.
"""

from __future__ import annotations

from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from ssinference.arrays import Array
from ssinference.arrays.grouping import Grouping
from ssinference.data.labeled import Batch
from ssinference.design.sampling_design import Blocks, SamplingDesign
from ssinference.errors import DataError, listing
from ssinference.estimators.experiments.arms import Arms, BlockLevels
from ssinference.fitting.working_regression import WorkingRegression
from ssinference.formula.covariates import Features

_ROUNDING = 1e-9  # of a column's spread is left within the blocks if it is constant there


class GroupBlocks:
    """The B blocks of all a batch's groups. Without `blocks=`, each group is one block.

    Attributes
    ----------
    levels
        The values of `blocks=`. Each makes a block in every group that has it.
    arms : (n,)
        Each labeled row's arm.
    of_rows
        The blocks, with the labeled rows as their units.
    """

    def __init__(self, batch: Batch, arms: Arms, levels: BlockLevels) -> None:
        self.levels = levels
        self._options = batch.options
        self._keys = batch.keys
        pairs = batch.groups.codes * len(levels.names) + levels.codes(batch.rows)
        self._pairs, codes = np.unique(pairs, return_inverse=True)
        weights = np.bincount(codes, batch.weights)
        groups = Grouping(self._pairs // len(levels.names), len(batch.keys), weights)
        self.arms = arms.of_rows(batch.rows)
        self.of_rows = Blocks.of(codes, groups, self.arms)
        empty = self.of_rows.unit_counts == 0

        def refusal(group: int, place: str) -> DataError:
            own = groups.codes == group
            arm = empty[own].any(axis=0).argmax()
            names, _ = self._first_group(self._pairs[own & empty[:, arm]])
            return levels.lacking(names, f" in the arm {listing([arms.levels[arm]])}")

        batch.refuse(groups.sum(empty.any(axis=1)) > 0, refusal)

    @property
    def declared(self) -> bool:
        """Whether the model has `blocks=`."""
        return bool(self.levels.columns)

    def _first_group(self, pairs: Array) -> tuple[list[Any], str]:
        """Of some blocks, name those of the first group, and say which group that is."""
        groups, levels = np.divmod(np.unique(pairs), len(self.levels.names))
        names = [self.levels.names[level] for level in levels[groups == groups[0]]]
        return names, self._options.place(self._keys[groups[0]])

    def codes(self, groups: Array, levels: Array) -> Array:
        """Return the blocks of some rows, and refuse a block that only unlabeled ones have."""
        pairs = groups * len(self.levels.names) + levels
        places, distinct = pd.factorize(pairs)
        codes = np.searchsorted(self._pairs, distinct)
        unknown = self._pairs.take(codes, mode="clip") != distinct
        if unknown.any():
            raise self.levels.lacking(*self._first_group(distinct[unknown]))
        return codes.take(places)

    def under(self, design: SamplingDesign) -> Blocks:
        """Return the blocks with the design's clusters as their units, if it has any."""
        if design.cells is None or not design.cluster_dimensions:
            return self.of_rows
        clusterings = [clusters[design.cell_codes] for clusters in design.cells.clusterings]
        blocks = Blocks.of(self.of_rows.codes, self.of_rows.groups, self.arms, clusterings)
        refused = blocks.small if design.cluster_dimensions > 1 else blocks.cut_by(clusterings[0])
        if self.declared and refused.any():
            names, place = self._first_group(self._pairs[refused])
            raise DataError(
                f"In the block {listing(names)}{place}, an arm's labels lie "
                "in a single cluster. Such a block is compared with the other blocks, so it must "
                "lie in one cluster or consist of whole clusters, of one cluster dimension. Label "
                "rows of other clusters in it, or merge it with a block whose arms had the same "
                "probabilities."
            )
        return blocks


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
