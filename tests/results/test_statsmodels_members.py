"""Each member and argument that statsmodels has either works, or says why not and where to look."""

import gc
import inspect
import pickle
import re
import weakref

import numpy as np
import pytest
import statsmodels.api as sm
import statsmodels.formula.api as smf
from regressions import fit, guesses, hide, survey
from samples import close, every_model, same

from ssinference import SSGLM, SSOLS, DataError, SSMean, SSResults, load
from ssinference.results.statsmodels_members import REASONS

ROWS = survey()
BINOMIAL = sm.families.Binomial()
ROBUST = ["HC0", "HC1", "HC2", "HC3"]


def public(thing):
    return [name for name in dir(thing) if not name.startswith("_")]


@pytest.fixture
def ols():
    return fit(SSOLS, "y ~ x + z", ROWS, ["y"])


@pytest.fixture
def logit():
    return fit(SSGLM, "event ~ x + z", ROWS, ["event"], family=BINOMIAL)


def test_every_member_of_statsmodels_works_or_says_why_not(ols, logit):
    linear = smf.ols("y ~ x", ROWS).fit(cov_type="HC3")
    glm = smf.glm("event ~ x", ROWS, family=BINOMIAL).fit()
    discrete = smf.logit("event ~ x", ROWS).fit(disp=0)
    pairs = [(linear, ols), (glm, logit), (discrete, logit)]
    for theirs, ours in [*pairs, (discrete.get_margeff(), logit.get_margeff())]:
        for name in public(theirs):
            if not hasattr(ours, name):
                with pytest.raises(AttributeError, match=rf"^These results have no {name}\. \w"):
                    getattr(ours, name)


def test_each_reason_points_to_members_that_exist(ols):
    assert not set(REASONS) & set(dir(SSResults))
    for reason in REASONS.values():
        for name in re.findall(r"ols_results\.(\w+)", reason):
            assert hasattr(ols.ols_results, name)
        for name in re.findall(r"(\w+)\(", reason):
            assert hasattr(SSResults, name)


def test_every_argument_of_statsmodels_works_or_says_why_not(logit):
    pairs = [(model.fit, logit.model.fit) for model in (sm.OLS, sm.GLM, sm.Logit)]
    margins = smf.logit("event ~ x", ROWS).fit(disp=0).get_margeff
    for theirs, ours in [*pairs, (margins, logit.get_margeff)]:
        known = {"self", "kwargs", *inspect.signature(ours).parameters}
        for name in inspect.signature(theirs).parameters.keys() - known:
            with pytest.raises(TypeError, match=rf"{name}'\. \w"):
                ours(**{name: 1})
    same(logit.model.fit(disp=0), logit)


def test_a_misspelt_name_is_still_refused(ols):
    with pytest.raises(AttributeError, match="has no attribute 'parms'"):
        _ = ols.parms
    with pytest.raises(TypeError, match="unexpected keyword argument 'covtype'"):
        ols.model.fit(covtype="HC1")


def test_no_member_breaks_hasattr_on_any_results(tables, ols):
    for results in [*every_model(tables), ols.naive, ols.supervised, ols.transform(np.exp)]:
        for name in set(public(SSResults)) - {"ols_results"}:
            try:
                getattr(results, name)
            except AttributeError as error:
                assert "has no attribute" not in str(error), name


@pytest.mark.parametrize("formula", ["y ~ x + topic", "y ~ 0 + x + z"])
@pytest.mark.parametrize("cov_type", ["HC1", "HC3"])
def test_with_every_row_labeled_the_members_are_statsmodels(formula, cov_type):
    theirs = smf.ols(formula, ROWS[:60]).fit(cov_type=cov_type)
    ours = SSOLS.from_formula(formula, ROWS[:60]).fit(cov_type)
    robust = [name for kind in ROBUST for name in (f"{kind}_se", f"cov_{kind}")]
    for name in ["fvalue", "f_pvalue", "k_constant", *robust]:
        close(getattr(ours, name), getattr(theirs, name), 1e-7, atol=0)
    close(ours.cov_params_default, theirs.cov_params())


