"""Each variable's effect through all its terms, against differences of statsmodels' predictions."""

import numpy as np
import pandas as pd
import patsy
import pytest
import statsmodels.api as sm
import statsmodels.formula.api as smf
from regressions import LABELED, as_dask, as_stream, fit, guesses, hide, perfect, survey
from samples import close, same

from ssinference import SSGLM, SSIV, SSOLS, DataError, DataWarning

pytestmark = pytest.mark.filterwarnings("ignore:(The default interval|.* takes its knots)")
BINOMIAL = sm.families.Binomial()
STEP = 1e-5


@pytest.fixture(scope="module")
def rows():
    rows = perfect(survey(900))
    return rows.assign(age=20 + rows.firm, member=rows.index % 2, urban=rows.z1 > 0)


def logit(rows, terms, *arguments, **options):
    return fit(SSGLM, f"event ~ {terms}", rows, ["event"], *arguments, family=BINOMIAL, **options)


def mean_of(terms, rows, params):
    """Return the function from a table to its probabilities, by patsy and statsmodels."""
    info = patsy.dmatrix(terms, rows).design_info
    params = params[info.column_names].to_numpy()
    return lambda table: BINOMIAL.link.inverse(patsy.dmatrix(info, table) @ params)


def slope(mean, rows, name):
    above, below = (mean(rows.assign(**{name: rows[name] + step})) for step in (STEP, -STEP))
    return (above - below) / (2 * STEP)


@pytest.mark.parametrize(
    "terms",
    [
        "age + I(age**2) + x",
        "age * x + age:topic",
        "np.log(age):x + np.sqrt(age)",
        "bs(age, knots=[50], lower_bound=10, upper_bound=90) + x",
        "age + np.maximum(age - 50, 0) + x",
    ],
)
def test_a_number_moves_in_every_term(rows, terms):
    results = logit(rows, terms)
    effects = results.get_margeff(by_variable=True).params
    mean = mean_of(terms, rows, results.params)
    close(effects[["age", "x"]], [slope(mean, rows, name).mean() for name in ("age", "x")], 1e-5)


def test_the_standard_error_is_the_delta_methods(rows):
    terms = "age + I(age**2) + x * topic"
    whole = smf.glm(f"event ~ {terms}", rows, family=BINOMIAL).fit(cov_type="HC0", tol=1e-13)

    def effects(params):
        mean = mean_of(terms, rows, pd.Series(params, whole.params.index))
        change = mean(rows.assign(topic="tax")) - mean(rows.assign(topic="arts"))
        return np.array([slope(mean, rows, "x").mean(), change.mean()])

    steps = np.diag(1e-3 * whole.bse)
    jacobian = np.transpose([effects(whole.params + s) - effects(whole.params - s) for s in steps])
    jacobian /= 2 * steps.diagonal()
    ours = logit(rows, terms, "HC0").get_margeff(by_variable=True)
    expected = np.sqrt(np.diag(jacobian @ whole.cov_params().to_numpy() @ jacobian.T))
    close(ours.bse[["x", "topic[T.tax]"]], expected, 1e-4)


@pytest.mark.parametrize(
    ("factor", "name", "column", "high", "low"),
    [
        ("topic", "topic[T.tax]", "topic", "tax", "arts"),
        (
            "C(topic, Treatment('tax'))",
            "C(topic, Treatment('tax'))[T.arts]",
            "topic",
            "arts",
            "tax",
        ),
        ("C(topic, Sum)", "C(topic, Sum)[T.tax]", "topic", "tax", "arts"),
        ("C(year)", "C(year)[T.3]", "year", 3, 0),
        ("urban", "urban[T.True]", "urban", True, False),
        ("I(age > 50)", "I(age > 50)[T.True]", "age", 60, 40),
        ("I(1.0 * (topic == 'tax'))", "topic[T.tax]", "topic", "tax", "arts"),
    ],
)
def test_a_level_is_compared_with_the_reference(rows, factor, name, column, high, low):
    terms = f"x * {factor}"
    results = logit(rows, terms)
    mean = mean_of(terms, rows, results.params)
    change = mean(rows.assign(**{column: high})) - mean(rows.assign(**{column: low}))
    close(results.get_margeff(by_variable=True).params[name], change.mean())


