"""Under fit(interval="guarded"), every interval, p-value, table and file gives one answer."""

import pickle
from functools import cache

import maketables
import numpy as np
import pytest
from regressions import guesses, hide, survey
from samples import close
from scipy import stats
from stargazer.stargazer import Stargazer

from ssinference import (
    SSATE,
    SSGLM,
    SSOLS,
    DataError,
    DataWarning,
    SSMean,
    SSQuantile,
    load,
    summary_col,
)

pytestmark = pytest.mark.filterwarnings("ignore::ssinference.DataWarning")

ROWS = survey(700).assign(arm=lambda rows: rows.index % 2, area=lambda rows: rows.firm % 4)
ROWS["skewed"] = np.exp(ROWS.x) - 1.4
ROWS["centred"] = ROWS.y - 1
ROWS["rare"] = 1.0 * (ROWS.x > 1.7)
CLUSTERS = {"cov_kwds": {"groups": "firm"}}
LOGIT = {"family": "binomial", "predicted": guesses("event")}
# Each case's class, formula, gold-standard column, options of the model, and arguments of `fit`.
CASES = {
    "skewed": (SSMean, "skewed ~ z", "skewed", {"by": "region"}, {}),
    "share": (SSMean, "rare ~ x_llm", "rare", {"by": "region"}, {"cov_type": "HC0"}),
    "pooled": (SSMean, "skewed ~ x_llm", "skewed", {"by": "area", "pool": "slopes"}, {}),
    "effect": (SSATE, "y ~ x", "y", {"treatment": "arm", "by": "region"}, CLUSTERS),
    "quantile": (SSQuantile, "centred ~ y_llm", "centred", {"q": [0.4, 0.6]}, {}),
    "ols": (SSOLS, "y ~ z2 + topic", "y", {"predicted": guesses("y")}, CLUSTERS),
    "logit": (SSGLM, "event ~ z + z1", "event", LOGIT, {}),
}
every_case = pytest.mark.parametrize("case", CASES)


@cache
def fitted(case, interval="guarded"):
    model, formula, gold, options, arguments = CASES[case]
    built = model.from_formula(formula, *hide(ROWS, gold, labeled=120), **options)
    jackknife = "CR3" if "cov_kwds" in arguments else "HC3"
    return built.fit(**{"cov_type": jackknife, "interval": interval, **arguments})


def reloaded(results, folder):
    results.save(folder / "r.json")
    return load(folder / "r.json")


def excludes(limits, null=0):
    lower, upper = limits
    return not lower <= null <= upper


def assert_reaches_zero_at(results, pvalues, alternative="two-sided"):
    """Each interval must hold zero just below its p-value, and not just above."""
    for name, pvalue in pvalues.items():
        for alpha, expected in ((pvalue * 0.999, False), (pvalue * 1.001, True)):
            if 1e-30 < alpha < 1:
                limits = results.conf_int(alpha, alternative=alternative).loc[name]
                assert excludes(limits) == expected, (name, alpha)


@every_case
def test_the_default_interval_is_the_guarded_one(case):
    close(fitted(case).conf_int(), fitted(case, "wald").conf_int(method="guarded"))


@every_case
def test_an_explicit_method_overrides_it(case):
    walds = fitted(case, "wald")
    if walds.use_t:
        close(fitted(case).summary_frame(method="wald"), walds.summary_frame())
    else:  # a guarded fit is on the t distribution
        close(fitted(case).summary_frame(method="wald").pvalue, walds.pvalues, 0, atol=0.01)


@every_case
def test_without_the_argument_the_p_values_stay_walds(case):
    walds = fitted(case, "wald")
    close(walds.summary_frame(method="guarded").pvalue, walds.pvalues)


@every_case
@pytest.mark.parametrize("alternative", ["two-sided", "larger", "smaller"])
def test_the_p_value_is_the_level_at_which_the_interval_reaches_zero(case, alternative):
    results = fitted(case)
    pvalues = results.summary_frame(alternative=alternative).pvalue
    assert_reaches_zero_at(results, pvalues, alternative)


DERIVED = {
    "supervised": lambda: fitted("skewed").supervised,
    "naive": lambda: fitted("ols").naive,
    "arm means": lambda: fitted("effect").arm_means,
    "total": lambda: fitted("share").total([100] * ROWS.region.nunique(), known=-3),
    "transform": lambda: fitted("skewed").transform(lambda p: p.iloc[0] - p.iloc[1] ** 2),
    "transform of quantiles": lambda: fitted("quantile").transform(lambda p: p.sum()),
    "margins": lambda: fitted("logit").get_margeff(),
    "another covariance": lambda: fitted("skewed").get_robustcov_results("HC1"),
    "pickle": lambda: pickle.loads(pickle.dumps(fitted("ols"))),
}


