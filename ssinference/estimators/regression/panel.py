"""Least squares on unit means, or within absorbed levels, of columns that a machine predicts.

A unit is a combination of the columns of `collapse`, or else a row. With every row labeled, the
cross-products of the regressors and the response would be Z'HZ, where H averages rows within units
and takes out the absorbed levels. Write Z = F + E. In each gold-standard column, F is a calibrated
prediction: the fit, on the labeled rows, to all features, their unit means, and those less their
levels' effects. That fit makes the labeled rows' estimate of F'HE zero, so

    Z'HZ is estimated by F'HF + E'HE

The first term is known from sums by unit, and `pairs` estimates the second. This is the method of
moments for errors in variables, with the errors' covariances taken from the labels.
"""

from __future__ import annotations

import copy
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import cast

import numpy as np
import pandas as pd

from ssinference.arrays import Array
from ssinference.arrays.grouping import Grouping, is_nested, numbered, ratio, sums_by_code
from ssinference.arrays.moments import Moments
from ssinference.data.labeled import Batch
from ssinference.data.ranges import count_steps
from ssinference.data.sample import TwoPhaseSample
from ssinference.design.sampling_design import InfluenceTerms, SamplingDesign
from ssinference.errors import DataError, counted
from ssinference.estimators.fit import Fit
from ssinference.estimators.regression.arguments import Regression
from ssinference.estimators.regression.coefficients import Coefficients
from ssinference.estimators.regression.columns import ProxyColumns, group_error, term_name
from ssinference.estimators.regression.fixed_effects import FixedEffects, levels_in
from ssinference.estimators.regression.labeled_fit import (
    LabeledFit,
    fit_equation,
    independent_basis,
)
from ssinference.estimators.regression.pairs import (
    PairClass,
    PanelUnits,
    labeled_pairs,
    pair_classes,
)
from ssinference.fitting.equations import Observations
from ssinference.fitting.hat import Hat
from ssinference.fitting.least_squares import fit_linear
from ssinference.fitting.newton import FitFailure
from ssinference.fitting.working_regression import EVERY_ROW
from ssinference.formula.terms import columns_of
from ssinference.inference.estimate import (
    UNADJUSTED,
    Estimate,
    LabelSummary,
    ModelVariance,
)
from ssinference.io.rows import Rows
from ssinference.variance.cov_types import COV_TYPES, CovType
from ssinference.variance.influence import EVERY_ESTIMATE, Influence, ResidualTerm

_ABSORBED = 1e-7  # of a column's size is all that the fixed effects leave


@dataclass(frozen=True)
class UnitKeys:
    """Keys rows by their unit, and by the columns that a unit must have one value of. It pickles.

    Keys are named as `_key` says, so that no column's name can meet one of the design's.
    """

    collapse: tuple[str, ...]
    constant: tuple[str, ...]
    weights: str | None

    def __call__(self, rows: Rows) -> Rows:
        coded = {name: levels_in(rows, name) for name in (*self.collapse, *self.constant)}
        if self.collapse and self.weights:
            coded[self.weights] = pd.factorize(rows.weights)
        cells = {_key(name): codes for name, (codes, _) in coded.items()}
        ids = {_key(name): np.asarray(values) for name, (_, values) in coded.items()}
        if not self.collapse:  # a new object tells these rows from those of any other block
            cells |= {"row": np.arange(rows.size), "block": np.zeros(rows.size, np.intp)}
            ids["block"] = np.array([object()])
        return replace(rows, cells=rows.cells | cells, ids=rows.ids | ids)


def _key(column: str) -> str:
    return f"column {column}"