def test_dummy_takes_a_zero_or_one_in_a_step(rows):
    results = logit(rows, "x * member")
    mean = mean_of("x * member", rows, results.params)
    change = mean(rows.assign(member=1)) - mean(rows.assign(member=0))
    close(results.get_margeff(by_variable=True, dummy=True).params["member"], change.mean())


@pytest.mark.parametrize("at", ["overall", "mean"])
@pytest.mark.parametrize("method", ["dydx", "eydx", "dyex", "eyex"])
def test_each_method_holds_at_each_place_with_weights(rows, at, method):
    terms = "age + I(age**2) + age:x"
    results = logit(rows, terms, weights="w")
    mean = mean_of(terms, rows, results.params)
    where = rows
    if at == "mean":
        where = rows.assign(**{n: np.average(rows[n], weights=rows.w) for n in ("age", "x")})
    expected = slope(mean, where, "age")
    if method.startswith("ey"):
        expected = expected / mean(where)
    if method.endswith("ex"):
        expected = expected * where.age
    effects = results.get_margeff(at, method, by_variable=True)
    close(effects.params["age"], np.average(expected, weights=rows.w), 1e-6)


@pytest.mark.parametrize("at", ["overall", "mean"])
def test_variables_that_are_in_one_column_each_have_the_default_effects(rows, at):
    results = logit(rows, "topic + x + age", "CR3", {"groups": "year"})
    ours, default = (results.get_margeff(at, dummy=True, by_variable=b) for b in (True, False))
    same(ours, default, rtol=1e-5)


def test_each_group_is_averaged_over_its_own_rows(rows):
    results = logit(rows, "x + I(x**2)", by="region")
    south = rows[rows.region == "south"]
    params = results.params.filter(like="south").rename(lambda name: name[: -len("[south]")])
    expected = slope(mean_of("x + I(x**2)", south, params), south, "x").mean()
    close(results.get_margeff(by_variable=True).params["x[south]"], expected, 1e-6)


def test_a_variable_moves_in_the_exposure_too(rows):
    results = fit(SSGLM, "count ~ years", rows, ["count"], family="poisson", exposure="years")
    expected = slope(results.predict, rows, "years").mean()
    close(results.get_margeff(by_variable=True).params["years"], expected, 1e-6)


@pytest.fixture(scope="module")
def with_gold_x():
    rows = survey(900)
    return rows, fit(SSGLM, "event ~ x + I(x**2)", rows, ["x"], family=BINOMIAL)


def test_a_gold_variable_is_averaged_over_the_labeled_rows(with_gold_x):
    rows, results = with_gold_x
    expected = slope(results.predict, rows[:LABELED], "x").mean()
    close(results.get_margeff(by_variable=True).params["x"], expected, 1e-6)


def test_the_naive_effect_is_that_of_the_proxy_on_every_row(with_gold_x):
    rows, results = with_gold_x
    machine = rows.assign(x=rows.x_llm)
    expected = slope(smf.logit("event ~ x + I(x**2)", machine).fit(disp=0).predict, machine, "x")
    close(results.get_margeff(by_variable=True).naive.params["x"], expected.mean(), 1e-6)


def clustered_effects(*tables, **options):
    options |= {"predicted": guesses("event"), "family": BINOMIAL}
    model = SSGLM.from_formula("event ~ topic * x", *tables, **options)
    return model.fit("CR3", {"groups": "firm"}).get_margeff("mean", by_variable=True)


@pytest.fixture(scope="module")
def from_frames(rows):
    return clustered_effects(*hide(rows, "event"))


@pytest.mark.parametrize("source", [as_stream, as_dask])
def test_a_table_in_parts_gives_the_same_effects(rows, from_frames, source):
    labeled, unlabeled = hide(rows, "event")
    same(clustered_effects(labeled, source(unlabeled)), from_frames, rtol=1e-6)