@pytest.mark.parametrize("kind", DERIVED)
def test_derived_results_are_guarded_too(kind):
    results = DERIVED[kind]()
    close(results.conf_int(), results.conf_int(method="guarded"))
    assert_reaches_zero_at(results, results.pvalues)


@every_case
def test_a_t_test_of_each_estimate_repeats_its_row(case):
    results = fitted(case)
    test = results.t_test(np.eye(len(results.params)))
    close(test.pvalue, results.pvalues)
    close(test.conf_int(0.1), results.conf_int(0.1))


@every_case
def test_a_t_test_of_a_limit_has_the_intervals_level(case):
    results = fitted(case)
    first = np.eye(len(results.params))[:1]
    upper = results.conf_int(0.1).iloc[0, 1]
    # In scipy 1.10, the tail beyond a t quantile is off by up to 1e-9, so a step must be larger.
    inside, outside = (results.t_test((first, upper + step)).pvalue for step in (-1e-7, 1e-7))
    assert outside <= 0.1 <= inside


def test_a_t_test_on_the_normal_distribution_is_refused():
    with pytest.raises(DataError, match="use_t=False"):
        fitted("ols").t_test("z2 = 0", use_t=False)


@every_case
@pytest.mark.parametrize("use_f", [True, False])
def test_a_joint_test_of_one_constraint_is_the_t_test(case, use_f):
    results = fitted(case)
    difference = np.zeros((1, len(results.params)))
    difference[0, :2] = 1, -1
    close(results.wald_test(difference, use_f).pvalue, results.t_test(difference).pvalue, 1e-6)


def test_a_joint_test_does_not_depend_on_how_its_constraints_are_written():
    results = fitted("logit")
    close(results.f_test("z = 0, z1 = 0").pvalue, results.f_test("z = z1, 3 * z1 = 0").pvalue, 1e-6)


def test_without_skewness_a_joint_test_is_the_f_test():
    values = np.random.default_rng(0).normal(size=(20, 2))
    symmetric = 0.2 + np.vstack([values, -values])
    guarded = SSMean(symmetric).fit("HC0", interval="guarded").f_test(np.eye(2))
    walds = SSMean(symmetric).fit("HC3").f_test(np.eye(2))
    close([guarded.statistic, guarded.pvalue], [walds.statistic, walds.pvalue], 1e-6)


def test_a_joint_test_is_on_the_least_effective_degrees_of_freedom():
    results = fitted("ols")
    constraints = np.eye(4)[1:]
    close(results.f_test(constraints).df_denom, results.t_test(constraints).df_denom.min())


def test_a_share_with_no_positive_label_is_tested_by_the_rule_of_three():
    results = SSMean(np.zeros(100)).fit(interval="guarded")
    close(results.t_test("y = 0.03").pvalue, np.exp(-3))
    close(results.f_test("y = 0.03").pvalue, np.exp(-3), 1e-6)
    assert results.pvalues.y == 1


def test_a_null_that_no_proportion_can_have_is_rejected_at_every_level():
    assert SSMean(np.arange(20) < 1).fit(interval="guarded").t_test("y = -0.001").pvalue == 0


def test_the_levels_of_a_factor_are_compared_by_the_guarded_test():
    results = fitted("ols")
    compared = results.t_test_pairwise("topic").result_frame.iloc[0]
    name = "topic[T.farms]"
    close(compared.iloc[3:6].astype(float), [results.pvalues[name], *results.conf_int().loc[name]])


@pytest.mark.parametrize("rows", [3, 200])
def test_a_prediction_has_the_interval_of_its_linear_predictor(rows):
    results = fitted("logit")
    design = np.column_stack([np.ones(rows), ROWS.z[:rows], ROWS.z1[:rows]])
    expected = stats.logistic.cdf(results.t_test(design).conf_int())
    close(results.get_prediction(ROWS[:rows]).conf_int(), expected)


@pytest.mark.parametrize("case", ["skewed", "share", "effect", "quantile"])
def test_two_estimates_are_compared_by_the_guarded_t_test(case):
    results = fitted(case)
    test = results.t_test([[1, -1]])
    compared = results.pairwise()[["lower", "upper", "pvalue"]]
    close(compared, [*test.conf_int()[0], float(test.pvalue)], 1e-6)


