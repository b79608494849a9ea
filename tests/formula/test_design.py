"""Our evaluation of a formula against patsy's, and the rules where we go beyond it."""

import pickle

import numpy as np
import pandas as pd
import patsy
import pytest
from patsy import ContrastMatrix  # noqa: F401  (used in a formula)
from samples import close, same, split, table

from ssinference import DataError, DataWarning, SSMean

SHIFT = 2.5
KNOTS = [2.0, 3.5]


def wave(values, period=3):
    return np.sin(values * period)


def fit(formula, *tables, **options):
    return SSMean.from_formula(formula, *tables, eval_env=1, **options).fit()


def design(formula, labeled, rows):
    """Return our design columns on some rows, through the path that unlabeled chunks take."""
    model = SSMean.from_formula(formula, labeled)
    schema, features = model._labeled.schema, model._learned[0][0][1].features.map
    matrix = features.matrix(schema.convert(rows, "the rows", 0))
    return pd.DataFrame(matrix, columns=features.names)


TERMS = [
    "x + z + I(x**2) + np.log(z) + wave(x, period=2) + I(z - SHIFT)",
    "g * x + C(k) + I(x > 0)",
    "C(g, Sum) + C(k, Poly) + C(t, Helmert) + C(k, Diff):x",
    "C(g, Treatment('b')):C(k) + C(g, levels=['c', 'a', 'b']):z",
    "C(g, [[1, 0], [0, 2], [1, 1]]) + C(k, ContrastMatrix(np.eye(4)[:, :2], ['.a', '.b']))",
    "0 + g + g:x",
    "bs(z, 4) + bs(x, 9):g",
    "bs(z, knots=KNOTS, degree=2) + bs(x, 3, degree=1) + bs(w, 2, degree=0)",
    "bs(z, 5, include_intercept=True) - 1",
    "bs(k, 9) + bs(np.maximum(x, 0), 7) + bs(np.minimum(z, 3), 7)",
    "bs(center(np.log(z)), 4):bs(x, 3)",
    "cr(x, df=4) + cc(z, df=3) + te(cr(x, df=3), cr(w, df=3), constraints='center')",
    "center(x) + standardize(z) + Q('w') + Q('g') + scale(k)",
    "g.str.upper() + I(g == 'a'):x + pd.cut(z, [0, 2, 9]) + x.clip(-1, 1) + C(k // 2)",
]


@pytest.mark.parametrize("terms", TERMS)
def test_the_design_is_patsys(terms):
    labeled = table(400)
    others = table(3000, seed=1)
    for name in ("x", "z", "w"):
        others[name] = others[name].clip(labeled[name].min(), labeled[name].max())
    info = patsy.dmatrix(terms, labeled).design_info
    (expected,) = patsy.build_design_matrices([info], others, return_type="dataframe")
    expected = expected.drop(columns="Intercept", errors="ignore")
    ours = design(f"y ~ {terms}", labeled, others)
    assert list(ours.columns) == list(expected.columns)
    close(ours, expected, atol=1e-11)


@pytest.mark.filterwarnings("ignore::ssinference.DataWarning")
@pytest.mark.parametrize("terms", TERMS)
def test_results_pickle_with_their_design(terms, rows):
    results = fit(f"y ~ {terms}", *split(rows, 300))
    restored = pickle.loads(pickle.dumps(results))
    close(restored.predict(rows), results.predict(rows), rtol=1e-14)
    assert str(restored.summary()) == str(results.summary())


def test_spline_tails_are_a_short_polynomial_and_then_a_line(rows):
    def basis(*values):
        return design("y ~ bs(z, 4)", rows, pd.DataFrame({"z": values})).to_numpy()

    top = rows.z.max()
    last = top - rows.z.median()  # the width of the last knot interval
    inside = top - last * np.array([0, 0.2, 0.4, 0.6])
    cubic = np.polynomial.polynomial.polyfit(inside - top, basis(*inside), 3)
    close(basis(top + 0.15 * last), np.polynomial.polynomial.polyval(0.15 * last, cubic), atol=1e-9)
    slopes = np.polyfit(rows.z, basis(*rows.z), 1)[0]
    close(basis(top + 0.15 * last + 10) - basis(top + 0.15 * last), 10 * slopes)
    close(basis(-20) - basis(-21), slopes)


def test_given_spline_bounds_are_honoured(tables):
    labeled, unlabeled = tables
    unlabeled.loc[200, "z"] = 6.5
    with pytest.raises(DataError, match="unlabeled table: the value 6.5 is above upper_bound=6"):
        fit("y ~ bs(z, 4, upper_bound=6)", labeled, unlabeled)


def test_a_level_without_labels_takes_the_labeled_mean(tables):
    labeled, unlabeled = tables
    unlabeled.loc[200:229, "g"] = "new"
    with pytest.warns(DataWarning, match="level 'new', which holds 5% of the rows"):
        results = fit("y ~ g", labeled, unlabeled)
    means = labeled.groupby("g").y.mean()
    close(
        results.params,
        pd.concat([labeled.g, unlabeled.g]).map(means).fillna(labeled.y.mean()).mean(),
    )
    with pytest.warns(DataWarning, match="level 'new'"):
        same(fit("y ~ C(g, Helmert)", labeled, unlabeled), results)


