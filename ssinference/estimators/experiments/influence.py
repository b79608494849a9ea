"""The influence values of the arms' means, with blocks or proxies, for the design to add up.

One arm's mean comes from two fits:

    f = the fit of y on the blocks, the covariates x and the proxies, to the arm's labeled rows
    g = the fit of f on the blocks and x, to all the arm's rows
    the mean = the mean of g over the rows of every arm

So g is f with each proxy replaced by its own fit on the blocks and x. A row's influence value is

    u = s (g - mean)  +  w (f - g) on the arm's rows  +  a r on its labeled rows

where s is its share of all rows, w its weight in the mean of g, and a its label's weight. Both fits
are regression estimators whose levels are the blocks.

Unlabeled rows that were drawn one by one need a second pass, whose features are their u. Those
depend on each block's size and on the fit g, which only the first pass can give.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from itertools import zip_longest

import numpy as np

from ssinference.arrays import Array
from ssinference.arrays.grouping import (
    Grouping,
    apply_by_code,
    crossed,
    ratio,
    row_dots,
    sums_by_code,
)
from ssinference.data.sample import TwoPhaseSample
from ssinference.design.sampling_design import Blocks, SamplingDesign
from ssinference.estimators.experiments.arms import Arms
from ssinference.estimators.experiments.blocks import GroupBlocks
from ssinference.estimators.greg import Greg, RowSets
from ssinference.fitting.hat import Hat, inflation
from ssinference.io.rows import Rows, Tally
from ssinference.variance.cov_types import HC0, CovType, correcting_types
from ssinference.variance.influence import Influence, ResidualTerm, weighted_residuals, with_unseen

_TYPES = [HC0, *correcting_types(clustered=False)]  # the other types have HC0's terms


@dataclass(frozen=True)
class ArmInfluence:
    """The influence function of k means in each group, arm after arm.

    Labeled rows, clusters and small blocks get their terms from the sets of rows. Unlabeled rows
    that were drawn one by one had theirs summed in a second pass, which is `sample`'s.

    Attributes
    ----------
    residual_terms
        The labels' residuals, with their weights but for a small block's level.
    row_loadings
        By covariance type, the loadings (p + 1, k) that pick u from that pass's features.
    slopes_among_blocks : (G,)
        The degrees of freedom that slopes take from the comparison of the small blocks.
    """

    sample: TwoPhaseSample
    residual_terms: Sequence[ResidualTerm]
    arms: Sequence[ArmMean]
    blocks: Blocks
    row_loadings: dict[str, Array]
    slopes_among_blocks: Array

    def __call__(self, design: SamplingDesign, cov_type: CovType) -> Influence:
        units = _Units(self, design)
        sample = self.sample.under(design)
        nobs = design.nobs
        of_labels = (
            units.codes[:nobs] if design.cluster_dimensions or self.blocks.small.any() else None
        )
        adjusted = [term.adjusted(cov_type, of_labels) for term in self.residual_terms]
        by_arm = zip_longest(self.arms, adjusted)  # the naive means have no residuals
        by_set = np.hstack(
            [arm.residual_terms(cov_type, units.codes, own and own.values) for arm, own in by_arm]
        )
        by_set += units.spread_terms(cov_type)
        by_set = units.gathered(by_set * units.factors(cov_type)[:, None])
        if self.row_loadings:
            loadings = self.row_loadings.get(cov_type.name, self.row_loadings[HC0.name])
            total = sample.terms(by_set[:nobs], loadings)
        else:
            total = sample.terms_of_sets(
                by_set if design.cluster_dimensions and not sample.ideal else by_set[:nobs]
            )

        phase_two = weighted_residuals(self.residual_terms, adjusted, by_set[:nobs].shape)
        if self.blocks.small.any():  # their error is in their levels, so those terms count too
            by_set = units.spread_terms(HC0) * (units.factors(HC0) * units.in_small_block)[:, None]
            by_set[:nobs] += phase_two
            phase_two = units.gathered(by_set)[:nobs]
        influence = Influence(total, sample.terms_of_sets(phase_two), self.residual_terms)
        return with_unseen(influence, self.residual_terms, adjusted, design)


class _Units:
    """The unit of each of m sets of rows: its small block, or else its cluster, or else itself.

    Attributes
    ----------
    carriers
        For each set in a small block, the labeled row that carries the block's term.
    small_counts : (G,)
        The number of units that each group's small blocks make.
    """

    def __init__(self, influence: ArmInfluence, design: SamplingDesign) -> None:
        self._influence = influence
        self._design = design
        sets = self._sets = influence.arms[0].sets
        small = self.in_small_block = influence.blocks.small[sets.levels]
        self.carriers = influence.blocks.first_rows[sets.levels[small]]
        self.codes = np.arange(len(small))
        if design.cluster_dimensions:  # a known population's rows have no cluster
            clustered = slice(design.nobs if influence.sample.ideal else None)
            pieces, _ = crossed(sets.groups[clustered], design.cluster_of(sets.cells[clustered]))
            self.codes[clustered] = len(small) + pieces
        self.codes[small] = self.codes[self.carriers]
        self._groups = Grouping(sets.groups, design.group_count, sets.shares)
        has_rows = np.flatnonzero(small & (sets.shares > 0))
        self.small_counts = self._groups.take(has_rows).count_distinct(self.codes[has_rows])

    def _totals(self, values: Array) -> Array:
        """Give each set the sum of `values` (m,) over its unit."""
        return np.bincount(self.codes, values).take(self.codes)

    def spread_terms(self, cov_type: CovType) -> Array:
        """Return every arm's sums of s (g - centre), (m, k)."""
        arms = self._influence.arms
        centres = [arm.centres(cov_type.is_jackknife, self.small_counts > 1) for arm in arms]
        return np.hstack(list(map(ArmMean.spread_terms, arms, centres)))

    def factors(self, cov_type: CovType) -> Array:
        """Return what each set's term is multiplied by, (m,). A unit has the share S of all rows.

        The jackknife's change is the sum of its terms over 1 - S. CR3 has its own factor for that,
        and without clusters (G - 1) / G becomes 1 - S. Otherwise only small blocks have a factor,
        which for B equal ones is the root of B / (B - 1).
        """
        sets = self._sets
        design = self._design
        if cov_type.is_jackknife:
            return inflation(self._totals(sets.shares), 1 if design.cluster_dimensions else 0.5)
        squared = np.ones(len(self.codes))
        small = self.in_small_block
        if small.any():
            groups = sets.groups[small]
            shares = sets.shares * small
            compared = np.where(self.small_counts > 1, self._groups.sum(shares), 1)
            leverage = self._totals(shares)[small] / compared[groups]
            df = np.maximum(self.small_counts - 1, 1)
            for_slopes = df / np.maximum(df - self._influence.slopes_among_blocks, 1)
            squared[small] = for_slopes[groups] / (1 - leverage)
        if design.blocks is not None and cov_type.clustered and not design.stratified:
            # Each block's own n / (n - 1) takes the place of G / (G - 1).
            squared /= cov_type.cluster_factor(design.unit_counts)[sets.groups]
        return np.sqrt(squared)

    def gathered(self, by_set: Array) -> Array:
        """Move the terms (m, k) of each small block to the row that carries them, in place."""
        moved = by_set[self.in_small_block]
        by_set[self.in_small_block] = 0
        np.add.at(by_set, self.carriers, moved)
        return by_set