@dataclass(frozen=True)
class Errors:
    """The errors of the calibrated predictions, in the g gold-standard columns.

    Attributes
    ----------
    values, hat : (n, g)
        The errors on the labeled rows, and the hat matrix of the calibration that left them.
    columns : (g,)
        Their places among the k regressors and then the response.
    steps : (g,)
        The least step between a discrete column's values, or 0.
    """

    values: Array
    hat: Hat
    columns: Array
    steps: Array
    classes: Sequence[PairClass] = ()

    def product_variances(self, slopes: Array) -> Array:
        """Return what a pair's products (g,) with e'c vary by, if its rows' errors are unrelated.

        That is a floor for the pairs' variance, since a few pairs seldom have two large errors.
        """
        scaled = self.values * self.hat.root[:, None]
        cov = scaled.T @ scaled
        return np.asarray(cov.diagonal() * (slopes @ cov @ slopes) + (cov @ slopes) ** 2)

    def cross_products(self, width: int) -> Array:
        """Return the estimate of E'HE, (k + 1, k + 1)."""
        products = np.zeros((width, width))
        block = np.ix_(self.columns, self.columns)
        for each in self.classes:
            products[block] += each.weights.sum() * each.mean(self.values)
        return products


@dataclass(frozen=True)
class PanelInfluence:
    """The influence function of the k coefficients.

    With x a unit's regressors in F and r its residual, the terms are

        unit:         bread (v x r + its share of E'HE c)
        labeled row:  bread (v a (x e'c + e r) + its pairs' deviations from their classes' means)

    where c is (-coefficients, 1), v the unit's weight, and a the row's `share` in `PanelUnits`.

    Attributes
    ----------
    cells : (U,), optional
        Each unit's cell in the design.
    weights, residuals, hat : (U, k), (U, 1)
        Each unit's v x' bread, its r, and the hat matrix of the fit to F.
    bread, slopes : (g, k), (g,)
        The gold-standard columns' rows of the bread, and their elements of c.
    """

    sample: TwoPhaseSample
    units: PanelUnits
    cells: Array | None
    effects: FixedEffects | None
    weights: Array
    residuals: Array
    hat: Hat
    errors: Errors
    bread: Array
    slopes: Array

    def unit_residuals(self, design: SamplingDesign, cov_type: CovType) -> Array:
        """Return r (U, 1), as the covariance type adjusts it for leverage."""
        weights = self.units.weights
        of_units = SamplingDesign(weights, weights, design.cells, self.cells)
        if not cov_type.clustered:
            of_units = of_units.of_single_rows()
        clusters = of_units.clusters
        if clusters is not None and np.bincount(clusters).max() == 1:
            clusters = None
        residuals = self.residuals
        hat = self.hat
        if self.effects is not None:
            hat = self.effects.hat(hat, self.units.levels, of_units)
            if clusters is not None:  # a cluster's block of the hat matrix lacks the effects
                leverage = self.effects.crossing_leverage(self.units.levels, of_units)
                residuals = residuals * cov_type.inflation(leverage)[:, None]
        return cov_type.adjust(residuals, hat, clusters).values

    def linear_terms(self, errors: Array) -> Array:
        """Return the labeled rows' terms (n, k) that are linear in these errors (n, g)."""
        unit = self.units.of_labeled
        residuals = self.residuals[unit] * self.units.weights[unit, None]
        terms = self.weights[unit] * (errors @ self.slopes)[:, None]
        return np.asarray((terms + residuals * (errors @ self.bread)) * self.units.shares[:, None])

    def g_weights(self) -> Array:
        """Return the labeled rows' g-weights (n, k). Those of one unit count as one row."""
        unit = self.units.of_labeled
        shares = np.bincount(unit, self.units.shares)[unit] / np.sqrt(np.bincount(unit)[unit])
        return np.asarray(self.weights[unit] * shares[:, None])

    def residual_terms(self) -> list[ResidualTerm]:
        """Return the fit whose residuals decide CR2's degrees of freedom. A naive fit has none."""
        errors = self.errors
        if len(errors.columns):
            residuals = errors.values[:, :1]
            return [
                ResidualTerm(EVERY_ROW, EVERY_ESTIMATE, residuals, errors.hat, self.g_weights())
            ]
        if self.sample.unlabeled.any():
            return []
        _, examples = numbered(self.units.of_labeled)
        return [ResidualTerm(examples, EVERY_ESTIMATE, self.residuals, self.hat, self.weights)]

    def terms(self, design: SamplingDesign, cov_type: CovType) -> tuple[InfluenceTerms, Array]:
        """Return the terms of the labeled rows, and those of the units (U, k)."""
        errors = self.errors
        of_units = self.weights * self.unit_residuals(design, cov_type)
        of_rows = self.linear_terms(cov_type.adjust(errors.values, errors.hat, design.clusters)[0])
        drawn = np.arange(design.nobs) if design.clusters is None else design.clusters
        shortfall = np.zeros(len(self.slopes))
        for each in errors.classes:
            deviations, shares = each.terms(errors.values, self.slopes)
            # A pair that spans two clusters is lost with either of them.
            times = 1 if is_nested(each.sets, drawn) else 2
            leverage = times * np.bincount(drawn, each.labeled_weights) / each.labeled_weights.sum()
            deviations *= times * cov_type.inflation(leverage)[drawn, None]
            of_rows = of_rows + deviations @ self.bread
            of_units = of_units + shares @ self.bread
            seen = np.sum(sums_by_code(drawn, deviations, len(leverage)) ** 2, axis=0)
            shortfall += np.maximum(each.squares * errors.product_variances(self.slopes) - seen, 0)
        unseen = np.sqrt(shortfall)[:, None] * self.bread
        terms = InfluenceTerms.of_labels(of_rows)
        return replace(terms, unseen_rows=np.zeros(len(unseen), int), unseen=unseen), of_units

    def __call__(self, design: SamplingDesign, cov_type: CovType) -> Influence:
        phase_two, of_units = self.terms(design, cov_type)
        if design.cluster_dimensions:
            assert self.cells is not None
            total = replace(phase_two, cells=self.cells, cell_sums=of_units)
            return Influence(total, phase_two, self.residual_terms())
        # Without clusters each unit is one row.
        total = replace(phase_two, labeled=phase_two.labeled + of_units[self.units.of_labeled])
        others = np.delete(of_units, self.units.of_labeled, axis=0)
        factors = np.ones(len(others))
        if self.cells is not None and design.cells is not None:
            cells = np.delete(self.cells, self.units.of_labeled)
            total = replace(total, cells=cells, cell_sums=others)
            if design.stratified:
                factors = design.stratum_factors()[design.cells.cell_strata[cells]]
        return Influence(replace(total, products=(others.T * factors) @ others), phase_two)


