"""Checks on regression coefficients."""

from __future__ import annotations

from collections import Counter
from collections.abc import Iterator

import numpy as np
from scipy import stats

from ssinference.diagnostics import Checks, predictions
from ssinference.diagnostics.balance import Imbalance
from ssinference.diagnostics.intervals import is_scale
from ssinference.errors import DataError, listing
from ssinference.estimators.fit import BatchFit, Fit
from ssinference.estimators.regression.coefficients import Coefficients, by_group, estimators
from ssinference.estimators.regression.instruments import many_instruments_bias
from ssinference.estimators.regression.predict_then_debias import three_fits
from ssinference.formula.factors import NumericFactor
from ssinference.formula.terms import columns_of
from ssinference.inference.balance import Balance, level_balance

_UNLIKE = 20  # times the labeled rows' information, in some direction
_WEAK_INSTRUMENTS = 10  # a first-stage F
_NOTABLE_BIAS = 0.5  # standard errors, at which a 95% interval covers 92%
_LABELS_PER_SQUARED_SKEWNESS = 50
_SPREAD_CORRELATION = 0.15


def _groups(fit: Fit) -> Iterator[tuple[BatchFit, Coefficients]]:
    return zip(fit.batches, estimators(fit), strict=True)


def require_other_rows_complete(fit: Fit) -> None:
    """Refuse a proxy, or a response without one, that no unlabeled row has."""
    tally = fit.dropped_rows.tally
    rows = fit.other_rows + tally["incomplete",]

    def is_on_no_row(name: str) -> bool:
        return 0 < rows <= tally["gaps", name] + tally["filled", name]

    for name in fit.specification.proxies.values():
        if is_on_no_row(name):
            raise DataError(f"The prediction {name!r} is missing on every row without a label.")
    for name in fit.specification.everywhere:
        if is_on_no_row(name):
            raise DataError(
                f"The response's column {name!r} is missing on every row without a label. If it is "
                "gold standard too, give it a prediction in predicted=, or give terms that predict "
                "it as auxiliary=."
            )


def _dropped(estimator: Coefficients, references: bool) -> list[int]:
    """List the aliased columns that are, or that are not, those of reference levels."""
    columns = estimator.columns
    aliased = np.setdiff1d(columns.regressors, estimator.theta.equation.basis.kept).tolist()
    return [column for column in aliased if (column in columns.references) == references]


def aliased_coefficients(fit: Fit) -> Iterator[str]:
    """Report columns of the model that get no coefficient."""
    for estimator in estimators(fit):
        columns = estimator.columns
        dropped = _dropped(estimator, references=False)
        if not dropped:
            continue
        absorb = estimator.regression.absorb
        within = f" within the levels of {listing(absorb)}," if absorb else ""
        kept_terms = {columns.terms[column] for column in estimator.theta.equation.basis.kept}
        moved = ""
        if any(columns.terms[column] in kept_terms for column in dropped):
            moved = " The rest of its term may thus have another reference than the formula's."
        yield (
            f"On the labeled rows{estimator.group.place}, "
            f"{listing(columns.names[column] for column in dropped)} is constant{within} or "
            "repeats other columns. It has no coefficient, and the others are those of the model "
            f"without it.{moved}"
        )


def reference_columns(fit: Fit) -> Iterator[str]:
    """Report an interaction whose reference level was left out, as in an event study."""
    for estimator in estimators(fit):
        names = [estimator.columns.names[column] for column in _dropped(estimator, references=True)]
        if names:
            yield (
                f"{listing(names)} is the reference{estimator.group.place}, from which its term's "
                "coefficients are measured, as other terms or fixed effects account for their sum."
            )


def single_level(fit: Fit) -> Iterator[str]:
    """Report factors whose one level leaves nothing to compare."""
    designs = estimators(fit)[0].columns.designs
    names = dict.fromkeys(name for design in designs for name in design.single_level_factors)
    if names:
        yield (
            f"{listing(names)} has only one level on the labeled rows, so no coefficient "
            "compares its levels. Take it out of the formula, or label rows at other levels."
        )