@dataclass(frozen=True)
class ArmMean:
    """The means of r responses in one arm, in each of G groups.

    Attributes
    ----------
    sets, blocks
        The m sets of all rows, and the group of each of their B blocks, weighted by its share.
    small : (B,)
        The blocks that are one unit each.
    labels
        The estimator with the fit f. The naive mean has none, and takes the proxies for the
        responses.
    judge, judge_hat, proxies
        The estimator of the q proxies' means from all the arm's rows, its hat matrix, and their
        positions among the features.
    proxy_slopes : (G, q, r)
        Their slopes in f.
    """

    sets: RowSets
    blocks: Grouping
    small: Array
    labels: Greg | None
    judge: Greg | None
    judge_hat: Hat | None
    proxies: Array
    proxy_slopes: Array

    def points(self, features: Array, blocks: Array) -> Array:
        """Return some features (m, p) with the proxies that are expected in this arm."""
        if self.judge is None:
            return features
        points = features.copy()
        points[:, self.proxies] = self.judge.predict(features, blocks)
        return points

    def through_proxies(self, values: Array, blocks: Array) -> Array:
        """Return what f makes (m, r) of some values of the proxies (m, q) in some blocks."""
        return apply_by_code(self.blocks.codes[blocks], values, self.proxy_slopes)

    def predict(self, features: Array, blocks: Array) -> Array:
        """Return g (m, r) at some features (m, p) in some blocks (m,)."""
        points = self.points(features, blocks)
        if self.labels is None:
            return self.through_proxies(points[:, self.proxies], blocks)
        return self.labels.predict(points, blocks)

    @cached_property
    def fitted(self) -> Array:
        """The mean of g in each set, (m, r)."""
        return self.predict(self.sets.means, self.sets.levels)

    @cached_property
    def params(self) -> Array:
        """The means, (G, r)."""
        if self.labels is not None:
            return self.labels.params
        assert self.judge is not None
        return np.asarray((self.judge.params[:, None] @ self.proxy_slopes)[:, 0])

    def centres(self, jackknife: bool, among_small: Array | bool = False) -> Array:
        """Return what g is compared with in each block, (B, r).

        The jackknife changes the blocks' sizes, so that is the mean. Otherwise the sizes count as
        fixed, and it is the block's own mean of g. A small block is compared with all the small
        ones in the groups that are marked `among_small`, and else with the mean.
        """
        blocks = self.blocks
        centres = self.params[blocks.codes]
        if jackknife:
            return centres
        totals = sums_by_code(self.sets.levels, self.spread_terms(centres), len(centres))
        small = self.small[:, None]
        shares = blocks.weights[:, None]
        of_small = ratio(blocks.sum(totals * small), blocks.sum(shares * small))
        of_small *= np.reshape(among_small, (-1, 1))
        return np.asarray(centres + np.where(small, of_small[blocks.codes], ratio(totals, shares)))

    def spread_terms(self, centres: Array) -> Array:
        """Return the sum of s (g - centre) over each set, (m, r)."""
        return np.asarray(self.sets.shares[:, None] * (self.fitted - centres[self.sets.levels]))

    def residual_terms(self, cov_type: CovType, units: Array, adjusted: Array | None) -> Array:
        """Return the sum of w (f - g) + a r over each set, (m, r), given the labels' r.

        `units` (m,) has each set's unit. The jackknife takes a unit out of the mean over all rows
        too, where its predictions fall as it leaves the fits.
        """
        sets = self.sets

        def moves(greg: Greg, residuals: Array, points: Array) -> Array:
            terms = np.zeros((len(units), residuals.shape[1]))
            if cov_type.is_jackknife:
                terms -= greg.dfbetas(sets, units, residuals, points, greg.feature_means)
            terms[greg.rows] += greg.residual_weights[:, None] * residuals
            return terms

        terms = np.zeros(self.fitted.shape)
        points = self.points(sets.means, sets.levels)
        if self.judge is not None and self.judge_hat is not None:
            residuals = self.judge.regression.fit.residuals
            residuals = cov_type.adjust(residuals, self.judge_hat, units[self.judge.rows]).values
            of_proxies = moves(self.judge, residuals, points)
            terms += self.through_proxies(of_proxies, sets.levels)
            # The unit takes these moves of the proxies' means with it.
            points[:, self.proxies] += of_proxies / sets.shares[:, None]
        if self.labels is not None and adjusted is not None:
            terms += moves(self.labels, adjusted, points)
        return terms


class RowTerms:
    """The features u / w of k means, once for each of `_TYPES`.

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

    def loadings(self, start: int, width: int) -> dict[str, Array]:
        """Return the loadings that pick u for each type, where these features begin at `start`."""
        identity = np.eye(width + 1)[:, 1 + start :]
        return {
            cov_type.name: identity[:, index * self._count : (index + 1) * self._count]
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
                terms[:, own] += _proxy_terms(mean, *of_rows, self._blocks.declared)
            by_arm.append(terms)
        terms = np.concatenate(by_arm, axis=2)
        for of_type, cov_type in zip(terms, _TYPES, strict=True):
            if cov_type.is_jackknife:  # the factor that a labeled row has too
                of_type /= np.sqrt(1 - weights / total_weight)[:, None]
        out[:] = terms.transpose(0, 2, 1).reshape(out.shape)
        out[:, self._means[0].small[blocks]] = 0


def _proxy_terms(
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
    residuals = features[:, mean.proxies] - judge.predict(features, blocks)
    return np.asarray(factors[:, :, None] * mean.through_proxies(residuals, blocks))