@pytest.mark.parametrize("case", ["pooled", "ols"])
def test_pairwise_p_values_are_the_levels_at_which_the_differences_reach_zero(case):
    results = fitted(case)
    pvalues = results.pairwise().pvalue
    for alpha in (0.01, 0.05, 0.3, 0.6):
        limits = results.pairwise(alpha)
        assert ((pvalues < alpha) == (limits.lower * limits.upper > 0)).all()


def test_ranks_are_guarded():
    results = SSMean([0, 0, 1, 1], by=list("aabb")).fit(interval="guarded")
    assert list(results.ranks().best) == [1, 1]
    assert list(results.ranks(method="wald").best) == [2, 1]


def test_simultaneous_limits_are_on_the_effective_degrees_of_freedom():
    results = fitted("skewed")
    close(results.conf_int(simultaneous=True), results.conf_int(1 - 0.95**0.5))


@every_case
def test_the_summary_shows_one_interval_and_no_advice_to_use_it(case):
    results = fitted(case)
    text = " ".join(str(results.summary()).split())
    assert 'method="guarded"' not in text and "guarded interval estimate" not in text
    cells = results.summary().as_csv().split("\n\n")[1].splitlines()[1].rsplit(",", 3)[1:]
    expected = [results.pvalues.iloc[0], *results.conf_int().iloc[0]]
    close(np.array(cells, float), expected, 0, atol=6e-4)


def test_the_summary_says_whose_p_values_stand_beside_another_interval():
    text = str(fitted("skewed").summary(method="sequential", planned=200))
    assert "The p-values are the guarded interval's" in " ".join(text.split())


def test_summary2_is_guarded():
    results = fitted("ols")
    close(results.summary2().tables[1].iloc[:, 3:], np.c_[results.pvalues, results.conf_int()])


@pytest.fixture
def few_treated():
    """Return a fit whose slope has three stars by Wald's test, and one by the guarded one."""
    treated = ROWS.index[:100] < 3
    rows = ROWS[:100].assign(d=1.0 * treated, y=ROWS.z[:100])
    rows.loc[treated, "y"] = [1.0, 2.0, 3.0]
    model = SSOLS.from_formula("y ~ d", rows)
    assert model.fit().pvalues.d < 0.01
    results = model.fit(interval="guarded")
    assert 0.05 < results.pvalues.d < 0.1
    return results


def test_summary_cols_stars_are_guarded(few_treated):
    text = str(summary_col([few_treated], stars=True))
    assert next(line for line in text.splitlines() if line.startswith("d ")).count("*") == 1
    assert "Stars follow the guarded interval." in " ".join(text.split())


def test_stargazer_is_guarded(few_treated):
    (read,) = Stargazer([few_treated]).model_data
    close(read["p_values"], few_treated.pvalues)
    close(read["conf_int_low_values"], few_treated.conf_int()[0])


def test_maketables_is_guarded(few_treated):
    table = maketables.ETable([few_treated], coef_fmt="p:.4f ci95l:.4f").df
    expected = f"{few_treated.pvalues.d:.4f} {few_treated.conf_int()[0].d:.4f}"
    assert expected in table.iloc[:, 0].tolist()


@every_case
def test_a_saved_file_gives_the_same_answers(case, tmp_path):
    results = fitted(case)
    loaded = reloaded(results, tmp_path)
    for alternative in ("two-sided", "larger", "smaller"):
        expected = results.summary_frame(alternative=alternative)
        close(loaded.summary_frame(alternative=alternative), expected, 1e-7)
    baseline = loaded.supervised
    if CASES[case][0] in (SSMean, SSATE):
        baseline = baseline.total([3] * len(baseline.params))
    close(baseline.pvalues, results.supervised.pvalues, 1e-7)
    assert str(loaded.summary()) == str(results.summary())


def test_a_saved_file_keeps_the_effective_degrees_of_freedom(tmp_path):
    results = fitted("ols")
    loaded = reloaded(results, tmp_path)
    close(loaded.wald_test_terms().table, results.wald_test_terms().table, 1e-7)
    close(loaded.pairwise(), results.pairwise(), 1e-7)
    close(loaded.labels_needed(0.3), results.labels_needed(0.3))


def test_a_saved_quantile_rounds_up_the_p_value_of_another_null(tmp_path):
    results = fitted("quantile")
    hypothesis = [[1, 0]], results.conf_int(0.07).iloc[0, 1] + 1e-9
    exact = results.t_test(hypothesis).pvalue
    with pytest.warns(DataWarning, match="rounded up"):
        rounded = reloaded(results, tmp_path).t_test(hypothesis).pvalue
    assert 0.05 < exact < 0.1
    assert rounded == 0.1
