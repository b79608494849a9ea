"""The clusters' terms under CR3, and under any other covariance that corrects for their leverage.

A hat matrix corrects a least squares fit to the labeled rows. It knows nothing of what else moves
when a cluster is left out: the fit to all rows, a first stage, fixed effects that cross the
clusters, a trained stand-in, and omega. So one more pass sums each cluster's own information. With
d the fall in each fit, and omega' the weight without the cluster, the estimate falls by

    d_theta + omega (d_all - d_lab) + (omega - omega') (gamma_all - d_all - gamma_lab + d_lab)

In a large table only the clusters with some leverage are treated so, and if none has any, there is
no pass. The others keep their first-order terms.
"""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Hashable, Iterator, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from typing import Any, NamedTuple, cast

import numpy as np

from ssinference.core import Array
from ssinference.core.cov_types import CovType, correcting_types
from ssinference.core.estimate import Estimate
from ssinference.core.matrices import group_sums
from ssinference.core.moments import Moments
from ssinference.core.sampling_design import SamplingDesign
from ssinference.engine.design_columns import CellIndex
from ssinference.engine.fit import BatchFit
from ssinference.engine.passes import chunks
from ssinference.engine.reading import Reading
from ssinference.formula.features import FeatureMap
from ssinference.regression.estimator import whole_fit
from ssinference.regression.estimator.cluster_sums import FitRows, FitSums, Way, cluster_products
from ssinference.regression.estimator.coefficients import Coefficients
from ssinference.regression.estimator.influence import ClusterChanges, CoefficientInfluence
from ssinference.regression.estimator.predict_then_debias import Debiased
from ssinference.regression.estimator.stand_in_response import StandInData
from ssinference.regression.estimator.tuning import Tuning
from ssinference.regression.fitting.equations import Equation
from ssinference.regression.fitting.labeled_fit import LabeledFit
from ssinference.regression.fitting.leave_out import TRACE
from ssinference.tables.rows import Rows, Tally

_NEGLIGIBLE_LEVERAGE = 0.05  # in all directions together; a term is short by less than this
_FEW_PRODUCTS = 500_000  # numbers, up to which a small table has every cluster's summed
_MOST_PRODUCTS = 20_000_000  # beyond these, only the clusters with most leverage have
_MOST_TUNED_AGAIN = 12  # clusters, those with most leverage


def with_clusters_left_out(reading: Reading, groups: Sequence[BatchFit]) -> list[BatchFit]:
    """Give each group's estimates, and its labels-only and naive ones, their clusters' changes."""
    labels_only = not any(group.sample.unlabeled.any() for group in groups)
    names = reading.cells.columns.clusters
    jackknives = {group.labeled.key: _Jackknife(group, names, labels_only) for group in groups}
    keys = [key for key, jackknife in jackknives.items() if jackknife.needs_pass]
    others = {}
    if keys:
        plans = [replace(jackknives[key].plan, index=reading.index) for key in keys]
        summed = reading.aggregate([[key] for key in keys], plans)
        others = dict(zip(keys, summed.by_summand(len(keys)), strict=True))
    return [jackknife.finish(others.get(key, {})) for key, jackknife in jackknives.items()]


@dataclass(frozen=True)
class _Plan:
    """The summand of one group's rows: each fit to all rows, in each way."""

    inputs: FeatureMap
    fits: Sequence[tuple[StandInData, Equation]]
    ways: Sequence[Way]
    index: CellIndex = CellIndex()

    def __call__(self, rows: Rows, tally: Tally) -> Iterator[tuple[Hashable, Moments]]:
        # A population's rows have no cells.
        cells = self.index.cells(rows.cells, rows.ids) if rows.cells else np.zeros(rows.size, int)
        for chunk, features in chunks(replace(rows, cells={"cell": cells}), self.inputs, tally):
            yield from self.sums(chunk, features, chunk.cells["cell"])

    def sums(self, rows: Rows, features: Array, cells: Array) -> Iterator[tuple[Hashable, Moments]]:
        """Yield the sums of each fit, named by its place and their own name."""
        weights = np.ones(rows.size) if rows.weights is None else rows.weights
        for index, (stand_ins, equation) in enumerate(self.fits):
            data = stand_ins.on(rows, features)
            places = stand_ins.effects.places(rows) if stand_ins.effects else []
            fit_rows = FitRows(equation, data, stand_ins.gradient(features), weights, places)
            for name, moments in fit_rows.sums(self.ways, cells):
                yield (index, name), moments


