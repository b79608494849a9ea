"""patsy builds the labeled design and statsmodels fits it, and `ols_results` is a formula fit."""

import pickle
from unittest import mock

import numpy as np
import pandas as pd
import patsy
import pytest
import statsmodels.api as sm
import statsmodels.formula.api as smf
from samples import close, split, table
from sklearn.linear_model import Ridge
from statsmodels.stats.anova import anova_lm

from ssinference import SSATE, SSOLS, DataError, SSMean
from ssinference.formula.matrix import Design

FORMULAS = [
    "y ~ x + z",
    "y ~ x * g + np.log(z)",
    "y ~ C(k, Sum) + center(x):g",
    "y ~ x + bs(z, 4, lower_bound=1, upper_bound=5)",
    "y ~ 0 + g + x",
]
every_formula = pytest.mark.parametrize("formula", FORMULAS)


def mean_prediction(formula, labeled, rows):
    """Return the estimator as a user of patsy and statsmodels would write it."""
    y, design = patsy.dmatrices(formula, labeled)
    (everyone,) = patsy.build_design_matrices([design.design_info], rows)
    return sm.OLS(y, design).fit().predict(everyone).mean()


@every_formula
def test_a_mean_is_that_of_the_plain_fits_predictions(formula, rows, tables):
    results = SSMean.from_formula(formula, *tables).fit()
    close(results.params, mean_prediction(formula, tables[0], rows))


@every_formula
def test_an_effect_is_the_difference_of_two_such_means(formula, rows, tables):
    control, treated = (mean_prediction(formula, arm, rows) for _, arm in tables[0].groupby("t"))
    close(SSATE.from_formula(formula, *tables, treatment="t").fit().params, treated - control)


@pytest.mark.filterwarnings("ignore:.*from the labeled rows:ssinference.DataWarning")
@every_formula
def test_coefficients_start_from_the_plain_fit(formula, tables):
    results = SSOLS.from_formula(formula, *tables, predicted={"y": "pred"}).fit()
    expected = sm.OLS(*patsy.dmatrices(formula, tables[0], return_type="dataframe")).fit()
    close(results.supervised.params, expected.params)


@every_formula
def test_our_evaluator_of_other_rows_equals_patsys_builder(formula, tables):
    labeled = SSMean.from_formula(formula, *tables)._labeled
    design = Design(labeled.working_model.terms, labeled.types, labeled.rows)
    rows = labeled.schema.convert(tables[1], "the others", 0)
    ours = np.empty((len(design.names), rows.size))
    design.fill(rows, ours, {})
    close(ours.T, design.matrix(rows))
    close(ours.T, pickle.loads(pickle.dumps(design)).matrix(rows))


@pytest.mark.parametrize(
    ("model", "options", "sizes"),
    [
        (SSMean, {}, lambda labeled: [len(labeled)]),
        (SSMean, {"by": "t"}, lambda labeled: labeled.t.value_counts()),
        (SSATE, {"treatment": "t"}, lambda labeled: labeled.t.value_counts()),
        (SSOLS, {"predicted": {"y": "pred"}}, lambda labeled: [len(labeled)]),
    ],
)
def test_patsy_and_ols_are_given_the_labeled_rows(model, options, sizes, tables):
    with (
        mock.patch("patsy.build_design_matrices", wraps=patsy.build_design_matrices) as build,
        mock.patch.object(sm.OLS, "fit", autospec=True, side_effect=sm.OLS.fit) as fit,
    ):
        model.from_formula("y ~ x + z", *tables, **options).fit()
    assert len(tables[0]) in {call.args[1].size for call in build.call_args_list}
    assert {call.args[0].nobs for call in fit.call_args_list} == set(sizes(tables[0]))


@every_formula
@pytest.mark.parametrize("weights", [None, "w"])
def test_ols_results_is_the_formula_fit(formula, weights, tables):
    labeled, others = tables
    ours = SSMean.from_formula(formula, *tables, weights=weights).fit().ols_results
    theirs = smf.wls(formula, labeled, weights=labeled[weights] if weights else 1.0).fit()
    for fit in ours, pickle.loads(pickle.dumps(ours)):
        pd.testing.assert_series_equal(fit.params, theirs.params)
        pd.testing.assert_series_equal(fit.predict(others), theirs.predict(others))
        close(*(each.get_prediction(others).summary_frame() for each in (fit, theirs)))
        close(*(each.wald_test_terms(scalar=True).table.statistic for each in (fit, theirs)))
        for kind in 2, 3:
            pd.testing.assert_frame_equal(anova_lm(fit, typ=kind), anova_lm(theirs, typ=kind))


@pytest.mark.parametrize("weights", [None, "w"])
def test_sequential_sums_of_squares_are_those_of_nested_fits(weights, tables):
    labeled = tables[0]
    ours = SSMean.from_formula("y ~ g + x", *tables, weights=weights).fit().ols_results
    formulas = "y ~ 1", "y ~ g", "y ~ g + x"
    weighting = labeled[weights] if weights else 1.0
    left = [smf.wls(formula, labeled, weights=weighting).fit().ssr for formula in formulas]
    close(anova_lm(ours).sum_sq[["g", "x", "Residual"]], [*-np.diff(left), left[-1]])


@pytest.mark.parametrize(
    ("formula", "options"),
    [
        ("y ~ x + I(2 * x) + g", {}),
        ("y ~ x + z", {"series": 3}),
        ("y ~ x + z", {"learner": Ridge()}),
        ("y ~ x + bs(z, 5)", {"penalty": "auto"}),
        ("y ~ 1", {}),
    ],
)
def test_its_predictions_are_ours(formula, options, tables):
    results = SSMean.from_formula(formula, *tables, **options).fit()
    close(results.ols_results.predict(tables[1]), results.predict(tables[1]))


def test_each_group_and_arm_has_its_own_formula_fit():
    labeled, others = split(table(2000), 600)
    labeled = labeled.query("k > 1 or g != 'a'")
    others = others.query("k > 1 or g != 'a'")
    fits = SSATE.from_formula("y ~ x + g", labeled, others, treatment="t", by="k").fit().ols_results
    for (k, arm), rows in labeled.groupby(["k", "t"]):
        theirs = smf.ols("y ~ x + g", rows).fit()
        pd.testing.assert_series_equal(fits[k, arm].params, theirs.params)
        close(fits[k, arm].predict(rows), theirs.fittedvalues)


@pytest.mark.filterwarnings("ignore:nan values", "ignore:Using dict")  # statsmodels' own
def test_it_predicts_from_a_design_a_mapping_and_a_table_with_gaps(tables):
    fit = SSMean.from_formula("y ~ x + g", *tables).fit().ols_results
    labeled = tables[0]
    np.testing.assert_allclose(fit.predict(fit.model.exog), fit.fittedvalues)
    close(fit.get_prediction(fit.model.exog).se_mean, fit.get_prediction(labeled).se_mean)
    close(fit.predict(fit.model.exog[0]), fit.fittedvalues[0])
    close(fit.predict(fit.model.data.orig_exog), fit.fittedvalues)
    close(fit.predict({"x": [labeled.x[0]], "g": [labeled.g[0]]}), fit.fittedvalues[0])
    gappy = labeled.assign(x=labeled.x.where(labeled.index != 1))
    close(fit.predict(gappy), fit.fittedvalues.where(labeled.index != 1))
    with pytest.raises((DataError, patsy.PatsyError), match="'x'"):
        fit.predict(labeled[["g"]])