def test_a_file_gives_the_same_effects(rows, from_frames, tmp_path):
    labeled, unlabeled = hide(rows, "event")
    unlabeled.to_csv(tmp_path / "rows.csv", index=False)
    same(clustered_effects(labeled, tmp_path / "rows.csv"), from_frames, rtol=1e-6)


def test_labels_joined_by_key_give_the_same_effects(rows, from_frames):
    rows = rows.assign(id=rows.index)
    tables = rows[["id", "event"]][:LABELED], rows.drop(columns="event")
    same(clustered_effects(*tables, key="id"), from_frames, rtol=1e-6)


def test_a_population_is_averaged_over(rows):
    options = {"population": rows, "predicted": guesses("event"), "family": BINOMIAL}
    results = SSGLM.from_formula("event ~ x + I(x**2)", rows[:LABELED], **options).fit()
    expected = slope(results.predict, rows, "x").mean()
    close(results.get_margeff(by_variable=True).params["x"], expected, 1e-6)


@pytest.mark.parametrize("terms", ["age + I(age**2)", "age * x", "bs(age, 4)"])
def test_the_default_warns_of_a_variable_in_several_columns(rows, terms):
    results = logit(rows, terms)
    with pytest.warns(DataWarning, match="'age'.* several terms or columns.*by_variable=True"):
        effects = results.get_margeff()
    assert "by_variable" in effects.notes[0]


def test_a_step_beside_a_slope_is_left_out_with_a_warning(rows):
    results = logit(rows, "age + I(age > 50)")
    with pytest.warns(DataWarning, match="'age' also enters through a step"):
        effects = results.get_margeff(by_variable=True)
    chance = results.predict(rows)
    close(effects.params["age"], results.params["age"] * np.mean(chance * (1 - chance)), 1e-6)


def test_a_date_is_refused_by_name(rows):
    dated = rows.assign(day=pd.Timestamp("2020-01-01") + pd.to_timedelta(rows.firm, "D"))
    with pytest.raises(DataError, match="'day', which holds dates"):
        logit(dated, "day + x").get_margeff(by_variable=True)


@pytest.mark.parametrize(
    "term",
    ["I(1.0 * (age > 50))", "I(age * (age > 78)):x", "np.floor(age / 10)", "np.sign(age - 20)"],
)
def test_a_jump_in_a_numeric_term_is_reported_too(rows, term):
    results = fit(SSOLS, f"y ~ age + {term}", rows, ["y"])
    with pytest.warns(DataWarning, match="'age' also enters through a step"):
        results.get_margeff(by_variable=True)


@pytest.mark.parametrize(
    ("model", "terms", "options"),
    [
        (SSOLS, "d + I(d**2)", {"weights": "w"}),
        (SSOLS, "d + I(d**2) + age", {"weights": "w", "absorb": "firm"}),
        (SSIV, "[d + I(d**2) ~ z1 + I(z1**2)]", {"weights": "w"}),
    ],
)
@pytest.mark.filterwarnings("ignore:On the labeled rows, 'age' is constant")
def test_a_linear_model_has_effects_by_variable(rows, model, terms, options):
    results = fit(
        model, f"y ~ {terms}", rows.assign(y_llm=rows.y + rows.z2), ["y"], "HC0", **options
    )
    effects = results.get_margeff(by_variable=True)
    gradient = pd.Series({"d": 1, "I(d ** 2)": 2 * np.average(rows.d, weights=rows.w)})
    gradient = gradient.reindex(results.params.index, fill_value=0)
    assert list(effects.params.index) == ["d"]  # the firms absorb age
    close(effects.params, gradient @ results.params, 1e-6)
    close(effects.bse**2, gradient @ results.cov_params() @ gradient, 1e-6)


def test_what_a_linear_model_cannot_give_is_refused(rows):
    results = fit(SSOLS, "y ~ x", rows, ["y"], absorb="firm")
    with pytest.raises(DataError, match="are its coefficients.*by_variable=True"):
        results.get_margeff()
    with pytest.raises(DataError, match='"eydx" cannot be used with absorb='):
        results.get_margeff(method="eydx", by_variable=True)