class _Jackknife:
    """One group's fits, and the clusters to be left out of them."""

    def __init__(self, group: BatchFit, cluster_names: Sequence[str], labels_only: bool) -> None:
        self.group = group
        self.estimand = cast(Coefficients, group.estimand)
        self.debiased = None if labels_only else cast(Debiased, group.estimates)
        self.sample = group.estimates.sample if self.debiased else group.sample
        self.design = self.sample.design
        self.ways = []
        for index, design in enumerate(self.design.one_way_designs()):
            name = cluster_names[index] if index < len(cluster_names) else None
            way = self._way(design, name)
            if way.count and (self.debiased or self._hat_falls_short(way)):
                self.ways.append(way)

    def _hat_falls_short(self, way: Way) -> bool:
        """Tell whether the labels-only fit needs more than its hat matrix."""
        return bool(way.factors) or self.estimand.form.instruments is not None

    def _way(self, design: SamplingDesign, name: str | None) -> Way:
        """Choose the clusters that have enough leverage to matter, or all if that costs little.

        The crossing of two ways has no `name`. Its variance is subtracted, so it errs on the wide
        side to leave the fixed effects out of its leverage.
        """
        assert design.cells is not None
        estimand = self.estimand
        sample = self.sample.under(design)
        clusters = design.cells.clusterings[0]
        labeled = np.asarray(design.clusters)
        leverage = np.bincount(labeled, estimand.theta.hat.leverage, clusters.max() + 1)
        if self.debiased and not sample.ideal:
            leverage = np.maximum(leverage, self.debiased.wholes[0].cluster_leverage(design))
        effects = None if sample.ideal else estimand.effects
        factors = []
        if effects is not None:
            factors = [index for index, factor in enumerate(effects.factors) if factor != name]
        if effects is not None and factors and name is not None:
            lightest = min(effects.level_weights[index].min() for index in factors)
            leverage += sample.cluster_shares() * sample.total_weight / lightest  # at the most

        width = estimand.theta.equation.width
        if self.debiased and estimand.response.trained:
            width += estimand.inputs.width
        rows = design.nobs if sample.ideal else sample.size[0]
        cheap = rows <= whole_fit.MANY_ROWS and len(leverage) * width**2 <= _FEW_PRODUCTS
        chosen = np.flatnonzero(leverage > (0 if cheap else _NEGLIGIBLE_LEVERAGE))
        chosen = chosen[np.argsort(-leverage[chosen], kind="stable")]
        return Way.of(clusters, chosen[: _MOST_PRODUCTS // width**2], factors)

    @property
    def needs_pass(self) -> bool:
        """Whether other rows must be summed. A population's fit moves only with its training."""
        if self.sample.ideal and self.estimand.response.trained is None:
            return False
        return bool(self.ways) and bool(self.sample.unlabeled.any())

    @property
    def plan(self) -> _Plan:
        """What is to be summed over all rows."""
        assert self.debiased is not None
        fits = [(whole.stand_ins, whole.equation) for whole in self.debiased.wholes]
        ways = self.ways
        if self.sample.ideal:  # no cluster takes any of its rows along
            ways = [replace(way, slots=np.array([way.count])) for way in ways]
        return _Plan(self.estimand.inputs.map, fits, ways)

    def finish(self, others: Mapping[Hashable, Moments]) -> BatchFit:
        """Return the group's fit with its changes, given the sums over its unlabeled rows."""
        estimand = self.estimand
        changes: dict[str, list[ClusterChanges]] = {"ours": [], "labels": [], "naive": []}
        if self.ways:
            sums = self._sums(others)
            for index, way in enumerate(self.ways):
                for cov_type in correcting_types(clustered=True):
                    for which, values in self._changes(sums, index, cov_type).items():
                        changes[which].append(
                            ClusterChanges(cov_type, way.clusters, way.slots, values)
                        )
        baseline = _with_changes(estimand.labels_only(self.sample), changes["labels"])
        estimates = self.group.estimates
        if self.debiased:
            naive = estimates.naive and _with_changes(estimates.naive, changes["naive"])
            estimates = replace(_with_changes(estimates, changes["ours"]), naive=naive)
        return replace(self.group, estimand=estimand.with_baseline(baseline), estimates=estimates)

    def _sums(self, others: Mapping[Hashable, Moments]) -> _SumsOfFits:
        """Sum the labeled rows for each fit, and add them to the others'."""
        estimand = self.estimand
        rows = replace(estimand.group.rows, weights=self.design.weights)
        cells = np.asarray(self.design.cell_codes)
        places = estimand.effects.places(rows) if estimand.effects else []

        def of_labels(fit: LabeledFit, auxiliary: Array) -> FitSums:
            fit_rows = FitRows(fit.equation, fit.data, auxiliary, self.design.fit_weights, places)
            return FitSums(fit.equation, dict(fit_rows.sums(self.ways, cells)))

        theta = of_labels(estimand.theta, np.empty((0, rows.size)))
        if self.debiased is None:
            return _SumsOfFits(theta, None, [])
        features = estimand.response.values
        model = estimand.models[0]
        gamma = of_labels(model.fit, model.stand_ins.gradient(features))
        labeled = () if self.sample.ideal else self.plan.sums(rows, features, cells)
        by_fit: dict[int, dict[Any, Moments]] = defaultdict(dict)
        parts: list[tuple[Any, Moments]] = [*labeled, *others.items()]
        for (index, name), moments in parts:
            if name in by_fit[index]:
                moments = Moments.joined([by_fit[index][name], moments])
            by_fit[index][name] = moments.merged()
        wholes = self.debiased.wholes
        return _SumsOfFits(theta, gamma, [FitSums(wholes[i].equation, by_fit[i]) for i in by_fit])

    def _changes(self, sums: _SumsOfFits, index: int, cov_type: CovType) -> dict[str, Array]:
        """Return the terms (G, k) of one way's clusters, in each kind of estimate."""
        way = self.ways[index]
        absorbed = sums.wholes[0] if sums.wholes else sums.theta

        def fall(fit: FitSums, absorbed: FitSums, retraining: Array | None = None) -> Array:
            products = cluster_products(fit, absorbed, index, way, cov_type)
            return products.changes(cov_type, retraining)

        d_theta = fall(sums.theta, absorbed)
        changes = {"labels": d_theta} if self._hat_falls_short(way) else {}
        if self.debiased is None or sums.gamma is None:
            return changes
        retraining = self._retraining(way, cov_type)
        d_lab = fall(sums.gamma, absorbed, retraining)
        d_gap = -d_lab
        if sums.wholes:
            d_gap = d_gap + fall(sums.wholes[0], absorbed, retraining)
        if sums.wholes and self.debiased.naive:
            changes["naive"] = fall(sums.wholes[-1], sums.wholes[-1])
        tuning = self.debiased.tuning
        changes["ours"] = d_theta + tuning.omega * d_gap
        if cov_type.is_jackknife:
            gamma_lab = self.estimand.models[0].fit.equation.coefficients
            gap = self.debiased.wholes[0].coefficients - gamma_lab
            omega_without = self._omega_without(way, d_theta, d_lab, retraining)
            changes["ours"] += (tuning.omega - omega_without) * (gap - d_gap)
        return changes

    def _omega_without(
        self, way: Way, d_theta: Array, d_lab: Array, retraining: Array | None
    ) -> Array:
        """Return omega (G, k) without each cluster, given the falls in the two labeled fits.

        A slope on a few clusters' sums moves much with those fits, so it is then tuned again.
        """
        assert self.debiased is not None
        tuning = self.debiased.tuning
        slots = way.slots[self.design.cell_codes]
        omega = tuning.without(slots, way.count + 1)[:-1]
        if not (tuning.by_cluster or self.sample.ideal):
            return omega
        estimand = self.estimand
        model = estimand.models[0]
        gradient = model.stand_ins.gradient(estimand.response.values)
        for slot in np.unique(slots[slots < way.count])[:_MOST_TUNED_AGAIN]:
            weights = self.design.fit_weights
            kept = slots != slot
            shares = np.where(kept, 1, TRACE) * weights / (weights @ kept)
            response = model.fit.data.response
            if retraining is not None:
                response = response - retraining[slot] @ gradient
            with np.errstate(all="ignore"), suppress(np.linalg.LinAlgError):
                psi = estimand.theta.influence_under(shares, d_theta[slot]) * kept[:, None]
                phi = model.fit.influence_under(shares, d_lab[slot], response) * kept[:, None]
                if np.isfinite(psi + phi).all():
                    omega[slot] = Tuning.of(psi, phi, self.sample).omega
        return omega

    def _retraining(self, way: Way, cov_type: CovType) -> Array | None:
        """Return the fall (G, q) in a trained response's constant and slopes without each."""
        response = self.estimand.response
        trained = response.trained
        if trained is None:
            return None
        cells = self.design.cell_codes
        residuals = cov_type.adjust(trained.fit.residuals, trained.hat, way.clusters[cells])
        terms = response.label_weights().T * residuals.values
        return np.asarray(group_sums(way.slots[cells], terms, way.count + 1)[:-1])


class _SumsOfFits(NamedTuple):
    """The sums of theta, of gamma_lab, and of each fit to all rows."""

    theta: FitSums
    gamma: FitSums | None
    wholes: list[FitSums]


def _with_changes(estimates: Estimate, changes: list[ClusterChanges]) -> Estimate:
    influence = cast(CoefficientInfluence, estimates.influence)
    return replace(estimates, influence=replace(influence, changes=changes))
