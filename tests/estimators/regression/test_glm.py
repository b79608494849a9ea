"""Generalised linear models: convergence, other links, offsets and accurate judges."""

import numpy as np
import pandas as pd
import patsy
import pytest
import statsmodels.api as sm
import statsmodels.formula.api as smf
from regressions import LABELED, covers, fit, hide, least_coverage, perfect, survey
from samples import close, same
from scipy.special import expit

from ssinference import SSGLM, DataError, DataWarning
from ssinference.estimators.regression import full_sample

ignores_warnings = pytest.mark.filterwarnings("ignore")


@pytest.fixture
def rows():
    return survey()


@ignores_warnings
@pytest.mark.parametrize("link", [sm.families.links.Log, sm.families.links.Identity])
def test_a_link_that_can_leave_the_range_agrees_with_statsmodels_or_is_refused(link):
    outcomes, family = set(), sm.families.Binomial(link())
    for seed in range(24):
        rng = np.random.default_rng(seed)
        x, z = rng.normal(size=(2, 1000))
        chance = expit(-0.7 + (0.2 if seed % 2 else 1) * x + 0.5 * z)
        tables = hide(pd.DataFrame({"x": x, "z": z, "y": 1.0 * (rng.random(1000) < chance)}), "y")
        try:
            results = SSGLM.from_formula("y ~ x", *tables, auxiliary="z", family=family).fit()
        except DataError as error:
            assert "boundary" in str(error) and "separation" not in str(error)
            outcomes.add("refused")
            continue
        start = results.supervised.params
        theirs = smf.glm("y ~ x", tables[0], family=family).fit(tol=1e-12, start_params=start)
        close(start, theirs.params, atol=1e-6)
        close(results.params, theirs.params, atol=0.3)
        outcomes.add("fitted")
    assert outcomes == {"refused", "fitted"}


@ignores_warnings
@pytest.mark.parametrize("agreement", [0.97, 1.0])
@pytest.mark.parametrize("option", [{"auxiliary": "judge"}, {"predicted": {"y": "judge"}}], ids=str)
def test_a_steep_logistic_slope_covers_with_an_accurate_judge(agreement, option):
    hits, rng = [], np.random.default_rng(0)
    for _ in range(200):
        x = rng.normal(size=2100)
        y = 1.0 * (rng.random(len(x)) < expit(-0.5 + 2 * x))
        rows = pd.DataFrame(
            {"x": x, "y": y, "judge": np.where(rng.random(len(x)) < agreement, y, 1 - y)}
        )
        model = SSGLM.from_formula(
            "y ~ x", *hide(rows, "y", labeled=100), family="binomial", **option
        )
        hits.append(covers(model.fit(), {"x": 2}))
    assert np.mean(hits) > least_coverage(200)


@ignores_warnings
def test_the_floor_for_a_binary_response_is_its_formula(rows):
    rows["event_llm"] = rows.event.mask(rows.index % 100 == 1, 1 - rows.event)
    results = fit(SSGLM, "event ~ x", rows, ["event"], "HC0", family="binomial")
    cases = ("event", rows[:LABELED]), ("event_llm", rows[:LABELED]), ("event_llm", rows)
    theta, gamma, whole = (smf.logit(f"{y} ~ x", t).fit(disp=0, tol=1e-13) for y, t in cases)
    levers = [each.model.exog @ each.cov_params().to_numpy() for each in (theta, gamma, whole)]
    psi, phi, everyone = (
        lever * each.resid_response.to_numpy()[:, None]
        for lever, each in zip(levers, (theta, gamma, whole), strict=True)
    )
    omega = ((psi * phi).sum(axis=0) / (phi**2).sum(axis=0)).clip(0, 1)
    line, p = smf.ols("event_llm ~ event", rows[:LABELED]).fit(), theta.predict()[:, None]
    ours, theirs = levers[0], omega * levers[1]
    each = p * (1 - p) * (ours - line.params.event * theirs) ** 2 + line.ssr / LABELED * theirs**2
    floor = (1 - LABELED / len(rows)) * each.sum(axis=0) + ((omega * everyone) ** 2).sum(axis=0)
    terms = omega * everyone
    terms[:LABELED] += psi - omega * phi
    assert (floor > (terms**2).sum(axis=0)).any()
    close(results.bse**2, np.maximum(floor, (terms**2).sum(axis=0)), rtol=1e-7)


@pytest.mark.parametrize(
    "options",
    [{"exposure": "years"}, {"offset": "np.log(years)"}, {"offset": "z", "exposure": "years"}],
    ids=str,
)
@pytest.mark.filterwarnings("ignore:.* agrees with nearly every label")  # as a perfect one does
def test_offsets_and_exposures_are_statsmodels(rows, options):
    added = np.log(rows.years) + rows.z * (len(options) - 1)
    whole = smf.glm("count ~ x", rows, family=sm.families.Poisson(), offset=added).fit(
        cov_type="HC0", tol=1e-13
    )
    rows, options = perfect(rows), options | {"family": "poisson"}
    same(fit(SSGLM, "count ~ x", rows, ["count"], "HC0", **options), whole, rtol=1e-8)
    model = SSGLM.from_formula("count ~ x", *hide(rows, "count"), auxiliary="count_llm", **options)
    same(model.fit("HC0"), whole, rtol=1e-8)


