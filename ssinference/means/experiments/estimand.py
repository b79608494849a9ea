"""The effects in one group of an experiment that has blocks, stand-ins or both."""

from __future__ import annotations

import copy
from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from ssinference.core import Array
from ssinference.core.group_estimates import GroupEstimates
from ssinference.core.penalised_regression import PenalisedRegression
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
from ssinference.means.experiments.estimates import EffectEstimator, NaiveEstimator, RowLoadings
from ssinference.means.experiments.group_blocks import GroupBlocks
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
        self._has_naive = bool(stand_ins and stand_ins.guess_count == len(group.response_names))
        self.names = self._effects.names
        self.features = _followed_by(self._plain.features, stand_ins, group)
        self.stand_in_columns = np.arange(len(self._plain.features.shift), len(self.features.shift))
        self.blocks = GroupBlocks(group, arms, levels)
        self._within = None
        if self.blocks.declared:
            self._within = WithinBlocks(
                self.blocks.of_rows, self.blocks.arms, self.features, group.responses
            )
        self.regressions = list(map(self._refit, self._plain.regressions))
        self.details = list(map(self._describe, range(len(members))))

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

    def estimate(self, sample: TwoPhaseSample) -> GroupEstimates | _SecondPass:
        """Return the estimates, or first ask for the terms of the unlabeled rows."""
        sets = self.blocks.row_sets(sample)
        if sample.ideal:
            sets = sets.of_population()
        small = self.blocks.under(sample.design).small
        arms = [self._arm_mean(arm, sample, sets, small) for arm in range(len(self.regressions))]
        estimators = [self._estimator(arms, self.regressions)]
        if self._has_naive:
            estimators.append(NaiveEstimator.beside(estimators[0], self.features))
        in_larger_block = ~small[sets.blocks[sets.nobs :]]
        if sample.design.ways or sample.ideal or not in_larger_block.any():
            no_loadings: list[RowLoadings] = [{} for _ in estimators]
            return _estimates(estimators, self.features, sample, no_loadings)
        return _SecondPass(estimators, self.features)

    def labels_only(self, sample: TwoPhaseSample) -> GroupEstimates:
        """Return the differences in means, within the blocks as the labeled rows fill them."""
        if self._within is None:
            return self._plain.labels_only(sample)
        weights = sample.design.fit_weights
        sets = self.blocks.row_sets(sample).labels_only(weights)
        small = self.blocks.under(sample.design).small
        no_columns = self.stand_in_columns[:0]
        regressions = []
        arms = []
        for adjusted in self.regressions:
            regression = self._within.refit(adjusted.without_features(weights), no_columns)
            labels = BlockRegression.of_labels(regression, sets, weights)
            regressions.append(regression)
            arms.append(ArmMean(sets, small, labels, None, no_columns, labels.slopes))
        return self._estimator(arms, regressions).estimates(sample.labels_only(), {})

    def _estimator(
        self, arms: list[ArmMean], regressions: list[WorkingRegression]
    ) -> EffectEstimator:
        across_arms = self._within is not None and self._within.across_arms
        return EffectEstimator(
            arms, regressions, self.blocks, across_arms, self._mean_names, self._effects
        )

    def _arm_mean(self, arm: int, sample: TwoPhaseSample, sets: RowSets, small: Array) -> ArmMean:
        labels = BlockRegression.of_labels(self.regressions[arm], sets, sample.design.fit_weights)
        stand_ins = self.stand_in_columns
        judge = self._fit_stand_ins(arm, sample, sets) if len(stand_ins) else None
        return ArmMean(sets, small, labels, judge, stand_ins, labels.slopes[stand_ins])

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


class _SecondPass:
    """The pass that sums the terms of the unlabeled rows, for our estimator and the naive one."""

    def __init__(self, estimators: Sequence[EffectEstimator], first: Features) -> None:
        self._estimators = estimators
        self._first = first
        parts = [
            RowTerms(estimator.arms, first.shift, estimator.blocks) for estimator in estimators
        ]
        each_width = len(parts[0].names)
        width = each_width * len(parts)
        self._loadings = [part.loadings(i * each_width, width) for i, part in enumerate(parts)]
        self.features = first.replaced_by(parts, np.zeros((width, len(first.weights))))

    def estimate(self, sample: TwoPhaseSample) -> GroupEstimates:
        return _estimates(self._estimators, self._first, sample, self._loadings)


def _estimates(
    estimators: Sequence[EffectEstimator],
    features: Features,
    sample: TwoPhaseSample,
    loadings: Sequence[RowLoadings],
) -> GroupEstimates:
    """Return the first estimator's estimates, with the naive ones if a second follows."""
    ours = estimators[0].estimates(sample, loadings[0])
    naive = estimators[1].estimates(sample, loadings[1]) if len(estimators) > 1 else None
    return replace(ours, adjustments=list(estimators[0].adjustments(features)), naive=naive)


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
