import numpy as np
import patsy
import pytest
import statsmodels.api as sm
import statsmodels.formula.api as smf
from samples import LABELED, close, same, split, table

from ssinference import SSGLM, SSOLS, DataError, DataWarning, SSMean


@pytest.mark.parametrize("formula", ["y ~ x + C(g)", "y ~ x + z - 1"])
def test_coefficients_are_the_estimator_on_their_influence_functions(rows, tables, formula):
    results = SSOLS.from_formula(formula, *tables, auxiliary="pred + np.log(z)").fit()
    ols = smf.ols(formula, tables[0]).fit()
    working = smf.ols(formula + " + pred + np.log(z) + 1", tables[0]).fit()
    design = np.asarray(patsy.dmatrices(formula, rows)[1])
    lever = LABELED * design @ ols.normalized_cov_params.to_numpy()
    influence = lever[:LABELED] * ols.resid.to_numpy()[:, None]
    explained = (working.predict(rows) - ols.predict(rows)).to_numpy()
    control = (lever * explained[:, None])[:LABELED]
    slopes = [np.polyfit(c, psi, 1)[0] for c, psi in zip(control.T, influence.T, strict=True)]
    gap = np.linalg.lstsq(design, explained, rcond=None)[0]  # with the information of all rows
    close(results.params, ols.params + np.clip(slopes, 0, 1) * gap)
    assert list(results.params.index) == list(ols.params.index)
    close(results.predict(rows), working.predict(rows))


@pytest.mark.parametrize("kind", ["HC0", "HC1", "HC2", "HC3", "cluster"])
def test_supervised_is_statsmodels_ols(tables, kind):
    clustered = kind == "cluster"
    keywords = {"groups": tables[0].site} if clustered else None
    expected = smf.ols("y ~ x * g", tables[0]).fit(cov_type=kind, cov_kwds=keywords, use_t=True)
    for unlabeled in (tables[1], None):
        model = SSOLS.from_formula("y ~ x * g", tables[0], unlabeled, auxiliary="pred")
        results = model.fit(kind, {"groups": "site"} if clustered else None, use_t=True)
        results = results if unlabeled is None else results.supervised
        close(results.cov_params(), expected.cov_params())
        close(results.conf_int(), expected.conf_int())


def test_weighted_coefficients_are_wls(tables):
    results = SSOLS.from_formula("y ~ x", *tables, auxiliary="pred", weights="w").fit()
    same(results.supervised, smf.wls("y ~ x", tables[0], weights=tables[0].w).fit(cov_type="HC3"))


def test_an_intercept_alone_is_the_mean(tables):
    results = SSOLS.from_formula("y ~ 1", *tables, auxiliary="pred + bs(z, 4)").fit("nonrobust")
    same(results, SSMean.from_formula("y ~ pred + bs(z, 4)", *tables).fit())


@pytest.mark.parametrize("auxiliary", ["1", "x", "I(2 * x)"])
def test_auxiliary_terms_that_add_nothing_change_nothing(tables, auxiliary):
    results = SSOLS.from_formula("y ~ x", *tables, auxiliary=auxiliary).fit()
    same(results, results.supervised)


def test_a_perfect_prediction_recovers_the_whole_tables_fit():
    rows = table(20_000).assign(pred=lambda t: t.y)
    results = SSOLS.from_formula("y ~ x + z", *split(rows, 2000), auxiliary="pred").fit()
    whole = smf.ols("y ~ x + z", rows).fit(cov_type="HC3")
    close(results.bse, whole.bse, rtol=0.1)
    close(results.params, whole.params)


def test_coefficients_survive_a_covariate_near_1e9(rows):
    rows["x"] = (rows.x * 1024).round() / 1024
    near, far = (
        SSOLS.from_formula("y ~ x", *split(t), auxiliary="pred").fit()
        for t in (rows, rows.assign(x=rows.x + 1e9))
    )
    close(far.conf_int().loc["x"], near.conf_int().loc["x"], rtol=1e-6)


