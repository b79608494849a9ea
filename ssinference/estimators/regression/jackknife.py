"""The delete-one-cluster jackknife of estimating equations, for CR3 and its kin.

A hat matrix corrects a least squares fit to the labeled rows. It knows nothing of what else moves
when a cluster is left out: the fit to all rows, a first stage, fixed effects that cross the
clusters, a trained proxy, and omega. So one more pass sums each cluster's own information. With
d the DFBETA of each fit, and omega' the weight without the cluster, the estimate falls by

    d_theta + omega (d_all - d_lab) + (omega - omega') (gamma_all - d_all - gamma_lab + d_lab)

In a large table only the clusters with some leverage are treated so, and if none has any, there is
no pass. The others keep their first-order terms.

Without cluster g the score is s_g and the information A_g, where the fit to all clusters has s and
A. The DFBETA is then A_g^-1 (s - s_g). That is exact for least squares and two-stage
least squares, and for a GLM it is one step of Newton's method. There are G clusters.
"""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Hashable, Iterator, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from typing import Any, NamedTuple, cast

import numpy as np
import pandas as pd

from ssinference.arrays import Array
from ssinference.arrays.matrices import group_sums
from ssinference.arrays.moments import Moments
from ssinference.data.passes import chunks
from ssinference.data.reading import Passes
from ssinference.design.columns import CellIndex
from ssinference.design.sampling_design import SamplingDesign
from ssinference.estimators.fit import BatchFit
from ssinference.estimators.regression import full_sample
from ssinference.estimators.regression.coefficients import Coefficients
from ssinference.estimators.regression.labeled_fit import LabeledFit
from ssinference.estimators.regression.predict_then_debias import (
    ClusterChanges,
    Tuning,
    three_fits,
    with_influence,
)
from ssinference.estimators.regression.predicted_response import ProxyData
from ssinference.fitting.equations import Equation, Observations
from ssinference.formula.covariates import FeatureMap
from ssinference.io.rows import Rows, Tally
from ssinference.variance.cov_types import CovType, correcting_types

_NEGLIGIBLE_LEVERAGE = 0.05  # in all directions together; a term is short by less than this
_FEW_PRODUCTS = 500_000  # numbers, up to which a small table has every cluster's summed
_MOST_PRODUCTS = 20_000_000  # beyond these, only the clusters with most leverage have
_MOST_TUNED_AGAIN = 12  # clusters, those with most leverage
_NESTED = 1 - 1e-9  # a cluster's share of a level that lies wholly within it
TRACE = 1e-11  # of a cluster stays in, so that no first stage is singular without it


def with_clusters_left_out(passes: Passes, groups: Sequence[BatchFit]) -> list[BatchFit]:
    """Give each group's estimates, and its labels-only and naive ones, their clusters' changes."""
    labels_only = not any(group.sample.unlabeled.any() for group in groups)
    names = passes.cells.columns.clusters
    jackknives = {group.labeled.key: _Jackknife(group, names, labels_only) for group in groups}
    keys = [key for key, jackknife in jackknives.items() if jackknife.needs_pass]
    others = {}
    if keys:
        plans = [replace(jackknives[key].plan, index=passes.index) for key in keys]
        summed = passes.aggregate([[key] for key in keys], plans)
        others = dict(zip(keys, summed.by_summand(len(keys)), strict=True))
    return [jackknife.finish(others.get(key, {})) for key, jackknife in jackknives.items()]


@dataclass(frozen=True)
class _Plan:
    """The summand of one group's rows: each fit to all rows, in each dimension."""

    inputs: FeatureMap
    fits: Sequence[tuple[ProxyData, Equation]]
    cluster_dimensions: Sequence[ClusterDimension]
    index: CellIndex = CellIndex()

    def __call__(self, rows: Rows, tally: Tally) -> Iterator[tuple[Hashable, Moments]]:
        # A population's rows have no cells.
        cells = self.index.cells(rows.cells, rows.ids) if rows.cells else np.zeros(rows.size, int)
        for chunk, features in chunks(replace(rows, cells={"cell": cells}), self.inputs, tally):
            yield from self.sums(chunk, features, chunk.cells["cell"])

    def sums(self, rows: Rows, features: Array, cells: Array) -> Iterator[tuple[Hashable, Moments]]:
        """Yield the sums of each fit, named by its place and their own name."""
        weights = np.ones(rows.size) if rows.weights is None else rows.weights
        for index, (proxies, equation) in enumerate(self.fits):
            data = proxies.on(rows, features)
            places = proxies.effects.places(rows) if proxies.effects else []
            fit_rows = FitRows(equation, data, proxies.gradient(features), weights, places)
            for name, moments in fit_rows.sums(self.cluster_dimensions, cells):
                yield (index, name), moments