class PanelCoefficients(Coefficients):
    """The coefficients of the regression on unit means, or within levels, in one group.

    After `estimate`, `theta` is the fit to F, which has a row for each unit.

    Attributes
    ----------
    units, labeled_pairs
        The units, and the number of pairs of labeled rows that share one.
    too_few_pairs
        The classes of pairs that were left out, as `pair_classes` counts them.
    """

    def __init__(self, group: Batch, regression: Regression, columns: ProxyColumns) -> None:
        super().__init__(group, regression, columns)
        constant = (*regression.absorb, *(regression.multipliers if regression.collapse else ()))
        self._keys = UnitKeys(regression.collapse, constant, group.options.weights)
        self.features = replace(self.inputs, keyed=self._keys)
        self.too_few_pairs: dict[int | None, int] = {}

    def finished(self, sample: TwoPhaseSample) -> PanelCoefficients:
        """Return a copy for one fit, which `estimate` fills in."""
        return copy.copy(self)

    def labels_only(self, sample: TwoPhaseSample) -> Estimate | None:  # type: ignore[override]
        """Return the estimates if every row is labeled. Otherwise the labels alone give none."""
        return None if sample.unlabeled.any() else self._estimate

    def estimate(self, sample: TwoPhaseSample) -> Estimate:
        """Estimate the coefficients from the sums by unit."""
        truth = np.vstack([self.true_values, self.group.responses.T]).T
        labeled_only = not sample.unlabeled.any()
        shift = truth.mean(axis=0) if labeled_only else sample.shift[0]
        rows = truth - shift if labeled_only else sample.features
        sums = self._sum_by_unit(sample, rows)
        means = sums.total[:, 1:] / sums.total[:, :1]
        fitted = self._absorb_levels(sums, means) if self.regression.absorb else means + shift
        width = self.columns.width
        self._choose_columns(fitted[:, :width])

        no_columns = np.empty(0, int)
        exact = Errors(truth[:, :0], self.theta.hat, no_columns, no_columns)
        naive = None
        if labeled_only:
            variables, errors = fitted, exact
        else:
            variables, errors = self._calibrated(truth, rows, means, fitted, shift)
            if self.regression.predicted:
                naive = self._naive(sample, sums, fitted[:, : width + 1], exact)
        self._estimate = replace(self._solved(sample, sums, variables, errors), naive=naive)
        return self._estimate

    def _sum_by_unit(self, sample: TwoPhaseSample, values: Array) -> Moments:
        """Add the labeled rows' `values` (n, p) to the other rows' sums, and find the units."""
        rows = self._keys(replace(self.group.rows, cells={}, ids={}))
        design = sample.design
        keys = rows.cells if design.cell_codes is None else rows.cells | {"cell": design.cell_codes}
        sets = replace(Moments.of_rows(keys, values, rows.weights), ids=rows.ids)
        if sample.totals is not None:
            sets = Moments.joined([sets, replace(sample.totals, squares=None)])
        names = [*map(_key, self.regression.collapse)] or ["block", "row"]
        codes, examples = numbered(*(sets.keys[name] for name in names))
        self._require_constant(sets, examples[codes], design)
        sums = replace(sets, keys={"unit": codes}).by_code("unit", len(examples))
        keys = {name: key[examples] for name, key in sets.keys.items()}

        unit = codes[: rows.size]
        weights = sums.total[:, 0] / sums.count
        inverse_probabilities = self.group.weights / weights[unit]
        inverse_probabilities *= sums.count.sum() / inverse_probabilities.sum()
        levels = [keys[_key(name)] for name in self.regression.absorb]
        shares = inverse_probabilities / sums.count[unit]
        self.units = PanelUnits(sums.count, weights, levels, unit, shares)
        self.labeled_pairs = labeled_pairs(self.units)
        return replace(sums, keys=keys, ids=sets.ids)

    def _require_constant(self, sets: Moments, examples: Array, design: SamplingDesign) -> None:
        """Refuse what varies within a unit, given for each set an example of its unit."""
        regression = self.regression
        reasons = dict.fromkeys(self._keys.constant, "multiplies a gold-standard column")
        reasons |= dict.fromkeys(regression.absorb, "is in absorb=")
        if self._keys.weights:
            reasons[self._keys.weights] = "has the weights"
        found = [
            (f"Column {name!r} {reason}, but", sets.key(_key(name)))
            for name, reason in reasons.items()
        ]
        of_design = "A column of cov_kwds"
        if design.periods is not None:
            of_design = 'The "time" of cov_kwds, which is the rows\' order if it is left out,'
        if design.cells is not None:
            for codes in (*design.cells.clusterings, design.cells.cell_strata):
                found.append((of_design, codes[sets.keys["cell"]]))
        for subject, codes in found:
            varies = np.flatnonzero(codes != codes[examples])
            if len(varies):
                keys = map(_key, regression.collapse)
                unit = [str(sets.ids[key][sets.keys[key][varies[0]]]) for key in keys]
                raise DataError(
                    f"{subject} varies within the unit "
                    f"{', '.join(value.removesuffix('.0') for value in unit)}. With collapse= it "
                    "needs one value in each unit: give the rows their unit's, or use finer units."
                )

    def _absorb_levels(self, sums: Moments, means: Array) -> Array:
        """Find the fixed effects on the units' means (U, p), and return what they leave."""
        units = self.units
        factors = self.regression.absorb
        levels = dict(zip(factors, units.levels, strict=True))
        ids = {name: sums.ids[_key(name)] for name in factors}
        cells = replace(Moments.of_rows(levels, means, units.weights), ids=ids)
        self.effects = FixedEffects(factors, cells.merged(), np.zeros(means.shape[1]))
        self.effects.row_weights = [np.bincount(codes, sums.total[:, 0]) for codes in units.levels]
        within = self.effects.demeaned(means.T, units.levels).T
        varies = np.linalg.norm(within, axis=0) > _ABSORBED * np.linalg.norm(means, axis=0)
        return np.asarray(within * varies)

    def _choose_columns(self, design: Array) -> None:
        """Keep the columns that the labeled rows and the units' design (U, p) both tell apart."""
        regression = self.regression
        kept = self.theta.equation.basis.kept
        form = replace(self.form, regressors=kept)
        if regression.absorb:
            form = replace(form, regressors=kept[design[:, kept].any(axis=0)], intercept=False)
            if not len(form.regressors):
                raise self._absorbed_refusal()
        if len(design) <= len(form.regressors) + form.intercept:
            raise group_error(
                f"There are no residual degrees of freedom: {counted(len(design), 'unit')}",
                self.group.place,
                f" for {len(form.regressors) + form.intercept} design columns. Use finer units.",
            )
        data = Observations(design.T, design[:, 0])
        weights = self.units.weights
        basis = independent_basis(data, form.regressors, form.intercept, weights, form.references)
        self.form = replace(form, regressors=basis.kept)

    def _calibrated(
        self, truth: Array, rows: Array, means: Array, fitted: Array, shift: Array
    ) -> tuple[Array, Errors]:
        """Return F for the units, within any levels, and its errors on the labeled rows.

        `truth` is (n, k + 1). `rows` (n, p) and `means` (U, p) have the features less `shift`, and
        `fitted` the units' features as the regression takes them.
        """
        units = self.units
        unit = units.of_labeled
        kept = [*self.form.regressors, self.columns.width]
        gold = self._gold_columns()
        places = np.flatnonzero(gold[kept])
        columns = np.array(kept)[places]
        parts = [rows, means[unit], fitted[unit]] if self.effects else [rows, means[unit]]
        by = Grouping.single(units.weights[unit] * units.shares)
        sizes = np.tile(np.abs(shift), len(parts))
        calibration = fit_linear(truth[:, columns], np.hstack(parts), by, size=sizes)
        labeled_units = len(np.unique(unit))
        if labeled_units <= calibration.rank[0]:
            raise self._too_few_labels(f"they lie in only {counted(labeled_units, 'unit')}")

        # A unit's mean of each part is its mean of the features, or that less the levels' effects.
        (slopes,) = calibration.slopes
        together = slopes.reshape(len(parts), len(shift), -1).sum(axis=0)
        variables = np.zeros((len(means), len(gold)))
        variables[:, ~gold] = fitted[:, np.flatnonzero(~gold)]
        if self.effects:
            variables[:, columns] = fitted @ together
        else:
            constant = by.weighted_mean(truth[:, columns]) - calibration.columns.means @ slopes
            variables[:, columns] = constant + means @ together
        classes, too_few = pair_classes(units, calibration.residuals)
        if self.regression.gold_regressors:  # a response's pairs move no coefficient
            self.too_few_pairs = too_few
        labels = truth[:, columns]
        spans = np.maximum(np.ptp(labels, axis=0), by.is_binary(labels))
        (steps,) = ratio(spans, count_steps(labels, by))
        places += self.form.intercept
        return variables, Errors(calibration.residuals, calibration.hat, places, steps, classes)

    def _gold_columns(self) -> Array:
        """Mark the design's columns, and then the response, that only labeled rows have."""
        regression = self.regression
        gold = set(regression.proxies)
        terms = regression.terms.regressors.terms
        names = {term_name(term) for term in terms if gold.intersection(columns_of(term))}
        marks = [term in names for term in self.columns.terms]
        return np.array([*marks, regression.response_is_gold])

    def _too_few_labels(self, cause: str) -> DataError:
        return group_error(
            "There are too few labels",
            self.group.place,
            f" to correct for the machine's errors: {cause}. Label more rows, or use fewer terms.",
        )

    def _solved(
        self, sample: TwoPhaseSample, sums: Moments, variables: Array, errors: Errors
    ) -> Estimate:
        """Solve the normal equations, given F (U, columns and then the response) and its errors.

        With A the inverse of F'HF and D = E'HE, both for the regressors, the bread is
        (I + A D)^-1 A. So the fit to F keeps its digits, and is only corrected.
        """
        units = self.units
        data = Observations(variables[:, :-1].T, variables[:, -1])
        self.theta = fit = self._fit_units(data)
        self.names = self.form.labels(fit.equation.basis)
        count = len(self.names)
        products = errors.cross_products(count + 1)
        inverse = (fit.weights.T / units.weights) @ fit.weights
        inflation = np.eye(count) + inverse @ products[:count, :count]
        if np.linalg.eigvals(inflation).real.min() <= 0:
            raise self._too_few_labels("the estimated cross-products are not positive definite")
        deflation = np.linalg.inv(inflation)
        bread = deflation @ inverse
        start = fit.equation.coefficients
        params = start + bread @ products[:count] @ np.append(-start, 1)
        self._products = products

        influence = PanelInfluence(
            sample,
            units,
            sums.keys.get("cell"),
            self.effects,
            fit.weights @ deflation.T,
            self.residuals(params)[:, None],
            fit.hat,
            errors,
            np.vstack([bread.T, np.zeros(count)])[errors.columns],
            np.append(-params, 1)[errors.columns],
        )
        return Estimate(
            self.names,
            params,
            influence,
            _model_variance(influence),
            _label_summary(influence),
            adjustments=[UNADJUSTED] * count,
        )

    def _naive(
        self, sample: TwoPhaseSample, sums: Moments, variables: Array, exact: Errors
    ) -> Estimate:
        """Return the fit to the machine's own means, in which every unit and no label counts."""
        naive = self._solved(sample.with_every_unit(), sums, variables, exact)
        unused = np.zeros_like(naive.labels.weights)
        return replace(naive, labels=replace(naive.labels, weights=unused))

    def _fit_units(self, data: Observations) -> LabeledFit:
        try:
            fit = fit_equation(self.form, data, self.units.weights)
        except FitFailure as failure:
            raise self._too_few_labels("the calibrated predictions are collinear") from failure
        if len(fit.equation.basis.kept) < len(self.form.regressors):
            raise self._too_few_labels("the calibrated predictions are collinear")
        return fit

    def spread_ratio(self, sample: TwoPhaseSample) -> float:
        """Return how many times as much the predictions vary on all rows as on the labeled ones."""
        gold = self._gold_columns()[: len(self.proxy_columns.names)]
        variances = sample.second_moment(sample.centred(np.eye(sample.width)))[0].diagonal()
        labeled = sample.groups.weighted_mean(sample.features**2)[0]
        return float(ratio(variances, labeled)[np.flatnonzero(gold)].max(initial=0))

    def sums_of_squares(self, coefficients: Array) -> tuple[float, float, int]:
        """Estimate the residual and the total sum of squares over all units."""
        weights = self.units.weights
        response = self.theta.data.response
        level = np.average(response, weights=weights) if self.has_constant else 0
        slopes = np.append(-coefficients, 1)
        error = weights @ self.residuals(coefficients) ** 2 + slopes @ self._products @ slopes
        total = weights @ (response - level) ** 2 + self._products[-1, -1]
        return max(error, 0), max(total, 0), len(weights)


