"""Two-stage least squares, against linearmodels."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from linearmodels.iv import IV2SLS
from regressions import LABELED, covers, fit, hide, least_coverage, perfect, survey
from samples import close

from ssinference import SSIV, SSOLS, DataError, DataWarning

FORMULAS = [
    "y ~ 1 + z + [d ~ z1]",
    "y ~ 1 + x + C(topic) + [d ~ z1 + z2]",
    "y ~ 0 + x + [d ~ z1 + z2]",
]


@pytest.fixture
def rows():
    return survey()


def agree(ours, theirs):
    names = list(ours.params.index)
    close(ours.params, theirs.params[names], rtol=1e-8)
    close(ours.cov_params(), theirs.cov.loc[names, names], rtol=1e-8)


@pytest.mark.parametrize("formula", FORMULAS)
@pytest.mark.parametrize("kind", ["HC0", "HC1", "cluster"])
def test_the_labels_only_fit_is_linearmodels(rows, formula, kind):
    labeled, clustered = rows[:LABELED], kind == "cluster"
    keywords = {"cov_type": "clustered", "clusters": labeled.firm} if clustered else {}
    theirs = IV2SLS.from_formula(formula, labeled, weights=labeled.w).fit(
        debiased=kind != "HC0", **keywords
    )
    arguments = kind, {"groups": "firm"} if clustered else None
    agree(fit(SSIV, formula, rows, ["y", "d"], *arguments, weights="w").supervised, theirs)
    agree(SSIV.from_formula(formula, labeled, weights="w").fit(*arguments), theirs)


@pytest.mark.parametrize("formula", FORMULAS)
def test_perfect_guesses_give_the_whole_tables_fit(rows, formula):
    whole = IV2SLS.from_formula(formula, rows).fit()
    agree(fit(SSIV, formula, perfect(rows), ["y", "d"], "HC0"), whole)
    tables = hide(perfect(rows), "y")
    agree(SSIV.from_formula(formula, *tables, auxiliary="y_llm").fit("HC0"), whole)


def test_the_naive_fit_has_the_proxies_coefficients(rows):
    results = fit(SSIV, "y ~ [d ~ z1 + z2] + z", rows, ["y", "d"])
    theirs = IV2SLS.from_formula("y_llm ~ 1 + z + [d_llm ~ z1 + z2]", rows).fit()
    close(results.naive.params, theirs.params)


@pytest.mark.parametrize(
    ("gold", "size", "where"),
    [(["y"], None, "all rows"), (["y", "d"], LABELED, "the labeled rows")],
)
def test_the_first_stage_f_is_in_the_summary(rows, gold, size, where):
    results = fit(SSIV, "y ~ z + [d ~ z1 + z2]", rows, gold)
    first = IV2SLS.from_formula("d ~ 1 + z + z1 + z2", rows[:size]).fit(debiased=True)
    expected = first.wald_test(np.eye(4)[2:]).stat / 2
    close(results.first_stage_f["d"], expected)
    assert f"First-stage F (robust, on {where}): {expected:.1f} for d" in str(results.summary())


@pytest.mark.filterwarnings("ignore::ssinference.DataWarning")
@pytest.mark.parametrize("formula", ["y ~ z + [d + x ~ z1 + z2 + x_llm]", "y ~ [d ~ z1:topic]"])
@pytest.mark.parametrize(
    ("how", "options"),
    [
        (("HC1",), {"weights": "w"}),
        (("HC1",), {"absorb": "firm"}),
        (("HC1",), {"by": "region"}),
        (("HC1", {"strata": "region"}), {}),
        (("cluster", {"groups": "year"}), {}),
        (("cluster", {"groups": "pair"}), {}),
        (("HAC", {"time": "pair", "maxlags": 5}), {}),
        (("cluster", {"groups": ["firm", "pair"]}), {}),
    ],
)
def test_a_known_first_stage_has_the_whole_tables_f(rows, formula, how, options):
    rows["pair"] = rows.index // 2
    whole = SSIV.from_formula(formula, rows, **options).fit(*how)
    ours = fit(SSIV, formula, rows, ["y"], *how, **options)
    close(ours.first_stage_f, whole.first_stage_f, rtol=1e-7)


@pytest.mark.parametrize("absorb", [None, "firm"])
def test_a_known_first_stage_is_that_of_the_whole_table(rows, absorb):
    """It is two-stage least squares on the calibrated prediction plus the weighted errors."""
    results = fit(SSIV, "y ~ z + [d ~ z1 + z2]", rows, ["y"], absorb=absorb)
    calibrated = smf.ols("y ~ z + d + z1 + z2 + y_llm", rows[:LABELED]).fit().predict(rows)
    rows["t"] = calibrated + (rows.index < LABELED) * len(rows) / LABELED * (rows.y - calibrated)
    effects = "+ C(firm)" if absorb else ""
    expected = IV2SLS.from_formula(f"t ~ 1 + z {effects} + [d ~ z1 + z2]", rows).fit().params["d"]
    # With fixed effects the errors' sum is not zero, and we take it as a ratio.
    assert results.params["d"] == pytest.approx(
        expected, abs=0.1 * results.bse["d"] if absorb else 1e-9
    )


@pytest.mark.filterwarnings("ignore:The default interval")
def test_instruments_that_are_weak_only_on_the_labeled_rows_are_not_called_so():
    rng = np.random.default_rng(0)
    errors, hits = [], []
    for _ in range(60):
        z, u, v, noise = rng.normal(size=(4, 5000))
        rows = pd.DataFrame({"z": z, "d": 0.15 * z + 0.7 * u + 0.7 * v})
        rows["y"] = 0.5 * rows.d + u
        results = fit(SSIV, "y ~ [d ~ z]", rows.assign(y_llm=rows.y + 0.3 * noise), ["y"])
        errors.append([results.params["d"] - 0.5, results.supervised.params["d"] - 0.5])
        hits.append(covers(results, {"d": 0.5}))
    ours, labels_only = np.median(np.abs(errors), axis=0)
    assert ours < 0.5 * labels_only and np.mean(hits) > least_coverage(60)


def test_weak_instruments_are_pointed_out(rows):
    with pytest.warns(DataWarning, match="instruments are weak for 'd'"):
        fit(SSIV, "y ~ [d ~ z]", rows, ["y"])
    with pytest.warns(DataWarning, match="weak for 'd'.* with the predictions"):
        fit(SSIV, "y ~ [d ~ z1]", rows.assign(d_llm=rows.x), ["d"])
    # Each is moved strongly, but both by the same instrument.
    with pytest.warns(DataWarning, match="weak for 'd', 'e'"):
        fit(SSIV, "y ~ [d + e ~ z1 + z]", rows.assign(e=rows.z1 + rows.x), ["y"])


@pytest.mark.filterwarnings("ignore::ssinference.DataWarning")
def test_intervals_cover_when_a_spare_instrument_is_related_to_the_machines_errors():
    hits, rng = [], np.random.default_rng(0)
    for _ in range(300):
        z1, z2, u, e = rng.normal(size=(4, 1500))
        rows = pd.DataFrame({"z1": z1, "z2": z2, "d": z1 + z2 + 3 * u})
        rows["y"] = rows.d + u + e
        rows["y_llm"] = rows.y + 0.7 * (z1 - z2)
        hits.append(covers(fit(SSIV, "y ~ [d ~ z1 + z2]", rows, ["y"]), {"d": 1}))
    assert np.mean(hits) > least_coverage(300)


@pytest.mark.parametrize(
    ("formula", "message"),
    [
        ("y ~ d", "one pair of brackets"),
        ("y ~ [d ~ z1] + [x ~ z2]", "one pair of brackets"),
        ("y ~ z * [d ~ z1]", "a term of their own"),
        ("y ~ [d ~ 1]", "terms on both sides"),
        ("y ~ d + [d ~ z1]", "both endogenous and an exogenous"),
        ("y ~ [d ~ d + z1]", "both endogenous and an instrument"),
        ("y ~ z1 + [d ~ z1]", "instrument themselves"),
        ("y ~ [d ~ y]", "response is among the instruments"),
        ("y ~ [d + x ~ z1]", "not identified: it has 1 instrument for 'd', 'x'"),
        ("y ~ z + [d ~ I(2 * z)]", "not identified.* repeats other columns"),
    ],
)
def test_a_formula_that_identifies_nothing_is_refused(rows, formula, message):
    with pytest.raises(DataError, match=message):
        fit(SSIV, formula, rows, ["y"])


@pytest.mark.parametrize("term", ["d:x", "I(d**2)", "d:topic", "I(d > 0)"])
def test_an_endogenous_regressor_outside_the_brackets_is_refused(rows, term):
    with pytest.raises(DataError, match="outside the brackets"):
        fit(SSIV, f"y ~ x + {term} + [d ~ z1]", rows, ["y"])


def test_an_instrument_made_of_an_endogenous_regressor_is_pointed_out(rows):
    with pytest.warns(DataWarning, match="'d:z2' is made of an endogenous"):
        fit(SSIV, "y ~ [d ~ z1 + d:z2]", rows, ["y"])


def test_an_exogenous_column_may_be_interacted_inside_the_brackets(rows):
    results = fit(SSIV, "y ~ x + [d + d:x ~ z1 + z1:x]", perfect(rows), ["y"], "HC0")
    agree(results, IV2SLS.from_formula("y ~ 1 + x + [d + d:x ~ z1 + z1:x]", rows).fit())


@pytest.mark.filterwarnings("ignore::ssinference.DataWarning")
@pytest.mark.parametrize(
    ("how", "absorb"),
    [
        (("cluster", {"groups": ["firm", "year"]}), None),
        (("CR3", {"groups": "firm"}), None),
        (("cluster", {"groups": "firm", "strata": "region"}), None),
        (("HC1",), "firm"),
    ],
    ids=["two ways", "CR3", "strata", "absorbed"],
)
def test_the_first_stage_f_is_that_of_the_first_stage_under_the_same_design(rows, how, absorb):
    results = SSIV.from_formula("y ~ [d ~ z1]", rows, absorb=absorb).fit(*how)
    first = SSOLS.from_formula("d ~ z1", rows, absorb=absorb).fit(*how)
    close(results.first_stage_f["d"], first.tvalues["z1"] ** 2, rtol=1e-7)


@pytest.mark.filterwarnings("ignore:The (default interval|variance of)", "ignore:There are many")
@pytest.mark.parametrize("clusters", [10, 20, 21])
def test_noise_is_not_strong_when_the_clusters_are_few_for_the_instruments(rows, clusters):
    rows = rows.assign(examiner=rows.index % 20, office=rows.index % clusters)
    with pytest.warns(DataWarning, match="instruments are weak"):
        results = SSIV.from_formula("y ~ [d ~ C(examiner)]", rows).fit(
            "cluster", {"groups": "office"}
        )
    assert results.first_stage_f["d"] < 1


@pytest.mark.filterwarnings("ignore:The instruments are weak")
def test_the_bias_of_many_instruments_is_pointed_out(rows):
    rows["d"] = rows.firm / 20 + rows.x
    rows["y"] = rows.x + 0.3 * rows.z
    with pytest.warns(DataWarning, match="many instruments .* pulls .*'d' towards least squares"):
        SSIV.from_formula("y ~ [d ~ C(firm)]", rows).fit()