def test_an_exposure_must_be_positive_and_have_the_log_link(rows):
    with pytest.raises(DataError, match="exposure= cannot be used with the Logit link"):
        fit(SSGLM, "event ~ x", rows, ["event"], family="binomial", exposure="years")
    rows.loc[LABELED + 4, "years"] = 0
    with pytest.raises(DataError, match="'years' is 0 in row 5 of the unlabeled table"):
        fit(SSGLM, "count ~ x", rows, ["count"], family="poisson", exposure="years")


def test_a_wild_unlabeled_row_is_stepped_back_from(rows):
    rows.loc[900, "x"] = 3000
    with pytest.warns(DataWarning, match="far beyond the labeled ones"):
        results = fit(SSGLM, "count ~ x", rows, ["count"], family="poisson")
    slope = results.naive.params
    residuals = rows.count_llm - np.exp(slope.Intercept + slope.x * rows.x)
    close([residuals.mean(), (residuals * rows.x).mean()], 0, atol=1e-7)


@pytest.fixture
def blind_judge(rows):
    """Return rows whose judge flags few rows on farms, and none of the labeled ones."""
    missed = (rows.topic == "farms") & (rows.index < 1400)
    return rows.assign(event_llm=rows.event_llm.mask(missed, 0))


def test_a_separated_judge_serves_as_an_auxiliary_term(blind_judge):
    results = fit(SSGLM, "event ~ x + topic", blind_judge, ["event"], family="binomial")
    options = {"auxiliary": "event_llm", "family": "binomial"}
    model = SSGLM.from_formula("event ~ x + topic", *hide(blind_judge, "event"), **options)
    same(results, model.fit())
    assert any("drawn towards the labels' fitted means" in note for note in results.notes)


@pytest.mark.parametrize("options", [{}, {"auxiliary": "z"}], ids=str)
def test_a_judge_separated_only_on_the_labels_still_has_its_naive_fit(blind_judge, options):
    results = fit(SSGLM, "event ~ topic", blind_judge, ["event"], family="binomial", **options)
    close(
        results.naive.params, smf.logit("event_llm ~ topic", blind_judge).fit(disp=0).params, 1e-6
    )


@ignores_warnings
@pytest.mark.parametrize("by", [None, "region"])
def test_a_judge_separated_on_every_row_has_no_naive_fit(rows, by):
    rows["event_llm"] = rows.event_llm.mask(rows.region == "north", 1.0 * (rows.x > 0))
    rows = rows if by else rows[rows.region == "north"]
    results = fit(SSGLM, "event ~ x", rows, ["event"], family="binomial", by=by)
    assert (abs(results.params - results.supervised.params) < 2 * results.supervised.bse).all()
    assert not hasattr(results, "naive")


@ignores_warnings
def test_a_regressors_guess_that_separates_a_known_response_is_fitted(rows):
    rare = (rows.topic_llm == "farms") & (rows.event == 1) & (rows.index < 1400)
    rows["topic_llm"] = rows.topic_llm.mask(rare, "arts")
    results = fit(SSGLM, "event ~ topic", rows, ["topic"], family="binomial")
    close(results.supervised.params, smf.logit("event ~ topic", rows[:LABELED]).fit().params, 1e-6)
    assert (results.bse < 1.01 * results.supervised.bse).all()


def test_a_long_table_stops_early_and_loses_no_digits_that_matter(rows, monkeypatch):
    exact = fit(SSGLM, "event ~ x + z", rows, ["event", "x"], "HC0", family="binomial")
    monkeypatch.setattr(full_sample, "MANY_ROWS", 1000)
    early = fit(SSGLM, "event ~ x + z", rows, ["event", "x"], "HC0", family="binomial")
    close(early.params, exact.params, rtol=1e-8)
    close(early.bse, exact.bse, rtol=1e-3)


@ignores_warnings
def test_auxiliary_terms_help_however_curved_a_counts_mean_is(rows):
    mean = rows.years * np.exp(1 + rows.x)
    rows["surprise"] = np.random.default_rng(0).poisson(mean) - mean
    rows["count"] = (mean + rows.surprise).round()
    options = {"family": "poisson", "exposure": "years", "auxiliary": "surprise"}
    results = SSGLM.from_formula("count ~ x", *hide(rows, "count"), **options).fit()
    assert (results.relative_efficiency > 3).all()  # of the 6 that all 1,500 labels would give


@pytest.mark.parametrize("link", ["Logit", "Probit", "CLogLog", "Cauchy"])
@pytest.mark.parametrize(
    ("response", "cause"),
    [
        ("I(z < 99)", "always 1"),
        ("I(z > 99)", "always 0"),
        ("I(x > 0)", "'x' predicts"),
        ("I((event > 0) | (topic == 'tax'))", "'topic\\[T.tax\\]' predicts"),
    ],
)
def test_every_kind_of_separation_is_named_with_every_link(rows, link, response, cause):
    family = sm.families.Binomial(getattr(sm.families.links, link)())
    table = rows.assign(outcome=patsy.dmatrix(f"0 + I(1.0 * {response})", rows))
    with pytest.raises(DataError, match=f"through separation: .*{cause}"):
        SSGLM.from_formula("outcome ~ x + topic", table[:60], family=family)


@ignores_warnings
def test_small_groups_are_fitted_or_left_out_for_their_own_labels(rows):
    options = {"family": "binomial", "by": "firm", "thin_groups": "drop"}
    results = fit(SSGLM, "event ~ x", rows, ["event"], **options)
    assert 0 < results.naive.params.abs().max() < 10
    assert "separation" in str(results.notes)
