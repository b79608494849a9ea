"""penalty="auto" with the other options. tests/core/test_ridge.py holds it to its formulas."""

import pickle

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from samples import close
from sklearn.linear_model import RidgeCV

from ssinference import (
    SSATE,
    SSGLM,
    SSOLS,
    DataError,
    SSMean,
    SSPrevalence,
    SSQuantile,
    SSStatistic,
    load,
)

pytestmark = pytest.mark.filterwarnings("ignore::ssinference.DataWarning")
AUTO = {"penalty": "auto"}
NOISE = [f"e{index}" for index in range(64)]
SPLINES = "y ~ bs(x, 4) + z + e0 + e1"
WIDE = "x + " + " + ".join(NOISE)


def draw(size, seed=0):
    rng = np.random.default_rng(seed)
    rows = pd.DataFrame(rng.normal(size=(size, 67)), columns=["x", "z", "other", *NOISE])
    rows["y"] = 2 * rows.x + 0.5 * rows.z + rng.normal(size=size)
    rows["g"] = np.arange(size) % 20
    rows["half"] = np.arange(size) % 2
    rows["arm"] = rng.integers(2, size=size)
    rows["firm"] = rng.integers(12, size=size)
    return rows


ROWS = draw(900)
LABELED = ROWS[:60]
OTHERS = ROWS[60:].drop(columns=["y", "other"])


def fit(formula=SPLINES, labeled=LABELED, others=OTHERS, **options):
    return SSMean.from_formula(formula, labeled, others, **AUTO, **options).fit()


def assert_same(results, expected):
    assert_allclose(results.params, expected.params, rtol=1e-7)
    assert_allclose(results.bse, expected.bse, rtol=1e-7)


def test_the_default_covariance_is_hc3():
    assert fit().cov_type == "HC3"


def test_no_column_gives_the_sample_mean():
    assert_allclose(fit("y ~ 1").params, LABELED.y.mean())


def test_an_exact_fit_is_not_shrunk():
    results = fit("y ~ x + e0", LABELED.assign(y=3 * LABELED.x))
    assert_allclose(results.params, 3 * ROWS.x.mean())


def test_a_constant_response_is_its_own_estimate():
    assert fit(labeled=LABELED.assign(y=2.5)).params.item() == 2.5


def test_units_and_origins_do_not_matter():
    def moved(rows):
        return rows.assign(x=2000 + 10 * rows.x, z=1e-9 * rows.z, e0=1e8 + 1e3 * rows.e0)

    formula = "y ~ x + I(x**2) + bs(z, 4) + e0"
    assert_same(fit(formula, moved(LABELED), moved(OTHERS)), fit(formula))


def test_a_polynomial_is_its_powers():
    assert_same(fit("y ~ poly(x, 3) + z"), fit("y ~ x + I(x**2) + np.power(x, 3) + z"))


def test_each_response_gets_the_penalty_that_it_would_alone():
    both = fit("y + other ~ x + z")
    alone = [fit(f"{name} ~ x + z") for name in ("y", "other")]
    assert_allclose(both.params, [results.params.item() for results in alone])
    assert_allclose(both.bse, [results.bse.item() for results in alone])


def test_the_shares_of_classes_sum_to_one():
    labeled = LABELED.assign(k=pd.qcut(LABELED.y, 3, labels=False))
    assert_allclose(fit("C(k) + other ~ x + z + e0", labeled).params[:3].sum(), 1)


def test_each_of_many_groups_is_fitted_as_it_would_be_alone():
    labeled, others = ROWS[:300], ROWS[300:]
    together = fit("y ~ x + e0", labeled, others, by="g")
    alone = fit("y ~ x + e0", labeled[labeled.g == 7], others[others.g == 7])
    assert_allclose(together.params["y[7]"], alone.params.item())


def test_series_terms_may_outnumber_the_labels():
    assert "of 72" in str(fit("y ~ x + z", series=70).summary())


def test_arrays_agree_with_a_formula():
    columns = ["x", *NOISE]
    arrays = LABELED.y.to_numpy(), LABELED[columns].to_numpy(), OTHERS[columns].to_numpy()
    assert_same(SSMean(*arrays, **AUTO).fit(), fit(f"y ~ {WIDE}"))


GUESS = {"y": "z"}
MODELS = {
    "mean": (SSMean, SPLINES, {}),
    "effect": (SSATE, SPLINES, {"treatment": "arm"}),
    "blocks": (SSATE, f"y ~ {WIDE}", {"treatment": "arm", "blocks": "half", "predicted": GUESS}),
    "quantile": (SSQuantile, f"y ~ {WIDE}", {}),
    "auxiliary": (SSOLS, "y ~ z", {"auxiliary": WIDE}),
    "absorbed": (SSOLS, "y ~ z", {"auxiliary": WIDE, "absorb": "firm"}),
    "counts": (SSGLM, "I(np.exp(y / 4) // 1) ~ z", {"auxiliary": WIDE, "family": "poisson"}),
}


def build(name, others=OTHERS):
    model, formula, options = MODELS[name]
    return model.from_formula(formula, LABELED, others, **AUTO, **options)


@pytest.mark.parametrize("name", MODELS)
def test_a_stream_gives_what_a_frame_does(name):
    stream = (OTHERS[start : start + 300] for start in range(0, len(OTHERS), 300))
    assert_same(build(name, stream).fit(), build(name).fit())


@pytest.mark.parametrize("name", MODELS)
def test_a_fit_does_not_depend_on_an_earlier_one(name):
    model = build(name)
    model.fit("CR3", {"groups": "g"})
    assert_same(model.fit(), build(name).fit())