@pytest.mark.parametrize(
    ("response", "family"),
    [
        ("I(1.0 * (y > 3))", sm.families.Binomial()),
        ("I(1.0 * (y > 3))", sm.families.Binomial(sm.families.links.Probit())),
        ("I(np.round(np.abs(y)))", sm.families.Poisson()),
        ("I(np.round(np.abs(y)))", sm.families.NegativeBinomial(alpha=0.5)),
        ("I(np.exp(y / 3))", sm.families.Gamma(sm.families.links.Log())),
    ],
)
def test_glms_start_from_statsmodels_and_improve_on_it(tables, response, family):
    formula = f"{response} ~ z + t"
    results = SSGLM.from_formula(formula, *tables, auxiliary="pred", family=family).fit("HC0")
    expected = smf.glm(formula, tables[0], family=family).fit(cov_type="HC0", tol=1e-13)
    same(results.supervised, expected, rtol=1e-5)
    assert (results.relative_efficiency > 1.3).all()


def test_a_gaussian_glm_is_least_squares(tables):
    results = SSGLM.from_formula("y ~ x + g", *tables, auxiliary="pred", family="gaussian").fit()
    same(results, SSOLS.from_formula("y ~ x + g", *tables, auxiliary="pred").fit())


@pytest.mark.parametrize(
    ("formula", "family", "message"),
    [
        ("I(x > 0) + y ~ z", "binomial", "one response"),
        ("positive ~ x", "binomial", "separation"),
        ("never_in_a ~ g", "binomial", "separation"),
        ("never_in_a ~ g", "poisson", "separation"),
        ("I(y > 99) ~ x", "binomial", "separation"),
        ("y ~ x", "binomial", "between 0 and 1"),
        ("y ~ x", "poisson", "0 or more"),
        ("y ~ x", "weibull", "family must be"),
    ],
)
def test_a_glm_that_cannot_be_fitted_is_refused(rows, formula, family, message):
    rows = rows.assign(positive=rows.x > 0, never_in_a=(rows.g != "a") & (rows.t == 1))
    with pytest.raises(DataError, match=message):
        SSGLM.from_formula(formula, rows, auxiliary="pred", family=family)


def test_options_without_a_method_are_refused_by_name(tables):
    for option in ({"offset": "z"}, {"learner": object()}, {"population_means": {"x": 0}}):
        with pytest.raises(DataError, match=f"{next(iter(option))}= cannot be used with SSOLS"):
            SSOLS.from_formula("y ~ x", tables[0], auxiliary="pred", **option)
    model = SSOLS.from_formula("y ~ x", *tables, auxiliary="pred")
    with pytest.raises(DataError, match="truncate="):
        model.fit(truncate=True)
    with pytest.raises(DataError, match="bootstrap"):
        model.fit().conf_int(method="bootstrap")
    with pytest.raises(DataError, match="response is in auxiliary"):
        SSOLS.from_formula("y + y2 ~ x", *tables, auxiliary="np.exp(y)")


def test_indicators_never_change_the_coefficients_meaning(rows):
    rows.loc[[1, 200], "pred"], rows.loc[2, "x"] = np.nan, np.nan
    with pytest.warns(DataWarning, match="Dropped 1 labeled row with gaps in 'x'"):
        results = SSOLS.from_formula(
            "y ~ x", *split(rows), auxiliary="pred", missing="indicator"
        ).fit()
    close(results.supervised.params, smf.ols("y ~ x", rows[:LABELED]).fit().params)


def test_a_centre_learned_from_the_labels_is_pointed_out(tables):
    with pytest.warns(DataWarning, match=r"'standardize\(x\)' takes its centre or scale"):
        SSOLS.from_formula("y ~ standardize(x)", *tables, auxiliary="center(pred)").fit()


def test_unlabeled_rows_that_would_dominate_the_fit_are_pointed_out(tables):
    tables[1].loc[200, "x"] = 999
    with pytest.warns(DataWarning, match="far beyond the labeled ones"):
        SSOLS.from_formula("y ~ x", *tables, auxiliary="pred").fit()


def test_an_aliased_coefficient_is_named(tables):
    with pytest.warns(DataWarning, match=r"'I\(2 \* x\)' .* has no coefficient"):
        results = SSOLS.from_formula("y ~ x + I(2 * x)", *tables, auxiliary="pred").fit()
    assert list(results.params.index) == ["Intercept", "x"]
