"""The shares of K classes among the unlabeled rows, when the labeled rows have another mix.

Only the covariates' behaviour within a class carries over, so the shares s solve

    mean of f over the unlabeled rows = the sum over k of s_k (mean of f over the labels of k)

where f has the classes' linear predictions. The same equations turn a row's f into K scores g, of
which the k-th has the mean 1 over the labels of class k, and 0 over those of any other. Then s is
the mean of g over the unlabeled rows. With b a row's share of its class, or of the unlabeled rows,

    labeled row of class k:   u = -s_k b (g - its mean in the class)
    unlabeled row:            u = b (g - s)
"""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import NoReturn

import numpy as np
from scipy import special

from ssinference.arrays import Array
from ssinference.arrays.grouping import ratio
from ssinference.arrays.matrices import dense
from ssinference.data.labeled import Batch, GroupError
from ssinference.data.sample import TwoPhaseSample
from ssinference.design.sampling_design import SamplingDesign
from ssinference.errors import DataError, counted
from ssinference.estimators.means import Means
from ssinference.fitting.hat import FULL_LEVERAGE, Hat
from ssinference.fitting.working_regression import EVERY_ROW, WorkingRegression
from ssinference.inference.bounds import FiellerBounds
from ssinference.inference.estimate import Estimate, LabelSummary, ModelVariance
from ssinference.inference.guarded import unseen_error
from ssinference.variance.cov_types import CovType, jackknife_type
from ssinference.variance.influence import EVERY_ESTIMATE, Influence, LinearInfluence, ResidualTerm
from ssinference.variance.sandwich import sandwich_covariance

_SEPARATION_PVALUE = 0.05  # above this, Fieller's 95% set for two classes is unbounded


_TINY = 1e-12


@dataclass(frozen=True)
class ShareInfluence:
    """The influence on shares, in which a cluster of unlabeled rows has a leverage too."""

    linear: LinearInfluence

    @property
    def sample(self) -> TwoPhaseSample:
        """The rows behind the estimates."""
        return self.linear.sample

    def __call__(self, design: SamplingDesign, cov_type: CovType) -> Influence:
        influence = self.linear(design, cov_type)
        if not design.cluster_dimensions or self.sample.ideal:
            return influence
        total = influence.total
        leverage = _cluster_shares(self.sample.under(design))[design.cluster_of(total.cells)]
        cell_sums = total.cell_sums * cov_type.inflation(leverage)[:, None]
        return influence._replace(total=replace(total, cell_sums=cell_sums))


