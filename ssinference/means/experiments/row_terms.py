"""The terms u of unlabeled rows that were drawn one by one, as the features of a second pass.

They depend on each block's size and on the fit g, which only the first pass can give.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from ssinference.core import Array
from ssinference.core.cov_types import COV_TYPES, CovType
from ssinference.core.hat import squared_row_lengths
from ssinference.means.experiments.arm_mean import ArmMean, level_type
from ssinference.means.experiments.group_blocks import GroupBlocks
from ssinference.means.experiments.reading import arms_of
from ssinference.tables.rows import Rows, Tally

# An unlabeled row's term depends on the covariance type through its power of leverage alone.
_TYPES = list({cov_type.leverage_power: cov_type for cov_type in COV_TYPES.values()}.values())


class RowTerms:
    """The features u / w of k means, once for each power of leverage.

    A row in a small block gets 0, as its term is part of its block's.

    Parameters
    ----------
    arms
        Each arm's means.
    shift : (p,)
        The labeled means of the features that come before these.
    blocks
        The group's blocks.
    """

    def __init__(self, arms: Sequence[ArmMean], shift: Array, blocks: GroupBlocks) -> None:
        self._arms = [_ArmTerms.of(arm, code, blocks.declared) for code, arm in enumerate(arms)]
        self._shift = shift
        self._blocks = blocks
        self._small = arms[0].small
        self._count = sum(len(arm.estimate) for arm in arms)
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
        features = earlier[: len(self._shift)].T - self._shift
        blocks = self._blocks.codes[self._blocks.levels.codes(rows)]
        weights = np.ones(rows.size) if rows.weights is None else rows.weights
        terms = [arm.terms(features, blocks, arms_of(rows), weights) for arm in self._arms]
        out[:] = np.concatenate(terms, axis=2).transpose(0, 2, 1).reshape(out.shape)
        out[:, self._small[blocks]] = 0


@dataclass(frozen=True)
class _ArmTerms:
    """One arm's means, with its code and with the centres of g under each covariance type."""

    mean: ArmMean
    code: int
    blocked: bool
    centres: Array  # (types, B, r)
    total_weight: float

    @classmethod
    def of(cls, mean: ArmMean, code: int, blocked: bool) -> _ArmTerms:
        centres = [mean.centres(cov_type.is_jackknife, among_small=False) for cov_type in _TYPES]
        return cls(mean, code, blocked, np.array(centres), float(mean.sets.weights.sum()))

    def terms(self, features: Array, blocks: Array, arms: Array, weights: Array) -> Array:
        """Return u / w of m rows, of shape (types, m, r)."""
        fitted = self.mean.predict(features, blocks)
        terms = (fitted - self.centres[:, blocks]) / self.total_weight
        if self.mean.judge is not None:
            own = arms == self.code
            terms[:, own] += self._stand_in_terms(features[own], blocks[own], weights[own])
        for of_type, cov_type in zip(terms, _TYPES, strict=True):
            if cov_type.is_jackknife:  # the factor that a labeled row has too
                of_type /= np.sqrt(1 - weights / self.total_weight)[:, None]
        return np.asarray(terms)

    def _stand_in_terms(self, features: Array, blocks: Array, weights: Array) -> Array:
        """Return the part w (f - g) on rows of this arm, corrected for their leverage in g."""
        mean = self.mean
        judge = mean.judge
        assert judge is not None
        residuals = features[:, mean.stand_ins] - judge.predict(features, blocks)
        whitened = (features - judge.means[blocks]) @ judge.whitening
        arm_weights = judge.block_weights[blocks]
        through_levels = mean.sets.block_shares[blocks] / arm_weights
        in_mean = through_levels + whitened @ (mean.gap(judge) @ judge.whitening)
        level_leverage = weights / arm_weights
        slope_leverage = weights * squared_row_lengths(whitened)

        def factor(cov_type: CovType) -> Array:
            inflation = level_type(cov_type, self.blocked).inflation(level_leverage)
            inflation *= cov_type.inflation(slope_leverage / (1 - level_leverage))
            if cov_type.is_jackknife:  # the row leaves the mean over all rows too
                return (in_mean - (level_leverage + slope_leverage) / self.total_weight) * inflation
            return np.asarray(in_mean * inflation)

        factors = np.array([factor(cov_type) for cov_type in _TYPES])
        return np.asarray(factors[:, :, None] * (residuals @ mean.stand_in_slopes))