@pytest.mark.parametrize("name", MODELS)
def test_saved_results_keep_their_summary(name, tmp_path):
    results = build(name).fit()
    results.save(tmp_path / "results.json")
    summary = str(load(tmp_path / "results.json").summary())
    assert "effective columns" in summary
    assert summary == str(results.summary())


def test_unpickled_results_still_predict():
    results = fit()
    assert_allclose(pickle.loads(pickle.dumps(results)).predict(OTHERS), results.predict(OTHERS))


def test_the_diagnostics_add_up_to_the_adjustment():
    results = fit(f"y ~ {WIDE}")
    moved = results.params.item() - LABELED.y.mean()
    assert_allclose(results.diagnostics().contribution.sum(), moved)


@pytest.mark.parametrize("formula", [SPLINES, f"y ~ {WIDE}", "y ~ 0 + C(arm) + x"])
def test_ols_results_has_the_penalised_coefficients(formula):
    results = fit(formula)
    assert_allclose(results.ols_results.fittedvalues, results.predict(LABELED))


def test_known_means_must_include_every_column_however_many():
    means = ROWS[["x", *NOISE[:-1]]].mean()
    with pytest.raises(DataError, match="lacks the mean of 'e63'"):
        fit(f"y ~ {WIDE}", others=None, population_means=means)


def test_the_bootstrap_is_near_the_t_interval():
    results = fit(labeled=ROWS[:200], others=ROWS[200:])
    length = np.ptp(results.conf_int(method="bootstrap", reps=399, seed=0).to_numpy())
    assert_allclose(length, np.ptp(results.conf_int().to_numpy()), rtol=0.15)


def test_a_quantile_is_not_flattered_by_a_fit_that_reproduces_its_labels():
    """Useless columns can give every label, but cannot shorten the interval."""
    ratios = []
    for seed in range(10):
        rows = draw(500, seed)
        model = SSQuantile.from_formula("y ~ " + " + ".join(NOISE), rows[:40], rows[40:], **AUTO)
        results = model.fit()
        ratios.append(results.bse.item() / results.supervised.bse.item())
    assert 0.9 < np.mean(ratios) < 1.15


@pytest.mark.parametrize(
    ("build_model", "cause"),
    [
        (lambda: fit(by="g", pool="slopes"), "with pool="),
        (lambda: fit(learner=RidgeCV()), "with learner="),
        (
            lambda: SSATE.from_formula("y + z ~ x", LABELED, treatment="arm", blocks="g", **AUTO),
            "several responses",
        ),
        (lambda: SSMean.from_formula("y ~ x", LABELED, penalty=0.5), 'must be "auto" or None'),
        (lambda: SSOLS.from_formula("y ~ x", LABELED, **AUTO), "terms of auxiliary="),
        (lambda: SSPrevalence.from_formula("arm ~ x", LABELED, OTHERS, **AUTO), "SSPrevalence"),
        (lambda: SSStatistic(len, LABELED, OTHERS, predicted={"y": "x"}, **AUTO), "SSStatistic"),
    ],
)
def test_what_has_no_method_is_refused_by_name(build_model, cause):
    with pytest.raises(DataError, match=f"penalty.*{cause}"):
        build_model()


def notes_that_name_it(formula, labeled=LABELED, **options):
    notes = SSMean.from_formula(formula, labeled, OTHERS, **options).fit("HC3").notes
    return [note for note in notes if "penalty=" in note]


def test_many_useless_columns_get_one_note():
    (note,) = notes_that_name_it("y ~ " + " + ".join(NOISE[:20]))
    assert "many regressors" in note and "did not reduce" in note


def test_a_large_leave_one_out_error_gets_the_note():
    labeled = LABELED.copy()
    labeled.loc[0, "z"] = 8
    (note,) = notes_that_name_it("y ~ x + poly(z, 3)", labeled)
    assert "leave-one-out error" in note


@pytest.mark.parametrize(
    ("formula", "options"),
    [
        ("y ~ x + z", {}),
        (f"y ~ {WIDE}", AUTO),
        ("y ~ " + " + ".join(NOISE[:20]), {"by": "arm", "pool": "slopes"}),
    ],
)
def test_the_option_is_not_advised_where_it_is_of_no_use(formula, options):
    assert not notes_that_name_it(formula, **options)


def test_a_model_without_the_option_does_not_advise_it():
    with pytest.raises(DataError, match="no residual degrees.*Use fewer terms"):
        SSPrevalence.from_formula(f"arm ~ {WIDE}", LABELED, OTHERS)


def test_a_penalty_does_not_warn_of_columns_that_repeat_only_among_few_labels():
    assert not [note for note in fit(f"y ~ {WIDE}").notes if "repeats other columns" in note]


def test_the_refusal_of_too_many_columns_names_the_option():
    with pytest.raises(DataError, match='no residual degrees.*Pass penalty="auto"'):
        SSMean.from_formula(f"y ~ {WIDE}", LABELED, OTHERS)


def test_many_weak_columns_do_not_drown_one_good_prediction():
    rng = np.random.default_rng(0)
    x = rng.normal(size=(1500, 200))
    y = x[:100, 0] + 0.4 * rng.normal(size=100)
    with_embedding = SSMean(y, x[:100], x[100:], penalty="auto").fit("HC3")
    alone = SSMean(y, x[:100, :1], x[100:, :1]).fit("HC3")
    close(with_embedding.bse, alone.bse, 0.05)