class Prevalence:
    """The shares of the classes in one group. For a 0/1 response, only that of 1 is reported."""

    def __init__(self, batch: Batch, binary: bool) -> None:
        self.names = batch.response_names
        self._place = batch.place
        self._reported = slice(1, None) if binary else EVERY_ESTIMATE
        self._classes = batch.responses  # (n, K), of 0 and 1
        self._class_names = self.names
        if binary:
            self._classes = np.hstack([1 - batch.responses, batch.responses])
            self._class_names = [f"{self.names[0]} = {value}" for value in (0, 1)]
        self._require_labels_of_each_class()
        means = Means(batch)
        self.features = means.features
        self.regressions = means.regressions
        _require_separation(self.regressions[0], self._classes, batch.weights)
        held_out = _held_out_predictions(self.regressions[0], self._classes)
        self._predictions = np.column_stack([np.ones(len(held_out)), held_out])  # (1, f)
        self.details = [[[*means.details[0][0], *self._describe_judge()]]]

    def _require_labels_of_each_class(self) -> None:
        for name, count in zip(self._class_names, self._classes.sum(axis=0), strict=True):
            if count < 2:
                raise DataError(
                    f"The class {name!r} has {counted(int(count), 'labeled row')}, too few to show "
                    "how the judge treats it. Label more of it, or merge it with another."
                )

    def labels_only(self, sample: TwoPhaseSample) -> None:
        """Return nothing, as the labeled rows' own mix estimates nothing."""

    def unconstrained(self, sample: TwoPhaseSample) -> Array:
        """Return the reported shares as they were before being held in [0, 1]."""
        (total,) = sample.others.total
        loadings = self._prediction_loadings() @ self._to_scores(sample)
        return np.asarray(total / total[0] @ loadings)[self._reported]

    def _to_scores(self, sample: TwoPhaseSample) -> Array:
        """Return the matrix (K, K) that turns a row's (1, f) into its scores g."""
        return np.linalg.inv(_weights_in_classes(sample, self._classes).T @ self._predictions)

    def estimate(self, sample: TwoPhaseSample) -> Estimate:
        """Return the shares among the unlabeled rows."""
        self._require_units(sample)
        class_weights = _weights_in_classes(sample, self._classes)
        to_scores = self._to_scores(sample)
        scores = self._predictions @ to_scores
        loadings = self._prediction_loadings() @ to_scores
        (total,) = sample.others.total
        unlabeled_mean = total / total[0]
        unconstrained = unlabeled_mean @ loadings
        shares = _nearest_shares(unconstrained)

        shown = self._reported
        hat = Hat.of(np.sqrt(class_weights), np.sqrt(class_weights.sum(axis=1)))
        weights = -(class_weights @ shares)[:, None]
        residuals = (scores - self._classes)[:, shown]
        misfit = unlabeled_mean[1:] - (class_weights @ unconstrained) @ sample.features
        terms = [
            ResidualTerm(EVERY_ROW, EVERY_ESTIMATE, residuals, hat, weights),
            *self._slope_terms(misfit, to_scores[1:, shown]),
        ]
        loadings[0] -= unconstrained
        no_terms = np.zeros(residuals.shape)
        influence = LinearInfluence(sample, terms, no_terms, loadings[:, shown] / total[0])
        no_errors = np.zeros(residuals.shape)  # Fieller's added rows stand for them
        g_weights = np.tile(weights, len(self.names))
        labels = LabelSummary.of_one_arm(sample, hat.size - hat.rank, g_weights, no_errors)
        return Estimate(
            self.names,
            shares[shown],
            ShareInfluence(influence),
            _classical_covariance(influence, self._classes),
            replace(labels, most_df=_unlabeled_df(influence), support=[[0], [1]]),
            guarded_bounds=_fieller(influence, class_weights, shares, scores, unconstrained, shown),
        )

    def _require_units(self, sample: TwoPhaseSample) -> None:
        """Refuse a class, or unlabeled rows, from which no variance can be estimated."""
        if sample.unlabeled[0] < 2:
            self._refuse(
                "fewer than two are unlabeled",
                "SSPrevalence estimates the shares among the unlabeled rows, so give it the "
                "judge's verdicts on the rows of interest.",
            )
        advice = "No variance can be estimated from one cluster, so give it rows of more."
        for design in sample.design.one_way_designs() if sample.design.cluster_dimensions else ():
            clusters = np.asarray(design.clusters)
            for name, members in zip(self._class_names, self._classes.T, strict=True):
                if np.ptp(clusters[members == 1]) == 0:
                    self._refuse(f"the labels of the class {name!r} lie in one cluster", advice)
            if not sample.ideal and _cluster_shares(sample.under(design)).max() > FULL_LEVERAGE:
                self._refuse("the unlabeled rows lie in one cluster", advice)

    def _refuse(self, reason: str, advice: str) -> NoReturn:
        raise GroupError(f"Among the rows{self._place}, {reason}. {advice}", reason)

    def _prediction_loadings(self) -> Array:
        """Return the loadings (p + 1, K) that give an unlabeled row's (1, f)."""
        count = self._classes.shape[1]
        predictor = self.regressions[0].predictor(self.features)
        loadings = np.zeros((len(predictor.slopes) + 1, count))
        loadings[0, 0] = 1
        loadings[:, 1:] = np.vstack([predictor.level, predictor.slopes])[:, 1 - count :]
        return loadings

    def _slope_terms(self, misfit: Array, to_scores: Array) -> list[ResidualTerm]:
        """Return the labels' influence through the slopes of f.

        Those matter only as far as no mix of the classes has the unlabeled rows' means. `misfit`
        (p,) is what is left of those, which is nothing if there are just K - 1 covariates.
        """
        regression = self.regressions[0]
        fit = regression.fit
        count = self._classes.shape[1]
        if fit.rank[0] == count:
            return []
        weights = fit.slope_weights(misfit[None, regression.columns])[:, None]
        residuals = fit.residuals[:, 1 - count :] @ to_scores
        return [ResidualTerm(EVERY_ROW, EVERY_ESTIMATE, residuals, fit.hat, weights)]

    def _describe_judge(self) -> list[str]:
        """State each class's rate of right verdicts, if the covariate names a class."""
        verdicts = self._verdicts()
        if verdicts is None:
            return []
        weights = self.features.groups.weights
        right = self._classes * verdicts
        rates = weights @ right / (weights @ self._classes)
        counts = zip(rates, right.sum(axis=0), self._classes.sum(axis=0), strict=True)
        texts = [f"{rate:.3f} ({hits:,.0f} of {size:,.0f})" for rate, hits, size in counts]
        names = self._class_names
        if len(names) > 2:
            by_class = ", ".join(map(" ".join, zip(names, texts, strict=True)))
            return [f"Sensitivity to each class: {by_class}"]
        judge = self.features.map.names[0]
        return [f"Sensitivity of {judge} to {names[1]}: {texts[1]}", f"Specificity: {texts[0]}"]

    def _verdicts(self) -> Array | None:
        """Return the judge's classes as 0/1 columns (n, K), or None if it gives no classes."""
        count = self._classes.shape[1]
        values = self.features.values
        dummies = values.round()
        if values.shape[1] != count - 1 or not np.allclose(values, dummies.clip(0, 1)):
            return None
        verdicts = np.column_stack([1 - dummies.sum(axis=1), dummies])
        if count == 2:
            return verdicts
        # The judge's levels may come in another order. The one without a dummy is the reference.
        levels = [name.partition("[T.")[2] for name in self.features.map.names]
        wanted = [name.partition("[")[2] for name in self._class_names]
        columns = [levels.index(level) + 1 if level in levels else 0 for level in wanted]
        return verdicts[:, columns] if len(set(columns)) == count else None