def dominant_unlabeled_rows(fit: Fit) -> Iterator[str]:
    """Report unlabeled rows whose regressors lie far beyond the labeled ones."""
    if fit.labels_only:
        return
    for group, estimator in _groups(fit):
        if estimator.spread_ratio(group.sample) > _UNLIKE:
            yield (
                f"Some unlabeled rows{group.labeled.place} have covariates far beyond the labeled "
                "ones and would dominate the population's fit, so this interval cannot be "
                "trusted. Check them for errors, or label some of them."
            )


def learned_scale(fit: Fit) -> Iterator[str]:
    """Report regressors that are centred or scaled by the labeled rows."""
    learned = [term.code for term in fit.specification.regressors if term.learns_scale]
    if learned:
        yield (
            f"{listing(learned)} takes its centre or scale from the labeled rows, and the "
            "intervals treat those as fixed. Coefficients that depend on them are not the "
            "population's: use fixed numbers, as in I((x - 40) / 10)."
        )


def learned_knots(fit: Fit) -> Iterator[str]:
    """Report splines and polynomials whose columns the labeled rows choose."""
    regressors = estimators(fit)[0].regression.terms.regressors
    learned = [factor.code for factor in regressors.expressions if factor.learns_knots]
    if learned:
        yield (
            f"{listing(learned)} takes its knots, bounds or polynomials from the labeled rows, "
            "so its coefficients, and the intercept, mean something else in each sample and "
            "their intervals do not hold. To report them, fix the columns, as in bs(x, "
            "knots=[0], lower_bound=-5, upper_bound=5) or x + I(x**2)."
        )


def weak_instruments(fit: Fit) -> Iterator[str]:
    """Report a first stage that is weak where it is fitted, with the truth or the proxies."""
    for group, estimator in _groups(fit):
        fits = {"": estimator.theta}
        rows, advice = "the labeled rows", "Label more rows, or use stronger instruments"
        if estimator.regression.known_first_stage and not fit.labels_only:
            rows, advice = "all rows", "Use stronger instruments"
        if estimator.regression.gold_regressors and not fit.labels_only:
            fits[", with the predictions"] = estimator.models[0].fit
        for which, labeled_fit in fits.items():
            strengths = estimator.first_stage_f(labeled_fit, group, fit.arguments.cov_type)
            weak = {name: f for name, f in strengths.items() if f < _WEAK_INSTRUMENTS}
            if weak:
                yield (
                    f"The instruments are weak for {listing(weak)}: the first-stage F on "
                    f"{rows}{group.labeled.place}{which} is {min(weak.values()):.1f}, below "
                    f"{_WEAK_INSTRUMENTS}. The estimates may be biased and their intervals may not "
                    f"hold. {advice}."
                )
                break


def many_instruments(fit: Fit) -> Iterator[str]:
    """Report coefficients that spare instruments bias by a good part of their standard error."""
    if estimators(fit)[0].form.instruments is None:
        return
    errors = [bse for _, bse in by_group(fit, fit.inference.estimates.bse)]
    for (group, estimator), bse in zip(_groups(fit), errors, strict=True):
        sample = group.sample
        fits = three_fits(group.estimates)
        if fits and not fit.labels_only:
            # gamma_lab has such a bias too, which is subtracted, and gamma_all has n / N of it.
            of_gamma = many_instruments_bias(fits.gamma, sample.design)
            unlabeled_share = 1 - sample.design.nobs / sample.size
            bias = many_instruments_bias(fits.theta, sample.design)
            bias -= fits.tuning.omega * unlabeled_share * of_gamma
        else:
            bias = many_instruments_bias(estimator.theta, sample.design)
        ratio = np.abs(bias) / np.where(bse > 0, bse, np.inf)
        if ratio.max() > _NOTABLE_BIAS:
            names = np.array(estimator.names)[ratio > _NOTABLE_BIAS]
            yield (
                f"There are many instruments for the labeled rows{group.labeled.place}, which "
                f"pulls {listing(names)} towards least squares by about {ratio.max():.1f} standard "
                "errors, so the interval may not hold. Use fewer instruments, combine them into "
                "one that other rows have fitted, or label more rows."
            )


def predictions_on_other_scales(fit: Fit) -> Iterator[str]:
    """Report predictions that are not in the units of their variables."""
    return predictions.other_scales(fit, fit.specification.proxies.items())


