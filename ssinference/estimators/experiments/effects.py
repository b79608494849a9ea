"""The effects in an experiment that has blocks, proxies or both."""

from __future__ import annotations

import copy
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import partial
from itertools import compress
from typing import Any

import numpy as np

from ssinference.arrays import Array
from ssinference.arrays.grouping import Grouping, row_dots
from ssinference.arrays.matrices import diagonal_matrix
from ssinference.data.labeled import Batch
from ssinference.data.sample import TwoPhaseSample
from ssinference.errors import DataError, counted, listing
from ssinference.estimators.experiments.arms import Arms, BlockLevels, Proxies
from ssinference.estimators.experiments.blocks import GroupBlocks, WithinBlocks, are_mostly_lone
from ssinference.estimators.experiments.influence import ArmInfluence, ArmMean, RowTerms
from ssinference.estimators.greg import Greg, RowSets, residual_terms, summarise_labels
from ssinference.estimators.means import Means, mean_names
from ssinference.fitting.least_squares import fit_from_grams
from ssinference.fitting.working_regression import WorkingRegression
from ssinference.formula.covariates import Features
from ssinference.formula.matrix import require_finite
from ssinference.inference.estimate import UNBOUNDED, Adjustment, Estimate, ModelVariance


class Experiment:
    """Each arm's means by the formulas of `arm_mean`, and their differences.

    Attributes
    ----------
    features
        The proxies follow every arm's covariates.
    """

    def __init__(
        self,
        batch: Batch,
        arms: Arms,
        members: Mapping[Any, Array],
        levels: BlockLevels,
        proxies: Proxies | None,
    ) -> None:
        self._arms = arms
        self._ranges = batch.ranges
        self._effects = arms.effects(batch.response_names)
        self._plain = Means(batch, self._effects, members)
        self._mean_names = mean_names(batch.response_names, members)
        self._has_naive = bool(proxies and proxies.prediction_count == len(batch.response_names))
        self.names = self._effects.names
        features = _followed_by(self._plain.features, proxies, batch)
        self.features = replace(features, coders={"block": levels.codes, "arm": arms.of_rows})
        self._proxies = np.array(features.after_treatment, dtype=np.intp)
        self._blocks = GroupBlocks(batch, arms, levels)
        self._within = None
        self._across_arms = np.zeros(len(batch.keys), bool)
        if self._blocks.declared:
            self._within = WithinBlocks(self._blocks.of_rows, features, batch.responses)
            self._across_arms = self._within.across_arms
        self.regressions = [self._refit(batch, plain) for plain in self._plain.regressions]
        self.details = list(map(self._describe, range(len(members))))

    def _refit(self, batch: Batch, plain: WorkingRegression) -> WorkingRegression:
        """Add the proxies and the blocks to an arm's regression on its covariates."""
        columns = np.concatenate([plain.columns, self._proxies])
        if self._within is None:
            regression = plain.refitted(self.features, columns)
            # What a proxy repeats in this arm it need not repeat in the others.
            repeating = regression.aliased & np.isin(columns, self._proxies)
            return replace(regression, used=regression.used & ~repeating)
        regression = self._within.refit(plain, columns)
        sizes = regression.groups.sizes
        slopes = regression.fit.rank - 1

        def refusal(group: int, place: str) -> DataError:
            return DataError(
                f"There are no residual degrees of freedom: {counted(sizes[group], 'labeled row')} "
                f"in the arm {listing([plain.arm])} for {counted(slopes[group], 'slope')} and the "
                "blocks. Use fewer terms, or label more rows."
            )

        batch.refuse(sizes <= self._within.level_counts(regression) + slopes, refusal)
        return regression

    def _describe(self, arm: int) -> list[list[str]]:
        """Say for each group's summary what became of an arm's columns."""
        plain = self._plain.regressions[arm]
        regression = self.regressions[arm]
        dropped = plain.marks(plain.fit.kept, self.features.width)
        dropped[:, self._proxies] = True
        dropped &= ~regression.marks(regression.fit.kept, self.features.width)
        others = "the other columns" if self._within is None else "the blocks and other columns"
        lines = list(self._plain.details[arm])
        for group in np.flatnonzero(dropped.any(axis=1)):
            names = listing(compress(self.features.map.names, dropped[group]), 20)
            lines[group] = [*lines[group], f"Columns that add nothing to {others}: {names}."]
        return lines

    def finished(self, sample: TwoPhaseSample) -> Experiment:
        """Return the estimator whose regressions know the covariates' moments over all rows."""
        if self.regressions[0].ridge is None:
            return self
        covariates_only = np.eye(sample.width)
        covariates_only[:, self._proxies] = 0  # a proxy counts only in its own arm
        sample = sample.mixed(covariates_only)
        finished = copy.copy(self)
        finished.regressions = [regression.finished(sample) for regression in self.regressions]
        return finished

    def estimate(self, sample: TwoPhaseSample) -> Estimate | _SecondPass:
        """Return the estimates, or first ask for the terms of the unlabeled rows."""
        summed = sample.sets()
        levels = self._blocks.codes(summed.key("group"), summed.key("block"))
        sets = RowSets.of(sample, levels)
        means = [self._arm_means(sample, sets, self.regressions)]
        if self._has_naive:
            slopes = np.eye(*means[0][0].proxy_slopes.shape[1:])  # flags of gaps come last
            means.append([replace(arm, labels=None, proxy_slopes=slopes[None]) for arm in means[0]])
        finish = partial(self._with_naive, means, sample)
        in_larger_block = ~means[0][0].small[levels[sample.design.nobs :]]
        if sample.design.cluster_dimensions or sample.ideal or not in_larger_block.any():
            return finish([{}] * len(means), sample)

        of_rows = self._arms, sample.total_weight, sample.shift, self._blocks
        parts = [RowTerms(each, *of_rows) for each in means]
        each_width = len(parts[0].names)
        width = each_width * len(parts)
        loadings = [part.loadings(i * each_width, width) for i, part in enumerate(parts)]
        features = self.features.replaced_by(parts, np.zeros((width, sample.design.nobs)))
        return _SecondPass(features, partial(finish, loadings))

    def labels_only(self, sample: TwoPhaseSample) -> Estimate:
        """Return the differences in means, within the blocks as the labeled rows fill them."""
        if self._within is None:
            return self._plain.labels_only(sample)
        sample = sample.labels_only()
        groups = sample.groups
        cells = np.asarray(sample.design.cell_codes)
        sets = RowSets(
            groups.codes, self._blocks.of_rows.codes, cells, groups.shares, sample.features
        )
        plain = [regression.without_features() for regression in self.regressions]
        regressions = [self._within.refit(each, each.columns) for each in plain]
        return self._estimate(self._arm_means(sample, sets, regressions), {}, sample)

    def _arm_means(
        self, sample: TwoPhaseSample, sets: RowSets, regressions: Sequence[WorkingRegression]
    ) -> list[ArmMean]:
        """Join each arm's regression to the sets of all rows."""
        blocks = replace(self._blocks.of_rows.groups, weights=np.bincount(sets.levels, sets.shares))
        small = self._blocks.under(sample.design).small
        proxies = self._proxies[self._proxies < sample.width]

        def greg(regression: WorkingRegression, target: Array) -> Greg:
            levels = regression.groups
            if self._blocks.declared:
                levels = Grouping(sets.levels[regression.rows], len(small), levels.weights)
            return replace(
                Greg.of(regression, sets.means, target, levels, blocks), has_own_error=~small
            )

        means = []
        for arm, regression in enumerate(regressions):
            target = sample.mean.copy()
            judge = hat = None
            if len(proxies):
                of_proxies, sizes = self._regress_proxies(arm, sample, sets)
                judge = greg(of_proxies, sample.mean)
                hat = replace(
                    judge.hat, size=sizes, rank=np.minimum(of_proxies.fit.rank, sizes - 1)
                )
                target[:, proxies] = judge.params
            labels = greg(regression, target)
            slopes = labels.slopes[:, proxies]
            means.append(ArmMean(sets, blocks, small, labels, judge, hat, proxies, slopes))
        return means

    def _regress_proxies(
        self, arm: int, sample: TwoPhaseSample, sets: RowSets
    ) -> tuple[WorkingRegression, Array]:
        """Fit the proxies on the blocks and the arm's covariates, to all the arm's rows (G,)."""
        plain = self._plain.regressions[arm]
        labeled = sample.features[plain.rows] * np.sqrt(sample.design.weights[plain.rows, None])
        grams = plain.groups.cross_sums(labeled, labeled)
        if sample.grams is not None:
            own = sample.grams.take(np.flatnonzero(sample.grams.key("arm") == arm))
            own_grams = np.asarray(own.by_code("group", len(grams)).gram)
            grams += sample.quadratic(own_grams, np.eye(sample.width + 1)[:, 1:])
        summed = sample.sets()
        rows = np.flatnonzero(summed.key("arm") == arm)
        weights = summed.total[rows, 0]
        blocks = self._blocks.of_rows.groups
        groups = Grouping(sets.groups[rows], blocks.count, weights)
        levels = Grouping(sets.levels[rows], len(blocks.codes), weights)
        counts = levels.sum(summed.count[rows])
        sizes = blocks.sum(counts)
        used = plain.marks(plain.used, sample.width)
        # This fit is least squares, though a penalty lets the covariates outnumber the rows.
        too_wide = (plain.ridge is not None) & (4 * used.sum(axis=1) > sizes)
        used[too_wide | are_mostly_lone(counts, blocks)] = False  # slopes would rest on a few rows
        means = sets.means[rows]
        fit = fit_from_grams(means, groups, levels, grams, used, self._proxies)
        columns = np.arange(sample.width)
        return WorkingRegression(means[:, self._proxies], rows, columns, used, None, [fit]), sizes

    def _with_naive(
        self,
        means: Sequence[Sequence[ArmMean]],
        first: TwoPhaseSample,
        loadings: Sequence[dict[str, Array]],
        last: TwoPhaseSample,
    ) -> Estimate:
        """Return the estimates of the first means, with the naive ones if those follow.

        The samples are those of the first pass and of the last.
        """
        ours = replace(
            self._estimate(means[0], loadings[0], last), adjustments=self._moves(means[0])
        )
        if len(means) == 1:
            return ours
        naive = self._estimate(means[1], loadings[1], last)
        blocks = self._blocks.of_rows
        summed = first.sets()
        others = summed.count * (summed.key("arm") != self._arms.none)
        others[: first.design.nobs] = 0
        in_blocks = np.bincount(means[1][0].sets.levels, others) * ~means[1][0].small
        slopes = sum(arm.judge.regression.fit.rank - 1 for arm in means[1] if arm.judge)
        labels = replace(
            naive.labels,
            df_resid=np.maximum(blocks.df + blocks.groups.sum(in_blocks).astype(int) - slopes, 1),
            error_effects=np.zeros_like(naive.labels.error_effects),
            proportions=None,
            support=UNBOUNDED,
        )
        shift = first.shift[:, self._proxies[: means[1][0].params.shape[1]]]  # it was taken off
        params = naive.params + np.tile(shift, len(means[1])).ravel()
        return replace(ours, naive=replace(naive, params=params, labels=labels))

    def _estimate(
        self, means: Sequence[ArmMean], loadings: dict[str, Array], sample: TwoPhaseSample
    ) -> Estimate:
        """Return the estimates of some means. `sample` is that of the last pass."""
        blocks = self._blocks.under(sample.design)
        if self._blocks.declared:
            sample = sample.under(replace(sample.design, blocks=blocks))
        fits = [arm.labels for arm in means if arm.labels]
        regressions = [greg.regression for greg in fits] or self.regressions
        terms = residual_terms(fits, [greg.residual_weights for greg in fits])
        influence = ArmInfluence(
            sample, terms, means, blocks, loadings, self._slopes_among_blocks(regressions)
        )
        # The labeled rows come first among the judge's.
        weights = [greg.g_weights for greg in fits or [arm.judge for arm in means if arm.judge]]
        slopes = [each.groups.sizes - each.df_resid - 1 for each in regressions]
        # Arms that are compared with each other have much the same slopes.
        taken = np.where(self._across_arms, np.max(slopes, axis=0), np.sum(slopes, axis=0))
        labels = summarise_labels(sample, regressions, weights).of_means(
            self._ranges, sample.groups
        )
        df_resid = np.maximum(self._blocks.of_rows.df - taken, 1)
        levels = len(means) * len(blocks.small) if self._blocks.declared else 0
        labels = replace(labels, df_resid=df_resid, levels=levels)
        params = np.hstack([arm.params for arm in means]).ravel()
        refused = diagonal_matrix(np.full(len(params), np.nan))  # there is no classical covariance
        model_variance = ModelVariance(refused, refused)
        return Estimate(self._mean_names, params, influence, model_variance, labels, self._effects)

    def _slopes_among_blocks(self, regressions: Sequence[WorkingRegression]) -> Array:
        """Return the slopes' leverage (G,) on the small blocks, summed over an arm's rows."""
        blocks = self._blocks.of_rows
        leverages = []
        for regression in regressions:
            scores = regression.fit.basis[:, 1:]
            in_small_block = blocks.small[blocks.codes[regression.rows]]
            leverages.append(regression.groups.sum(row_dots(scores, scores) * in_small_block))
        return np.asarray(np.mean(leverages, axis=0) * self._across_arms)

    def _moves(self, means: Sequence[ArmMean]) -> list[Adjustment]:
        """Say, for each mean, which columns moved it from the labels-only one."""
        features = self.features
        as_labeled = self._blocks.of_rows.groups
        adjustments = []
        for index, arm in enumerate(means):
            assert arm.labels is not None
            greg = replace(arm.labels, level_groups=as_labeled)
            own = greg.adjustments(index, features.map.names, features.map.terms, features.shift)
            if self._blocks.declared:  # their levels are one more column, whose slope is 1
                levels = as_labeled.weighted_mean(greg.intercepts)
                gaps = arm.blocks.weighted_mean(greg.intercepts) - levels
                own = [
                    adjustment.with_column("(blocks)", np.ones(len(gap)), level, gap)
                    for adjustment, level, gap in zip(own, levels.T, gaps.T, strict=True)
                ]
            adjustments += own
        return adjustments


@dataclass(frozen=True)
class _SecondPass:
    """The pass that sums the terms of the unlabeled rows, for our estimator and the naive one."""

    features: Features
    finish: Callable[[TwoPhaseSample], Estimate]

    def estimate(self, sample: TwoPhaseSample) -> Estimate:
        return self.finish(sample)


def _followed_by(features: Features, proxies: Proxies | None, batch: Batch) -> Features:
    if proxies is None:
        return features
    with np.errstate(all="ignore"):
        values = proxies.values(batch.rows)
    require_finite(values, proxies.names, batch.rows)
    both = features.followed_by([proxies], values)
    return replace(both, grams_by=("arm",), after_treatment=range(features.width, both.width))