def panels(fit: Fit) -> list[PanelCoefficients]:
    """Return each group's estimator in a fit of this kind."""
    return [cast(PanelCoefficients, group.estimator) for group in fit.batches]


def _model_variance(influence: PanelInfluence) -> ModelVariance:
    """Return what "nonrobust" means for a model that need not be true: HC1 over the units."""
    design = influence.sample.design.of_single_rows()
    terms, of_units = influence.terms(design, COV_TYPES["HC1"])
    of_labels = sums_by_code(influence.units.of_labeled, terms.labeled, len(of_units))
    total = of_labels + of_units
    unseen = terms.unseen.T @ terms.unseen
    return ModelVariance(of_labels.T @ of_labels + unseen, total.T @ total + unseen)


def _label_summary(influence: PanelInfluence) -> LabelSummary:
    units = influence.units
    size = len(units.of_labeled)
    count = influence.weights.shape[1]
    effects = np.zeros((size, count))
    for step in np.diag(influence.errors.steps):
        effects = np.maximum(effects, np.abs(influence.linear_terms(np.tile(step, (size, 1)))))
    hat = influence.hat
    if influence.effects is not None:
        hat = influence.effects.hat(hat, units.levels, SamplingDesign(units.weights, units.weights))
    df_resid = hat.size - hat.rank
    if len(influence.errors.columns):
        df_resid = min(df_resid, size - count)
    return LabelSummary.of_one_arm(influence.sample, df_resid, influence.g_weights(), effects)