def test_with_every_row_labeled_a_glms_members_are_statsmodels():
    theirs = smf.glm("event ~ x + z", ROWS, family=BINOMIAL).fit(cov_type="HC0", tol=1e-13)
    ours = SSGLM.from_formula("event ~ x + z", ROWS, family=BINOMIAL).fit("HC0")
    assert isinstance(ours.family.link, sm.families.links.Logit)
    close(ours.mu, theirs.mu, 1e-7)
    close(ours.resid_response, theirs.resid_response, 1e-7)
    discrete = smf.logit("event ~ x + z", ROWS).fit(cov_type="HC0", disp=0).get_margeff()
    margins = ours.get_margeff()
    close(margins.margeff, discrete.margeff, 1e-6)
    close(margins.margeff_se, margins.bse)
    close(margins.margeff_cov, margins.cov_params())
    assert not hasattr(ours, "margeff") and not hasattr(margins.transform(np.sum), "margeff")


def test_the_overall_test_leaves_out_absorbed_effects_and_each_groups_constant():
    absorbed = SSOLS.from_formula("y ~ x + z", ROWS, absorb="year").fit("HC0")
    dummies = smf.ols("y ~ x + z + C(year)", ROWS).fit(cov_type="HC0")
    close(absorbed.fvalue, dummies.f_test("x = 0, z = 0").fvalue, 1e-7)
    apart = SSOLS.from_formula("y ~ x", ROWS, by="region").fit("HC0")
    joint = smf.ols("y ~ 0 + region / x", ROWS).fit(cov_type="HC0")
    close(apart.fvalue, joint.f_test(np.eye(4)[2:]).fvalue, 1e-7)


def test_the_overall_test_follows_the_guarded_interval():
    results = SSOLS.from_formula("y ~ z2", ROWS[:30]).fit(interval="guarded")
    close(results.f_pvalue, results.pvalues.z2, 1e-6)


def test_the_overall_test_needs_slopes_beside_an_intercept():
    assert np.isnan(SSOLS.from_formula("y ~ 1", ROWS).fit().fvalue)
    with pytest.raises(AttributeError, match="needs an intercept"):
        _ = SSOLS.from_formula("y ~ 0 + topic", ROWS).fit().fvalue
    with pytest.raises(AttributeError, match="fvalue is for the coefficients"):
        _ = SSMean.from_formula("y ~ x", ROWS).fit().fvalue


@pytest.mark.filterwarnings("ignore::ssinference.DataWarning")
@pytest.mark.parametrize(
    ("cov_type", "keywords"),
    [
        ("HC1", {}),
        ("HC0", {"strata": "region"}),
        ("cluster", {"groups": ["firm", "year"]}),
        ("CR3", {"groups": "firm", "strata": "region"}),
    ],
)
def test_cov_kwds_are_those_of_the_fit(cov_type, keywords, tmp_path):
    model = SSOLS.from_formula("y ~ x", *hide(ROWS, "y"), predicted=guesses("y"))
    results = model.fit(cov_type, keywords)
    results.save(tmp_path / "r.json")
    for each in results, results.supervised, load(tmp_path / "r.json"):
        assert each.cov_kwds == keywords
    strata = {name: column for name, column in keywords.items() if name == "strata"}
    close(results.HC3_se, model.fit("HC3", strata).bse)


def test_remove_data_keeps_the_figures_and_no_row(tables, tmp_path):
    for results in every_model(tables):
        summary = str(results.summary())
        results.save(tmp_path / "r.json", remove_data=True)
        assert str(results.summary()) == summary == str(results.load(tmp_path / "r.json").summary())
        assert tables[0].y2.to_numpy()[:1].tobytes() not in pickle.dumps(results)
        with pytest.raises(DataError, match="remove_data"):
            results.diagnostics()


def test_remove_data_lets_go_of_the_model():
    results = fit(SSOLS, "y ~ x", ROWS, ["y"])
    held = [weakref.ref(each) for each in (results.model, results.ols_results, results.supervised)]
    size = len(pickle.dumps(results))
    results.remove_data()
    gc.collect()
    assert [each() for each in held] == [None] * 3
    assert len(pickle.dumps(results)) < size / 5