@pytest.mark.parametrize(
    "term",
    [
        "I(x - x.mean())",
        "I(x / np.max(x))",
        "x.rank()",
        "pd.qcut(x, 4)",
        "pd.cut(x, 4)",
        "I(k > k.median())",
        "x.clip(upper=x.quantile(0.99))",
        "x.cumsum()",
        "np.sort(x)",
        "pd.Categorical(g).codes",
        "g.map(g.value_counts())",
        "patsy.bs(x, 4)",
        "bs(x - x.mean(), 4)",
        "I(x + outside)",
        "I(x + aligned)",
    ],
)
def test_a_term_that_depends_on_other_rows_is_refused(tables, term):
    outside = np.arange(120.0)
    aligned = pd.Series(outside)  # noqa: F841  (used in a formula)
    with pytest.raises(DataError, match=r"not a function of its own row.*center\(\)"):
        fit(f"y ~ {term}", *tables)


@pytest.mark.parametrize(
    ("formula", "message"),
    [
        ("y ~ x + outside", "calling scope"),
        ("y ~ x - 1", "no constant"),
        ("I((y > 1) + (z > 2)) ~ x", "OR and not a count"),
        ("I((high + ~high) / 2) ~ x", "OR and not a count"),
        ("center(y) ~ x", "centred or scaled by the labeled rows"),
        ("y ~ I(x^2)", r"XOR.*I\(x \*\* 2\)"),
        ("y ~ floor area", r"Q\('floor area'\)"),
        ("y ~ gdp-2020", r"Q\('gdp-2020'\)"),
        ("y ~ log(z)", r"Write np\.log"),
        ("y ~ X", "'x', which differs only in case"),
        ("y ~ id", "'id' is absent"),
        ("y ~ y + x", "among the covariates"),
        ("x + z", "needs responses"),
        ("y ~ x +", "Cannot read"),
        ("y ~ np.log(x)", r"'np.log\(x\)' is not a number in row \d+ of the labeled table"),
        ("y ~ bs(g, 4)", "one numeric column"),
        ("y ~ C(g, Treatment('zzz'))", "zzz"),
        ("y ~ C(k, np.eye(3))", r"contrast .*'C\(k, np.eye\(3\)\)'"),
    ],
)
def test_a_bad_formula_is_explained(rows, formula, message):
    outside = np.arange(600.0)  # noqa: F841  (used in a formula)
    rows = rows.assign(**{"floor area": rows.z, "gdp-2020": rows.z, "high": rows.y > 3})
    with pytest.raises(DataError, match=message):
        fit(formula, rows)


def test_a_power_outside_I_is_pointed_out(tables):
    with pytest.warns(DataWarning, match=r"write I\(x \*\* k\)"):
        fit("y ~ x**2", *tables)


def test_a_term_that_fails_on_an_unlabeled_row_names_it(tables):
    labeled, unlabeled = tables
    unlabeled.loc[125, "z"] = 0
    with pytest.raises(
        DataError, match=r"'np.log\(z\)' is infinite in row 6 of the unlabeled table"
    ):
        fit("y ~ np.log(z)", labeled, unlabeled)


def test_a_constant_may_come_from_a_full_set_of_dummies(tables):
    results = fit("y ~ 0 + g + x", *tables)
    same(results, fit("y ~ g + x", *tables))
    assert list(results.ols_results.params.index) == ["g[a]", "g[b]", "g[c]", "x"]
    assert "Aliased" not in str(results.summary())


def test_aliased_columns_are_dropped_and_named(rows):
    labeled, unlabeled = split(rows.assign(twice=2 * rows.x + 1, flat=7.0))
    results = fit("y ~ x + twice + flat + z", labeled, unlabeled)
    same(results, fit("y ~ x + z", labeled, unlabeled))
    assert "Aliased columns dropped: 'twice', 'flat'" in str(results.summary())


def test_an_alias_that_other_rows_break_is_pointed_out(rows):
    labeled, unlabeled = split(rows.assign(twice=2 * rows.x + 1, flat=7.0))
    unlabeled.loc[[200, 201], "twice"] += [0.5, -0.5]  # the mean still agrees
    with pytest.warns(DataWarning, match="'twice' is constant or repeats .* not on the other rows"):
        fit("y ~ x + twice + flat + z", labeled, unlabeled)


def test_an_id_used_as_a_factor_is_refused_before_it_expands():
    rows = pd.DataFrame({"y": np.arange(200_000.0), "person": np.arange(200_000)})
    with pytest.raises(
        DataError, match=r"200,000 of them from the term 'C\(person\)'.*limit is 2,000"
    ):
        fit("y ~ C(person)", rows)


def test_an_id_that_uses_up_the_rows_is_named():
    rows = pd.DataFrame({"y": np.arange(50.0), "person": np.arange(50)})
    with pytest.raises(DataError, match=r"no residual degrees of freedom.*49 from 'C\(person\)'"):
        fit("y ~ C(person)", rows)


def test_the_callers_names_are_seen_at_the_depth_asked_for(tables):
    def local(values):
        return values**2

    results = SSMean.from_formula("y ~ local(x)", *tables).fit()
    same(results, fit("y ~ I(x**2)", *tables))
    close(pickle.loads(pickle.dumps(results)).predict(tables[1]), results.predict(tables[1]))
    with pytest.raises(DataError, match="'local' in the term"):
        SSMean.from_formula("y ~ local(x)", *tables, eval_env=-1)