def _require_separation(regression: WorkingRegression, classes: Array, weights: Array) -> None:
    """Refuse covariates under which some mix of the classes looks like another.

    With r the least of the K - 1 canonical correlations between the classes and the p covariates,
    the test is F = r^2 / (1 - r^2) (n - p - 1) / (p - K + 2). For two classes that is the usual F.
    """
    rank = int(regression.fit.rank[0])
    count = classes.shape[1]
    if rank < count:
        raise DataError(
            f"The judge cannot tell the classes apart: {count} classes need "
            f"{counted(count - 1, 'covariate column')} that vary on the labeled rows, and there "
            f"are {rank - 1}. Give the judge's class as C(column), or merge classes."
        )
    if rank >= len(classes):  # the shared check on residual degrees of freedom says more
        return
    class_basis = np.sqrt(classes * weights[:, None] / (weights @ classes))
    explained = (
        np.linalg.svd(regression.fit.basis.T @ class_basis, compute_uv=False)[count - 1] ** 2
    )
    df = rank - count + 1
    df_resid = max(weights.sum() ** 2 / (weights @ weights) - rank, 1)
    statistic = explained / max(1 - explained, _TINY) * df_resid / df
    pvalue = special.fdtrc(df, df_resid, statistic)
    if pvalue > _SEPARATION_PVALUE:
        raise DataError(
            "The judge cannot tell the classes apart on the labeled rows better than chance "
            f"would (p = {pvalue:.2f}), so its verdicts say nothing of their shares. Label more "
            "rows or use a better judge. If the labels are a random sample, use SSMean."
        )


def _held_out_predictions(regression: WorkingRegression, classes: Array) -> Array:
    """Return f (n, K - 1), the predictions of every class but the first.

    With more than K - 1 covariates the fit follows its own rows' noise, which would overstate the
    judge, so each row is left out. With K - 1, any such f gives the same shares as the covariates.
    """
    count = classes.shape[1]
    hat = regression.fit.hat
    residuals = regression.fit.residuals[:, 1 - count :]
    if hat.rank[0] == count:
        return np.asarray(classes[:, 1:] - residuals)
    leverage = hat.leverage[:, None]
    held_out = classes[:, 1:] - residuals / np.maximum(1 - leverage, _TINY)
    # A row that alone has some level gets what a row with an unseen level would: the labeled mix.
    return np.where(leverage > FULL_LEVERAGE, hat.root**2 @ classes[:, 1:], held_out)


def _weights_in_classes(sample: TwoPhaseSample, classes: Array) -> Array:
    """Return b (n, K): each labeled row's share of its class, and 0 in the other columns.

    A row that had the probability p of a label stands for (1 - p) / p unlabeled ones.
    """
    design = sample.design
    weights = design.two_phase_weights
    if not sample.ideal and np.ptp(design.weights / weights) > _TINY:
        weights = np.maximum(weights - design.weights, _TINY * weights)
    return np.asarray(classes * weights[:, None] / (weights @ classes))


def _nearest_shares(values: Array) -> Array:
    """Return the nearest point with no negative share, to values (K,) that sum to 1."""
    ordered = np.sort(values)[::-1]
    excess = (np.cumsum(ordered) - 1) / np.arange(1, len(values) + 1)
    return np.asarray(np.clip(values - excess.max(), 0, 1))