class _Jackknife:
    """One group's fits, and the clusters to be left out of them."""

    def __init__(self, group: BatchFit, cluster_names: Sequence[str], labels_only: bool) -> None:
        self.group = group
        self.estimator = cast(Coefficients, group.estimator)
        self.debiased = None if labels_only else three_fits(group.estimates)
        self.sample = group.estimates.sample if self.debiased else group.sample
        self.design = self.sample.design
        self.cluster_dimensions = []
        for index, design in enumerate(self.design.one_way_designs()):
            name = cluster_names[index] if index < len(cluster_names) else None
            dimension = self._dimension(design, name)
            if dimension.count and (self.debiased or self._hat_falls_short(dimension)):
                self.cluster_dimensions.append(dimension)

    def _hat_falls_short(self, dimension: ClusterDimension) -> bool:
        """Tell whether the labels-only fit needs more than its hat matrix."""
        return bool(dimension.factors) or self.estimator.form.instruments is not None

    def _dimension(self, design: SamplingDesign, name: str | None) -> ClusterDimension:
        """Choose the clusters that have enough leverage to matter, or all if that costs little.

        The crossing of two has no `name`. Its variance is subtracted, so it errs on the wide
        side to leave the fixed effects out of its leverage.
        """
        assert design.cells is not None
        estimator = self.estimator
        sample = self.sample.under(design)
        clusters = design.cells.clusterings[0]
        labeled = np.asarray(design.clusters)
        leverage = np.bincount(labeled, estimator.theta.hat.leverage, clusters.max() + 1)
        if self.debiased and not sample.ideal:
            leverage = np.maximum(leverage, self.debiased.full_fits[0].cluster_leverage(design))
        effects = None if sample.ideal else estimator.effects
        factors = []
        if effects is not None:
            factors = [index for index, factor in enumerate(effects.factors) if factor != name]
        if effects is not None and factors and name is not None:
            lightest = min(effects.level_weights[index].min() for index in factors)
            leverage += sample.cluster_shares() * sample.total_weight / lightest  # at the most

        width = estimator.theta.equation.width
        if self.debiased and estimator.response.trained:
            width += estimator.inputs.width
        rows = design.nobs if sample.ideal else sample.size[0]
        cheap = rows <= full_sample.MANY_ROWS and len(leverage) * width**2 <= _FEW_PRODUCTS
        chosen = np.flatnonzero(leverage > (0 if cheap else _NEGLIGIBLE_LEVERAGE))
        chosen = chosen[np.argsort(-leverage[chosen], kind="stable")]
        return ClusterDimension.of(clusters, chosen[: _MOST_PRODUCTS // width**2], factors)

    @property
    def needs_pass(self) -> bool:
        """Whether other rows must be summed. A population's fit moves only with its training."""
        if self.sample.ideal and self.estimator.response.trained is None:
            return False
        return bool(self.cluster_dimensions) and bool(self.sample.unlabeled.any())

    @property
    def plan(self) -> _Plan:
        """What is to be summed over all rows."""
        assert self.debiased is not None
        fits = [(full_fit.proxies, full_fit.equation) for full_fit in self.debiased.full_fits]
        cluster_dimensions = self.cluster_dimensions
        if self.sample.ideal:  # no cluster takes any of its rows along
            cluster_dimensions = [
                replace(dimension, slots=np.array([dimension.count]))
                for dimension in cluster_dimensions
            ]
        return _Plan(self.estimator.inputs.map, fits, cluster_dimensions)

    def finish(self, others: Mapping[Hashable, Moments]) -> BatchFit:
        """Return the group's fit with its changes, given the sums over its unlabeled rows."""
        estimator = self.estimator
        changes: dict[str, list[ClusterChanges]] = {"ours": [], "labels": [], "naive": []}
        if self.cluster_dimensions:
            sums = self._sums(others)
            for index, dimension in enumerate(self.cluster_dimensions):
                for cov_type in correcting_types(clustered=True):
                    for which, values in self._changes(sums, index, cov_type).items():
                        changes[which].append(
                            ClusterChanges(cov_type, dimension.clusters, dimension.slots, values)
                        )
        baseline = with_influence(estimator.labels_only(self.sample), changes=changes["labels"])
        estimates = self.group.estimates
        if self.debiased:
            naive = estimates.naive and with_influence(estimates.naive, changes=changes["naive"])
            estimates = replace(with_influence(estimates, changes=changes["ours"]), naive=naive)
        return replace(self.group, estimator=estimator.with_baseline(baseline), estimates=estimates)

    def _sums(self, others: Mapping[Hashable, Moments]) -> _SumsOfFits:
        """Sum the labeled rows for each fit, and add them to the others'."""
        estimator = self.estimator
        rows = replace(estimator.group.rows, weights=self.design.weights)
        cells = np.asarray(self.design.cell_codes)
        places = estimator.effects.places(rows) if estimator.effects else []

        def of_labels(fit: LabeledFit, auxiliary: Array) -> FitSums:
            fit_rows = FitRows(
                fit.equation, fit.data, auxiliary, self.design.two_phase_weights, places
            )
            return FitSums(fit.equation, dict(fit_rows.sums(self.cluster_dimensions, cells)))

        theta = of_labels(estimator.theta, np.empty((0, rows.size)))
        if self.debiased is None:
            return _SumsOfFits(theta, None, [])
        features = estimator.response.values
        model = estimator.models[0]
        gamma = of_labels(model.fit, model.proxies.gradient(features))
        labeled = () if self.sample.ideal else self.plan.sums(rows, features, cells)
        by_fit: dict[int, dict[Any, Moments]] = defaultdict(dict)
        parts: list[tuple[Any, Moments]] = [*labeled, *others.items()]
        for (index, name), moments in parts:
            if name in by_fit[index]:
                moments = Moments.joined([by_fit[index][name], moments])
            by_fit[index][name] = moments.merged()
        full_fits = self.debiased.full_fits
        return _SumsOfFits(
            theta, gamma, [FitSums(full_fits[i].equation, by_fit[i]) for i in by_fit]
        )

    def _changes(self, sums: _SumsOfFits, index: int, cov_type: CovType) -> dict[str, Array]:
        """Return the terms (G, k) of one dimension's clusters, in each kind of estimate."""
        dimension = self.cluster_dimensions[index]
        absorbed = sums.full_fits[0] if sums.full_fits else sums.theta

        def dfbeta(fit: FitSums, absorbed: FitSums, retraining: Array | None = None) -> Array:
            products = cluster_products(fit, absorbed, index, dimension, cov_type)
            return products.changes(cov_type, retraining)

        d_theta = dfbeta(sums.theta, absorbed)
        changes = {"labels": d_theta} if self._hat_falls_short(dimension) else {}
        if self.debiased is None or sums.gamma is None:
            return changes
        retraining = self._retraining(dimension, cov_type)
        d_all = dfbeta(sums.full_fits[0], absorbed, retraining) if sums.full_fits else 0.0
        if sums.full_fits and self.group.estimates.naive:
            changes["naive"] = dfbeta(sums.full_fits[-1], sums.full_fits[-1])
        if self.estimator.regression.known_first_stage:
            return changes | {"ours": d_all + self._dfbeta_in_correction(dimension, cov_type)}
        d_lab = dfbeta(sums.gamma, absorbed, retraining)
        d_gap = d_all - d_lab
        tuning = self.debiased.tuning
        changes["ours"] = d_theta + tuning.omega * d_gap
        if cov_type.is_jackknife:
            gamma_lab = self.estimator.models[0].fit.equation.coefficients
            gap = self.debiased.full_fits[0].coefficients - gamma_lab
            omega_without = self._omega_without(dimension, d_theta, d_lab, retraining)
            changes["ours"] += (tuning.omega - omega_without) * (gap - d_gap)
        return changes

    def _omega_without(
        self, dimension: ClusterDimension, d_theta: Array, d_lab: Array, retraining: Array | None
    ) -> Array:
        """Return omega (G, k) without each cluster, given the two labeled fits' DFBETA.

        A slope on a few clusters' sums moves much with those fits, so it is then tuned again.
        """
        assert self.debiased is not None
        tuning = self.debiased.tuning
        slots = dimension.slots[self.design.cell_codes]
        omega = tuning.without(slots, dimension.count + 1)[:-1]
        if not (tuning.by_cluster or self.sample.ideal):
            return omega
        estimator = self.estimator
        model = estimator.models[0]
        gradient = model.proxies.gradient(estimator.response.values)
        for slot in np.unique(slots[slots < dimension.count])[:_MOST_TUNED_AGAIN]:
            weights = self.design.two_phase_weights
            kept = slots != slot
            shares = np.where(kept, 1, TRACE) * weights / (weights @ kept)
            response = model.fit.data.response
            if retraining is not None:
                response = response - retraining[slot] @ gradient
            with np.errstate(all="ignore"), suppress(np.linalg.LinAlgError):
                psi = estimator.theta.influence_under(shares, d_theta[slot]) * kept[:, None]
                phi = model.fit.influence_under(shares, d_lab[slot], response) * kept[:, None]
                if np.isfinite(psi + phi).all():
                    omega[slot] = Tuning.of(psi, phi, self.sample).omega
        return omega

    def _retraining(self, dimension: ClusterDimension, cov_type: CovType) -> Array | None:
        """Return the DFBETA (G, q) of a trained response's constant and slopes."""
        response = self.estimator.response
        if response.trained is None:
            return None
        return self._sums_of(response.label_weights(), dimension, cov_type)

    def _dfbeta_in_correction(self, dimension: ClusterDimension, cov_type: CovType) -> Array:
        """Return the DFBETA (G, k) of the labels' weighted errors, under a known first stage.

        A cluster takes its own errors along, and moves the others through the calibration.
        """
        assert self.debiased is not None
        response = self.estimator.response
        weights = self.debiased.theta.weights
        gradient = self.estimator.proxies[0].gradient(response.values)
        through_calibration = (gradient @ weights).T @ response.label_weights()
        return self._sums_of(weights.T - through_calibration, dimension, cov_type)

    def _sums_of(self, weights: Array, dimension: ClusterDimension, cov_type: CovType) -> Array:
        """Return each cluster's sums (G, q) of weights (q, n) times a trained response's errors."""
        trained = self.estimator.response.trained
        assert trained is not None
        cells = self.design.cell_codes
        residuals = cov_type.adjust(trained.fit.residuals, trained.hat, dimension.clusters[cells])
        terms = weights.T * residuals.values
        return np.asarray(group_sums(dimension.slots[cells], terms, dimension.count + 1)[:-1])


class _SumsOfFits(NamedTuple):
    """The sums of theta, of gamma_lab, and of each fit to all rows."""

    theta: FitSums
    gamma: FitSums | None
    full_fits: list[FitSums]


# The sums by cluster from which a fit can be made again without any one cluster.


@dataclass(frozen=True)
class ClusterDimension:
    """One cluster dimension, and the clusters that are to be left out in turn.

    Attributes
    ----------
    clusters : (C,)
        The cluster of each of the design's cells.
    slots : (C,)
        Its place among the `count` chosen clusters. All the others share the slot `count`.
    factors
        The places of the absorbed factors whose levels may cross these clusters.
    """

    clusters: Array
    slots: Array
    count: int
    factors: Sequence[int]

    @classmethod
    def of(cls, clusters: Array, chosen: Array, factors: Sequence[int]) -> ClusterDimension:
        """Give each of the `chosen` clusters a slot, in their order."""
        slots = np.full(clusters.max() + 1, len(chosen))
        slots[chosen] = np.arange(len(chosen))
        return cls(clusters, slots[clusters], len(chosen), factors)

    def levels(self, places: Sequence[Array]) -> Iterator[Array]:
        """Yield some rows' levels of each factor, and of several also their shared constant."""
        for factor in self.factors:
            yield places[factor]
        if len(self.factors) > 1:
            yield np.zeros_like(places[0])

    @property
    def multiples(self) -> list[int]:
        """How often each of `levels` counts: the constant is in every factor, but absorbed once."""
        count = len(self.factors)
        return [1] * count + [1 - count] if count > 1 else [1] * count


@dataclass(frozen=True)
class FitRows:
    """Some rows of one fit.

    Attributes
    ----------
    auxiliary : (q, n)
        The features whose slopes make a trained response, or none.
    places
        Their levels of each absorbed factor.
    """

    equation: Equation
    data: Observations
    auxiliary: Array
    weights: Array
    places: Sequence[Array]

    def features(self) -> Array:
        """Return the equation's features, and the auxiliary ones on the scale of its residual."""
        width = self.equation.width
        features = np.empty((width + len(self.auxiliary), len(self.weights)))
        with np.errstate(all="ignore"):
            self.equation.write(self.data, features[:width])
            if len(self.auxiliary):
                features[width:] = self.auxiliary / self.equation.scores(self.data).deviation
        return features

    def sums(
        self, cluster_dimensions: Sequence[ClusterDimension], cells: Array
    ) -> Iterator[tuple[tuple[int, ...], Moments]]:
        """Yield what `FitSums` holds of the rows, which lie in these `cells` (n,)."""
        features = self.features()
        for index, dimension in enumerate(cluster_dimensions):
            slots = dimension.slots[cells]
            yield (index,), Moments.with_grams({"slot": slots}, features.T, self.weights)
            for factor, levels in enumerate(dimension.levels(self.places)):
                variables = np.vstack([self.data.design, self.data.response, self.auxiliary])
                keys = {"level": levels, "slot": slots}
                yield (
                    (index, factor),
                    Moments.of_rows(keys, variables.T, self.weights).merged(),
                )


class FitSums(NamedTuple):
    """One fit's sums over some rows.

    Under the place of each dimension, `moments` has the features' products by slot. Under that and
    the place of each of its `levels`, it has the totals of the design, the response and the
    auxiliary features, by level and slot.
    """

    equation: Equation
    moments: Mapping[tuple[int, ...], Moments]


def cluster_products(
    sums: FitSums, absorbed: FitSums, index: int, dimension: ClusterDimension, cov_type: CovType
) -> ClusterProducts:
    """Return what each chosen cluster of the dimension at `index` takes from a fit.

    `sums` are over the fit's own rows, and `absorbed` over those that gave the fixed effects.
    """
    by_slot = np.asarray(sums.moments[index,].by_code("slot", dimension.count + 1).gram)[:, 1:, 1:]
    width = by_slot.shape[1]
    removed = by_slot[: dimension.count].copy()
    for factor, multiple in enumerate(dimension.multiples):
        key = index, factor
        shifts = _level_shifts(sums, key, absorbed, dimension.count, width - sums.equation.width)
        removed -= multiple * shifts.products(dimension.count, cov_type)
    return ClusterProducts(sums.equation, by_slot.sum(axis=0), removed)


def _level_shifts(
    sums: FitSums, key: tuple[int, int], absorbed: FitSums, count: int, auxiliary: int
) -> LevelShifts:
    """Work out how each level's means move without each of `count` clusters.

    The variables sum to zero in a level, so without a cluster the others' mean is minus that
    cluster's sum over their weight. Taking that mean out raises them by as much. The fit's last
    `auxiliary` features were never demeaned, and stay as they are.
    """
    pairs = absorbed.moments[key]
    of_fit = sums.moments[key]
    totals = pairs.total
    levels = pairs.keys["level"]
    slots = pairs.keys["slot"]
    modelled = slice(1, of_fit.total.shape[1] - auxiliary)  # the design and the response
    level_weights = np.bincount(levels, totals[:, 0])
    shares = totals[:, 0] / level_weights[levels]
    crossing = (slots < count) & (shares < _NESTED)

    others_weights = (level_weights[levels] - totals[:, 0])[crossing]
    shifts = _features(sums.equation, totals[crossing, modelled] / others_weights[:, None])
    shifts = np.pad(shifts, [(0, 0), (0, auxiliary)])

    by_level = of_fit.by_code("level", len(level_weights)).total
    ids, fit_ids = (
        each.keys["level"] * (count + 1) + each.keys["slot"] for each in (pairs, of_fit)
    )
    by_pair = group_sums(pd.Index(ids).get_indexer(fit_ids), of_fit.total, len(ids))
    others = by_level[levels[crossing]] - by_pair[crossing]
    features = [_features(sums.equation, others[:, modelled]), others[:, modelled.stop :]]
    return LevelShifts(slots[crossing], shares[crossing], shifts, others[:, 0], np.hstack(features))


def _features(equation: Equation, variables: Array) -> Array:
    """Turn sums (m, p + 1) of a design and its response into a linear equation's features."""
    features = np.empty((equation.width, len(variables)))
    equation.write(Observations(variables.T[:-1], variables.T[-1]), features)
    return features.T


@dataclass(frozen=True)
class ClusterProducts:
    """The sums of w z z' for a fit's features z, which may be followed by q auxiliary ones."""

    equation: Equation
    total: Array  # (width + q, width + q), over all the fit's rows
    removed: Array  # (G, width + q, width + q), what goes with each cluster

    def changes(self, cov_type: CovType, retraining: Array | None = None) -> Array:
        """Return each cluster's term (G, k), which for the jackknife is the coefficients' DFBETA.

        With h the eigenvalues of the cluster's share of the information, another covariance type
        has its own power of 1 - h. `retraining` (G, q) is the DFBETA of the slopes by which the
        auxiliary features make the response.
        """
        equation = self.equation
        width = equation.width
        remaining = self.total - (1 - TRACE) * self.removed
        if retraining is not None:
            dfbeta = remaining[:, :width, width:] @ retraining[:, :, None]
            remaining[:, :width, width + equation.residual_feature] -= dfbeta[:, :, 0]
        no_means = np.zeros(width)
        full_fit = equation.derivatives(no_means, self.total[:width, :width])
        without = equation.derivatives(no_means, remaining[:, :width, :width])
        whitening = np.linalg.inv(np.linalg.cholesky(full_fit.information))
        shares_left, axes = np.linalg.eigh(whitening @ without.information @ whitening.T)
        scores = (full_fit.score - without.score) @ whitening.T
        along_axes = np.einsum("gij,gi->gj", axes, scores) * cov_type.inflation(1 - shares_left)
        steps = np.einsum("gij,gj->gi", axes, along_axes) @ whitening
        return np.asarray(steps @ equation.basis.to_design.T)


class LevelShifts(NamedTuple):
    """What leaving out a cluster does to each absorbed level that it shares with other clusters.

    Arrays have a row for each of m such pairs of a cluster and a level.
    """

    clusters: Array  # (m,)
    shares: Array  # (m,), the cluster's share of the level's weight
    shifts: Array  # (m, width), p: the rise in the features of the level's other rows
    weights: Array  # (m,), V: the weight of those other rows in the fit
    sums: Array  # (m, width), Q: their weighted sum of the features

    def products(self, count: int, cov_type: CovType) -> Array:
        """Return what those rows' products gain, p Q' + Q p' + V p p', summed by cluster."""
        jackknife_gain = self.shares / (1 - self.shares)
        shifts = self.shifts
        scale = (cov_type.inflation(self.shares) - 1) / np.maximum(jackknife_gain, 1e-300)
        halves = (self.sums + self.weights[:, None] * shifts / 2) * scale[:, None]
        rows = [group_sums(self.clusters, shift[:, None] * halves, count) for shift in shifts.T]
        products = np.stack(rows, axis=1)
        return np.asarray(products + products.transpose(0, 2, 1))