def unbalanced_levels(fit: Fit) -> Iterator[str]:
    """Report absorbed factors at whose levels rows were not labeled at the declared rates."""
    for index, name in enumerate(estimators(fit)[0].regression.absorb):
        tests = []
        for group, estimator in _groups(fit):
            assert estimator.effects is not None
            ranks, weights = estimator.effects.by_level(index, estimator.group.rows)
            tests.append(level_balance(ranks, weights / weights.sum(), group.sample.design))
        advice = (
            "Its levels were labeled at different rates. Label rows at any that have none, and "
            f'pass label_strata="{name}", or the probabilities as label_prob=.'
        )
        yield from Imbalance(Balance.added(tests), repr(name), advice).warnings()


def levels_of_the_judge(fit: Fit) -> Iterator[str]:
    """Report a proxy's levels that people never gave."""
    columns = estimators(fit)[0].proxy_columns
    for name, levels in columns.levels_of_their_own(fit.labeled.rows).items():
        yield (
            f"The prediction {columns.proxies[name]!r} has the level {listing(levels)}, which "
            f"{name!r} never has. The intervals hold, but if it means one of the true levels, "
            "recoding it would shorten them."
        )


def smoothed_proxy(fit: Fit) -> Iterator[str]:
    """Report proxies that had no fit of their own on the labeled rows."""
    for estimator in estimators(fit):
        if estimator.response.smoothed and not fit.labels_only:
            yield (
                f"With the predictions in it, the model has no fit on the labeled rows"
                f"{estimator.group.place}, as when a judge flags no row of some level. So the "
                "predicted response was drawn towards the labels' fitted means. The intervals hold."
            )


def long_tailed_regression(fit: Fit) -> Iterator[str]:
    """Report least squares on a skewed response whose spread grows with its mean."""
    if estimators(fit)[0].regression.family is not None:
        return
    for estimator in estimators(fit):
        response = estimator.group.responses[:, 0]
        residuals = estimator.theta.residuals[:, 0]
        fitted = response - residuals
        size = len(response)
        if is_scale(response) or min(residuals.std(), fitted.std()) <= 1e-7 * response.std():
            continue
        skewness = stats.skew(residuals)
        beyond_chance = 2.6 * np.sqrt(6 / size)
        beyond_the_labels = np.sqrt(size / _LABELS_PER_SQUARED_SKEWNESS)
        skewed = abs(skewness) > max(1, beyond_chance, beyond_the_labels)
        growth = np.sign(skewness) * np.corrcoef(np.abs(residuals), fitted)[0, 1]
        if skewed and growth > _SPREAD_CORRELATION:
            yield (
                f"The residuals{estimator.group.place} have a long tail (skewness {skewness:.1f}) "
                "and a spread that grows with the fitted values. The slopes then depend on rare "
                f"rows that {size:,} labels may have missed, so any interval may be too short. "
                'Label more rows, model the logarithm, or use SSGLM with family="poisson".'
            )
            return


def variables_in_several_columns(fit: Fit) -> Iterator[str]:
    """Report, for `get_margeff`, the variables whose effect no single column has."""
    estimator = estimators(fit)[0]
    terms = estimator.regression.terms.regressors.terms
    uses = Counter(name for term in terms for name in columns_of(term))
    for factor in estimator.columns.design.factors:
        if isinstance(factor, NumericFactor) and factor.width > 1:  # such as a spline
            uses.update(factor.evaluator.expression.columns)
    if shared := [name for name, count in uses.items() if count > 1]:
        yield (
            f"{listing(shared)} is in several terms or columns. As in statsmodels, each column's "
            "effect holds the others fixed, so none is the whole effect of that variable. For "
            "that, use get_margeff(by_variable=True)."
        )


def steps(names: list[str]) -> Iterator[str]:
    """Report, for `get_margeff`, the numbers at some value of which a term jumps."""
    if names:
        yield (
            f"{listing(dict.fromkeys(names))} also enters through a step, which has no derivative, "
            "so its effect leaves that out. To get the step's own effect, put it in a column."
        )


CHECKS = Checks(
    refusals=(require_other_rows_complete,),
    warnings=(
        aliased_coefficients,
        single_level,
        dominant_unlabeled_rows,
        learned_scale,
        learned_knots,
        weak_instruments,
        many_instruments,
        predictions_on_other_scales,
        unbalanced_levels,
        long_tailed_regression,
    ),
    notes=(
        reference_columns,
        levels_of_the_judge,
        smoothed_proxy,
        predictions.faultless_prediction,
    ),
)
