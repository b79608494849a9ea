"""The effects in one group of an experiment that has blocks, stand-ins or both."""

from __future__ import annotations

import copy
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from ssinference.core import Array
from ssinference.core.arm_sums import NO_ARM
from ssinference.core.blocks import Blocks
from ssinference.core.group_estimates import Adjustment, GroupEstimates, ModelVariance
from ssinference.core.influence import ResidualTerm
from ssinference.core.penalised_regression import PenalisedRegression
from ssinference.core.regression_estimator import summarise_labels
from ssinference.core.sample import TwoPhaseSample
from ssinference.core.working_regression import WorkingRegression
from ssinference.engine.estimand import LabeledGroup
from ssinference.errors import DataError, counted, listing
from ssinference.formula.features import Features
from ssinference.formula.matrix import require_finite
from ssinference.means.estimand import Means, mean_names
from ssinference.means.experiments.arm_mean import ArmMean
from ssinference.means.experiments.arms import Arms
from ssinference.means.experiments.block_regression import BlockRegression
from ssinference.means.experiments.influence import ArmInfluence
from ssinference.means.experiments.reading import BlockLevels
from ssinference.means.experiments.row_sets import RowSets
from ssinference.means.experiments.row_terms import RowTerms
from ssinference.means.experiments.stand_ins import StandIns
from ssinference.means.experiments.within_blocks import WithinBlocks, are_mostly_lone