def _classical_covariance(influence: LinearInfluence, classes: Array) -> ModelVariance:
    """Return the sum of s_k^2 var(g in class k) / n_k, and with it var(g) / m of the others."""
    term = influence.residual_terms[0]
    sizes = classes @ classes.sum(axis=0)
    terms = term.weights * term.residuals * np.sqrt(sizes / (sizes - 1))[:, None]
    phase_two = terms.T @ terms
    sample = influence.sample
    if sample.ideal:
        return ModelVariance(phase_two, phase_two)
    (from_others,) = sample.quadratic(np.asarray(sample.others.gram), influence.loadings)
    return ModelVariance(phase_two, phase_two + from_others)


def _cluster_shares(sample: TwoPhaseSample) -> Array:
    """Return each cluster's share of the unlabeled rows."""
    totals = sample.totals
    assert totals is not None
    sizes = np.bincount(sample.design.cluster_of(totals.key("cell")), totals.total[:, 0])
    return np.asarray(sizes / sizes.sum())


def _jackknife(influence: LinearInfluence) -> Array:
    """Return HC3's covariance, or CR3's if there are clusters."""
    design = influence.sample.design
    jackknife = jackknife_type(design.cluster_dimensions > 0)
    return dense(sandwich_covariance([ShareInfluence(influence)], [design], jackknife).total)


def _unlabeled_df(influence: LinearInfluence) -> Array:
    """Return Satterthwaite's degrees of freedom, were the labels' part of the variance known."""
    sample = influence.sample
    total = _jackknife(influence).diagonal()
    if sample.ideal:
        return np.full(len(total), np.inf)
    (units,) = sample.unlabeled
    if sample.design.cluster_dimensions:
        units = 1 / np.sum(_cluster_shares(sample) ** 2)
    from_unlabeled = _jackknife(replace(influence, residual_terms=[])).diagonal()
    part = np.clip(ratio(from_unlabeled, total), _TINY, 1)
    return np.asarray(max(units - 1, 1) / part**2)


def _fieller(
    influence: LinearInfluence,
    class_weights: Array,
    shares: Array,
    scores: Array,
    unconstrained: Array,
    shown: slice,
) -> list[FiellerBounds]:
    """Return Fieller's interval for each reported class against the rest, mixed as estimated.

    The share is (unlabeled - rest) / (class - rest), in the three means of the class's score. The
    class and the rest each gain a row at either end of the scores' range, as a judge that made no
    error on a few labels may still make some. The unlabeled rows gain only those rows' variance.
    """
    sample = influence.sample
    term, *slope_terms = influence.residual_terms
    mix = (1 - np.eye(len(shares))) * np.maximum(shares, _TINY)[:, None]
    in_rest = class_weights @ (mix / mix.sum(axis=0))
    weights = np.hstack([class_weights[:, shown], in_rest[:, shown]])  # (n, 2 k)
    count = term.residuals.shape[1]

    # The covariance of the class's, the rest's and the unlabeled rows' means, for each share.
    terms = [
        ResidualTerm(EVERY_ROW, slice(2 * count), np.tile(term.residuals, 2), term.hat, weights),
        *(replace(each, estimates=slice(2 * count, None)) for each in slope_terms),
    ]
    loadings = np.hstack([np.zeros((len(influence.loadings), 2 * count)), influence.loadings])
    cov = _jackknife(LinearInfluence(sample, terms, np.tile(influence.labeled, 3), loadings))

    ends = np.tile([scores.min(axis=0)[shown], scores.max(axis=0)[shown]], 2)  # (2, 2 k)
    errors_seen = cov.diagonal()[: 2 * count] / np.ptp(ends, axis=0) ** 2
    one_row = unseen_error(weights, sample.design, errors_seen)
    kept = 1 / (1 + 2 * one_row)
    means = np.repeat([1.0, 0.0], count)
    moved = kept * (means + one_row * ends.sum(axis=0))
    added = one_row * (means - moved) ** 2 + one_row**2 * np.sum((ends - moved) ** 2, axis=0)
    unlabeled = unconstrained[shown]
    added_unlabeled = np.sum((ends[:, :count] - unlabeled) ** 2, axis=0) / sample.unlabeled**2
    scale = np.concatenate([kept, np.ones(count)])
    cov = (cov + np.diag(np.concatenate([added, added_unlabeled]))) * np.outer(scale, scale)
    means = np.concatenate([moved, unlabeled])

    contrasts = np.array([[0, -1, 1], [1, -1, 0]])
    bounds = []
    for index in range(count):
        places = slice(index, None, count)
        numerator, denominator = (contrasts @ means[places]).tolist()
        (var_a, cov_ab), (_, var_b) = (contrasts @ cov[places, places] @ contrasts.T).tolist()
        bounds.append(FiellerBounds(numerator, denominator, var_a, cov_ab, var_b, 0.0, 1.0))
    return bounds
