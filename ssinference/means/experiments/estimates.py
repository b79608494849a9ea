"""From the arms' means to a group's estimates, with all that covariances and intervals need."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace

import numpy as np

from ssinference.core import Array
from ssinference.core.arm_sums import NO_ARM
from ssinference.core.group_estimates import Adjustment, GroupEstimates, ModelVariance
from ssinference.core.influence import ResidualTerm
from ssinference.core.regression_estimator import summarise_labels
from ssinference.core.sample import TwoPhaseSample
from ssinference.core.transforms import Linear
from ssinference.core.working_regression import WorkingRegression
from ssinference.formula.features import Features
from ssinference.means.experiments.arm_mean import ArmMean
from ssinference.means.experiments.block_regression import BlockRegression
from ssinference.means.experiments.group_blocks import GroupBlocks
from ssinference.means.experiments.influence import ArmInfluence

RowLoadings = dict[float, Array]  # as `ArmInfluence` has them


@dataclass(frozen=True)
class EffectEstimator:
    """Each arm's means and the working regression behind them, with the effects to report.

    `across_arms` says whether the slopes compare the arms of small blocks with each other.
    """

    arms: Sequence[ArmMean]
    regressions: Sequence[WorkingRegression]
    blocks: GroupBlocks
    across_arms: bool
    names: list[str]
    effects: Linear

    def estimates(self, sample: TwoPhaseSample, row_loadings: RowLoadings) -> GroupEstimates:
        """Return the estimates. `sample` is that of the last pass."""
        blocks = self.blocks.under(sample.design)
        if self.blocks.declared:
            sample = sample.under(replace(sample.design, blocks=blocks))
        count = len(self.names)
        residual_terms = []
        weighted_labels = []
        for index, arm in enumerate(self.arms):
            fit = arm.labels or arm.judge
            assert fit is not None
            weighted_labels.append(self._term(index, fit, arm.weights(fit)))
            if arm.labels is not None:
                residual_terms.append(self._term(index, fit, arm.residual_weights(fit)))
        influence = ArmInfluence(
            sample,
            residual_terms,
            labeled=np.zeros((sample.design.nobs, count)),  # `total` reads neither of these
            loadings=np.zeros((len(sample.shift) + 1, count)),
            arms=self.arms,
            blocks=blocks,
            row_loadings=row_loadings,
            slopes_among_blocks=self._slopes_among_blocks(),
        )
        labels = summarise_labels(sample, self.regressions, weighted_labels)
        labels = replace(labels, df_resid=self._df_resid())
        params = np.concatenate([arm.estimate for arm in self.arms])
        refused = np.full((count, count), np.nan)  # there is no classical covariance
        model_variance = ModelVariance(refused, refused)
        return GroupEstimates(self.names, params, influence, model_variance, labels, self.effects)

    def _term(self, arm: int, fit: BlockRegression, weights: Array) -> ResidualTerm:
        """Return an arm's residuals, given the weights of a fit whose labeled rows come first."""
        regression = self.regressions[arm]
        width = regression.responses.shape[1]
        span = slice(arm * width, (arm + 1) * width)
        weights = weights[: regression.size, None]
        return ResidualTerm(regression.rows, span, regression.fit.residuals, fit.hat, weights)

    def _df_resid(self) -> int:
        slopes = [regression.size - regression.hat.df_resid - 1 for regression in self.regressions]
        # Arms that are compared with each other have much the same slopes.
        taken = max(slopes) if self.across_arms else sum(slopes)
        return max(self.blocks.of_rows.df - taken, 1)

    def _slopes_among_blocks(self) -> float:
        """Return the slopes' leverage on the small blocks, summed over an arm's rows."""
        if not self.across_arms:
            return 0.0
        blocks = self.blocks.of_rows
        in_small_block = blocks.small[blocks.codes]
        leverages = [
            np.sum(regression.hat.basis[in_small_block[regression.rows], 1:] ** 2)
            for regression in self.regressions
        ]
        return float(np.mean(leverages))

    def adjustments(self, features: Features) -> Iterator[Adjustment]:
        """Yield, for each mean, the columns that moved it from the labels-only one."""
        weights = features.weights
        labeled_shares = np.bincount(self.blocks.of_rows.codes, weights) / weights.sum()
        for index, arm in enumerate(self.arms):
            fit = arm.labels
            assert fit is not None
            used = self.regressions[index].used
            names = [features.map.names[column] for column in used]
            terms = [features.map.terms[column] for column in used]
            centred_means = labeled_shares @ fit.means
            means = (centred_means + features.shift)[used]
            gaps = (arm.target - centred_means)[used]
            levels = labeled_shares @ fit.levels
            level_gaps = arm.sets.block_shares @ fit.levels - levels
            for response, slopes in enumerate(fit.slopes.T):
                adjustment = Adjustment(index, response, names, terms, slopes[used], means, gaps)
                if self.blocks.declared:
                    adjustment = _with_blocks(adjustment, levels[response], level_gaps[response])
                yield adjustment


@dataclass(frozen=True)
class NaiveEstimator(EffectEstimator):
    """The same with each response's stand-in taken for the response, on every row with an arm."""

    shift: Array  # (r,), the stand-ins' labeled means, which were taken off them

    @classmethod
    def beside(cls, ours: EffectEstimator, features: Features) -> NaiveEstimator:
        """Return the naive version of an estimator all of whose responses have a stand-in."""
        stand_ins, responses = ours.arms[0].stand_in_slopes.shape
        slopes = np.eye(stand_ins, responses)  # the flags of filled gaps come last
        arms = [replace(arm, labels=None, stand_in_slopes=slopes) for arm in ours.arms]
        shift = features.shift[arms[0].stand_ins[:responses]]
        return replace(cls(**vars(ours), shift=shift), arms=arms)

    def estimates(self, sample: TwoPhaseSample, row_loadings: RowLoadings) -> GroupEstimates:
        estimates = super().estimates(sample, row_loadings)
        no_errors = np.zeros_like(estimates.labels.error_effects)
        labels = replace(estimates.labels, error_effects=no_errors, proportions=None)
        params = estimates.params + np.tile(self.shift, len(self.arms))
        return replace(estimates, params=params, labels=labels)

    def _df_resid(self) -> int:
        sets = self.arms[0].sets
        in_larger_block = ~self.arms[0].small[sets.blocks]
        others = sets.counts[in_larger_block & ~sets.labeled & (sets.arms != NO_ARM)].sum()
        slopes = sum(arm.judge.whitening.shape[1] for arm in self.arms if arm.judge)
        return max(self.blocks.of_rows.df + int(others) - slopes, 1)


def _with_blocks(adjustment: Adjustment, level: float, gap: float) -> Adjustment:
    """Add the blocks' levels as one column, whose slope is 1."""
    return replace(
        adjustment,
        names=[*adjustment.names, "(blocks)"],
        terms=[*adjustment.terms, "(blocks)"],
        slopes=np.append(adjustment.slopes, 1),
        labeled_means=np.append(adjustment.labeled_means, level),
        gaps=np.append(adjustment.gaps, gap),
    )