class Experiment:
    """Each arm's means by the formulas of `arm_mean`, and their differences.

    Attributes
    ----------
    stand_in_columns
        The positions of the stand-ins among the features. They follow every arm's covariates.
    """

    def __init__(
        self,
        group: LabeledGroup,
        arms: Arms,
        members: Mapping[Any, Array],
        levels: BlockLevels,
        stand_ins: StandIns | None,
    ) -> None:
        self._effects = arms.effects(group.response_names)
        self._plain = Means(group, self._effects, members)
        self._mean_names = mean_names(group.response_names, members)
        self._levels = levels
        self._place = group.place
        self._arm_codes = arms.codes(group.rows.keys[arms.treatment])
        self._has_naive = bool(stand_ins and stand_ins.guess_count == len(group.response_names))
        self.names = self._effects.names
        self.features = _followed_by(self._plain.features, stand_ins, group)
        self.stand_in_columns = np.arange(len(self._plain.features.shift), len(self.features.shift))
        self._find_blocks(group, arms)
        self._within = None
        if levels.columns:
            self._within = WithinBlocks(
                self._blocks, self._arm_codes, self.features, group.responses
            )
        self.regressions = list(map(self._refit, self._plain.regressions))
        self.details = list(map(self._describe, range(len(members))))

    def _find_blocks(self, group: LabeledGroup, arms: Arms) -> None:
        """Give codes to the group's own blocks, and refuse any that lacks an arm."""
        present, codes = np.unique(self._levels.codes(group.rows), return_inverse=True)
        self._block_names = [self._levels.names[code] for code in present]
        self._block_codes = np.full(len(self._levels.names), -1)
        self._block_codes[present] = np.arange(len(present))
        self._blocks = Blocks.of(codes, self._arm_codes)
        for arm, counts in zip(arms.levels, self._blocks.unit_counts.T, strict=True):
            if not counts.all():
                names = self._names_of(counts == 0)
                raise self._levels.lacking(names, f" in the arm {listing([arm])}")

    def _names_of(self, marked: Array) -> list[Any]:
        return [self._block_names[code] for code in np.flatnonzero(marked)]

    def _refit(self, plain: WorkingRegression) -> WorkingRegression:
        """Add the stand-ins and the blocks to an arm's regression on its covariates."""
        columns = np.concatenate([plain.columns, self.stand_in_columns])
        if self._within is None:
            regression = _fitted_on(plain, self.features, columns)
            # What a stand-in repeats in this arm it need not repeat in the others.
            aliased = columns[regression.fit.regressors.aliased]
            if np.isin(aliased, self.stand_in_columns).any():
                kept = np.setdiff1d(self.stand_in_columns, aliased)
                return _fitted_on(plain, self.features, np.concatenate([plain.columns, kept]))
            return regression
        regression = self._within.refit(plain, columns)
        slopes = regression.hat.rank - 1
        levels = self._within.level_count(np.asarray(plain.rows))
        if regression.size <= levels + slopes:
            raise DataError(
                f"There are no residual degrees of freedom: {counted(plain.size, 'labeled row')} "
                f"in the arm {listing([plain.arm])} for {counted(slopes, 'slope')} and the blocks. "
                "Use fewer terms, or label more rows."
            )
        return regression

    def _describe(self, arm: int) -> list[str]:
        """Say for the summary what became of an arm's columns."""
        plain = self._plain.regressions[arm]
        regression = self.regressions[arm]
        offered = np.append(plain.columns[plain.fit.regressors.kept], self.stand_in_columns)
        dropped = np.setdiff1d(offered, regression.columns[regression.fit.regressors.kept])
        lines = list(self._plain.details[arm])
        if len(dropped):
            names = listing([self.features.map.names[column] for column in dropped], 20)
            others = "the other columns" if self._within is None else "the blocks and other columns"
            lines.append(f"Columns that add nothing to {others}: {names}.")
        return lines

    def finished(self, sample: TwoPhaseSample) -> Experiment:
        """Return the estimand whose regressions know the covariates' moments over all rows."""
        covariates_only = np.eye(len(sample.shift))
        covariates_only[:, self.stand_in_columns] = 0  # a stand-in counts only in its own arm
        sample = sample.mixed(covariates_only)
        finished = copy.copy(self)
        finished.regressions = [regression.finished(sample) for regression in self.regressions]
        return finished

    def row_sets(self, sample: TwoPhaseSample) -> RowSets:
        """Return all the group's rows, and refuse a block that only unlabeled ones have."""
        others = sample.unlabeled.arms
        if others is not None:
            blocks = self._block_codes[others.blocks]
            if blocks.min() < 0:
                names = [self._levels.names[code] for code in np.unique(others.blocks[blocks < 0])]
                raise self._levels.lacking(names, self._place)
            unlabeled = replace(sample.unlabeled, arms=others._replace(blocks=blocks))
            sample = replace(sample, unlabeled=unlabeled)
        return RowSets.of(sample, self._blocks.codes, self._arm_codes)

    def estimate(self, sample: TwoPhaseSample) -> GroupEstimates | _SecondPass:
        """Return the estimates, or first ask for the terms of the unlabeled rows."""
        sets = self.row_sets(sample)
        if sample.ideal:
            sets = sets.of_population()
        blocks = self._blocks_in(sample)
        arms = [self._arm_mean(arm, sample, sets, blocks) for arm in range(len(self.regressions))]
        estimators = [arms]
        if self._has_naive:
            estimators.append(list(map(_naive, arms)))
        in_larger_blocks = ~blocks.small[sets.blocks[sets.nobs :]]
        if sample.design.ways or sample.ideal or not in_larger_blocks.any():
            return self.finish(sample, estimators, [{}] * len(estimators))
        parts = [RowTerms(e, sample.shift, self._levels, self._block_codes) for e in estimators]
        width = sum(len(part.names) for part in parts)
        features = self.features.replaced_by(parts, np.zeros((width, sets.nobs)))
        loadings = [part.loadings(i * len(part.names), width) for i, part in enumerate(parts)]
        return _SecondPass(features, self, estimators, loadings)

    def _blocks_in(self, sample: TwoPhaseSample) -> Blocks:
        """Count the blocks' units under the fit's clusters, and refuse what shows no variance."""
        ways = [way.clusters for way in sample.design.one_way_designs()[:2] if way.ways]
        clusterings = [clusters for clusters in ways if clusters is not None]
        blocks = Blocks.of(self._blocks.codes, self._arm_codes, clusterings)
        if not clusterings or not self._levels.columns:
            return blocks
        refused = blocks.small if len(clusterings) > 1 else blocks.cut_by(clusterings[0])
        if refused.any():
            raise DataError(
                f"In the block {listing(self._names_of(refused))}{self._place}, an arm's labels "
                "lie in a single cluster. Such a block is compared with the other blocks, so it "
                "must lie in one cluster or consist of whole clusters, of one way of clustering. "
                "Label rows of other clusters in it, or merge it with a block whose arms had the "
                "same chances."
            )
        return blocks

    def _arm_mean(self, arm: int, sample: TwoPhaseSample, sets: RowSets, blocks: Blocks) -> ArmMean:
        labels = BlockRegression.of_labels(self.regressions[arm], sets, sample.design.fit_weights)
        stand_ins = self.stand_in_columns
        judge = self._fit_stand_ins(arm, sample, sets) if len(stand_ins) else None
        return ArmMean(sets, blocks.small, labels, judge, stand_ins, labels.slopes[stand_ins])

    def _fit_stand_ins(self, arm: int, sample: TwoPhaseSample, sets: RowSets) -> BlockRegression:
        """Fit the stand-ins on the blocks and the arm's covariates, to all the arm's rows."""
        plain = self._plain.regressions[arm]
        labeled = sample.features[plain.rows]
        gram = (labeled.T * sample.design.weights[plain.rows]) @ labeled
        others = sample.unlabeled.arms
        if others is not None and others.grams is not None:
            gram = gram + others.grams[arm, 1:, 1:]
        rows = np.flatnonzero(sets.arms == arm)
        covariates = plain.used
        counts = np.bincount(sets.blocks[rows], sets.counts[rows])
        # This fit is least squares, though a penalty lets the covariates outnumber the rows.
        too_wide = isinstance(plain, PenalisedRegression) and 4 * len(covariates) > counts.sum()
        if too_wide or are_mostly_lone(counts):
            covariates = covariates[:0]  # their slopes would rest on a few rows
        return BlockRegression.of_sums(sets, rows, gram, covariates, self.stand_in_columns)

    def finish(
        self,
        sample: TwoPhaseSample,
        estimators: Sequence[Sequence[ArmMean]],
        loadings: Sequence[dict[float, Array]],
    ) -> GroupEstimates:
        """Return our estimates, which come first, with the naive ones if they follow."""
        arms = estimators[0]
        estimates = self._estimates(sample, arms, self.regressions, loadings[0])
        estimates = replace(estimates, adjustments=list(self._adjustments(arms)))
        if len(estimators) == 1:
            return estimates
        naive = self._estimates(sample, estimators[1], self.regressions, loadings[1])
        return replace(estimates, naive=self._on_all_rows(naive, estimators[1]))

    def labels_only(self, sample: TwoPhaseSample) -> GroupEstimates:
        """Return the differences in means, within the blocks as the labeled rows fill them."""
        if self._within is None:
            return self._plain.labels_only(sample)
        weights = sample.design.fit_weights
        sets = self.row_sets(sample).labels_only(weights)
        small = self._blocks_in(sample).small
        none = self.stand_in_columns[:0]
        regressions = [
            self._within.refit(r.without_features(weights), none) for r in self.regressions
        ]
        arms = []
        for regression in regressions:
            labels = BlockRegression.of_labels(regression, sets, weights)
            arms.append(ArmMean(sets, small, labels, None, none, labels.slopes))
        return self._estimates(sample.labels_only(), arms, regressions, {})

    def _estimates(
        self,
        sample: TwoPhaseSample,
        arms: Sequence[ArmMean],
        regressions: Sequence[WorkingRegression],
        row_loadings: dict[float, Array],
    ) -> GroupEstimates:
        """Put the arms' means together, with all that their covariance and intervals need."""
        blocks = self._blocks_in(sample)
        if self._levels.columns:
            sample = sample.under(replace(sample.design, blocks=blocks))
        count = len(self._mean_names)
        residual_terms = []
        weighted_labels = []
        for index, (arm, regression) in enumerate(zip(arms, regressions, strict=True)):
            span = slice(index * len(arm.estimate), (index + 1) * len(arm.estimate))
            fit = arm.labels or arm.judge
            assert fit is not None
            weights = arm.weights(fit)[: regression.size, None]  # the labeled rows come first
            term = ResidualTerm(regression.rows, span, regression.fit.residuals, fit.hat, weights)
            weighted_labels.append(term)
            if arm.labels is not None:
                residual_terms.append(replace(term, weights=arm.residual_weights(fit)[:, None]))
        slopes, slopes_among_blocks = self._slopes_df(regressions)
        influence = ArmInfluence(
            sample,
            residual_terms,
            np.zeros((sample.design.nobs, count)),
            np.zeros((len(sample.shift) + 1, count)),
            arms,
            blocks,
            row_loadings,
            slopes_among_blocks,
        )
        labels = summarise_labels(sample, regressions, weighted_labels)
        labels = replace(labels, df_resid=max(self._blocks.df - slopes, 1))
        params = np.concatenate([arm.estimate for arm in arms])
        refused = np.full((count, count), np.nan)  # there is no classical covariance
        model_variance = ModelVariance(refused, refused)
        return GroupEstimates(
            self._mean_names, params, influence, model_variance, labels, self._effects
        )

    def _slopes_df(self, regressions: Sequence[WorkingRegression]) -> tuple[int, float]:
        """Return the degrees of freedom that the slopes take in all, and among small blocks."""
        slopes = [regression.hat.rank - 1 for regression in regressions]
        if self._within is None or not self._within.across_arms:
            return sum(slopes), 0.0
        # The arms are then compared with each other, and so have much the same slopes.
        in_small_block = self._blocks.small[self._blocks.codes]
        leverages = [
            np.sum(regression.hat.basis[in_small_block[regression.rows], 1:] ** 2)
            for regression in regressions
        ]
        return max(slopes), float(np.mean(leverages))

    def _on_all_rows(self, naive: GroupEstimates, arms: Sequence[ArmMean]) -> GroupEstimates:
        """Make the naive estimates rest on every row that has an arm, and allow for no error."""
        sets = arms[0].sets
        counted_too = ~sets.labeled & (sets.arms != NO_ARM) & ~arms[0].small[sets.blocks]
        slopes = sum(arm.judge.whitening.shape[1] for arm in arms if arm.judge)
        labels = replace(
            naive.labels,
            df_resid=max(self._blocks.df + int(sets.counts[counted_too].sum()) - slopes, 1),
            error_effects=np.zeros_like(naive.labels.error_effects),
            proportions=None,
        )
        guesses = self.stand_in_columns[: len(arms[0].estimate)]
        params = naive.params + np.tile(self.features.shift[guesses], len(arms))
        return replace(naive, params=params, labels=labels)

    def _adjustments(self, arms: Sequence[ArmMean]) -> Iterator[Adjustment]:
        """Yield, for each mean, the columns that moved it from the labels-only one."""
        feature_map = self.features.map
        weights = self.features.weights
        labeled_shares = np.bincount(self._blocks.codes, weights) / weights.sum()
        for index, (arm, regression) in enumerate(zip(arms, self.regressions, strict=True)):
            fit = arm.labels
            assert fit is not None
            used = regression.used
            names = [feature_map.names[column] for column in used]
            terms = [feature_map.terms[column] for column in used]
            centred_means = labeled_shares @ fit.means
            means = (centred_means + self.features.shift)[used]
            gaps = (arm.target - centred_means)[used]
            for response, (slopes, levels) in enumerate(
                zip(fit.slopes.T, fit.levels.T, strict=True)
            ):
                adjustment = Adjustment(index, response, names, terms, slopes[used], means, gaps)
                if self._levels.columns:
                    level = labeled_shares @ levels
                    gap = arm.sets.block_shares @ levels - level
                    adjustment = _with_blocks(adjustment, level, gap)
                yield adjustment


@dataclass(frozen=True)
class _SecondPass:
    """The pass that sums the terms of the unlabeled rows, for our estimator and the naive one."""

    features: Features
    experiment: Experiment
    estimators: Sequence[Sequence[ArmMean]]
    loadings: Sequence[dict[float, Array]]

    def estimate(self, sample: TwoPhaseSample) -> GroupEstimates:
        return self.experiment.finish(sample, self.estimators, self.loadings)


def _followed_by(features: Features, stand_ins: StandIns | None, group: LabeledGroup) -> Features:
    if stand_ins is None:
        return features
    with np.errstate(all="ignore"):
        values = stand_ins.values(group.rows)
    require_finite(values, stand_ins.names, group.rows)
    return features.followed_by([stand_ins], values)


def _fitted_on(plain: WorkingRegression, features: Features, columns: Array) -> WorkingRegression:
    """Return an arm's regression on other columns."""
    return plain.refitted(features.centred, features.shift, features.weights, columns)


def _naive(mean: ArmMean) -> ArmMean:
    """Return the mean that takes each response's stand-in for the response."""
    return replace(mean, labels=None, stand_in_slopes=np.eye(*mean.stand_in_slopes.shape))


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
