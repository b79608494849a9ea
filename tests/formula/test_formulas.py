"""The formula language: arithmetic outside I(), the dot, poly, knots, and habits from R."""

import pickle
import re

import numpy as np
import pandas as pd
import patsy
import pytest
from samples import close, same, split

from ssinference import SSOLS, DataError, DataWarning, SSMean
from ssinference.formula.matrix import Design
from ssinference.formula.parser import Parser
from ssinference.formula.terms import columns_of
from ssinference.io.columns import learn_type
from ssinference.io.rows import Schema, Tally

FIXED = {"knots": [0], "lower_bound": -9, "upper_bound": 9}


def fit(formula, *tables, **options):
    return SSMean.from_formula(formula, *tables, eval_env=1, **options).fit()


def learned(text, labeled):
    """Return a design, and a function that gives its matrix on any table."""
    terms = Parser(list(labeled), "the table", globals()).terms(text)
    names = columns_of(terms.expressions)
    schema = Schema({name: learn_type(name, labeled[name], True) for name in names})

    def typed(table):
        return schema.complete(schema.convert(table, "the table", 0), Tally())

    design = Design(terms, schema.types, typed(labeled))
    return design, lambda table: design.matrix(typed(table))


@pytest.mark.parametrize(
    "left",
    [
        *["y - z", "y / z", "y * z", "y - 1", "-y", "y + 1", "y**2", "y * y", "y + y", "0 + y"],
        *["100 * y", "(y + z) / 2", "y + z - w", "np.abs(y) - np.log(z)", "y > -1", "1 - y"],
    ],
)
def test_arithmetic_on_the_left_is_refused_with_advice_that_works(rows, left):
    with pytest.raises(DataError, match=re.escape(f"I({left})")):
        fit(f"{left} ~ x", rows)
    close(fit(f"I({left}) ~ x", rows).params, eval(left, {"np": np, **rows}).mean())


def test_a_sum_on_the_left_is_two_responses(rows):
    assert list(fit("y + (z + np.log(z)) ~ x", rows).params.index) == ["y", "z", "np.log(z)"]


def test_a_sum_in_a_comparison_on_the_left_is_pointed_out(rows):
    with pytest.warns(DataWarning, match=r"write I\(y \+ z > 2\)"):
        fit("y + z > 2 ~ x", rows)


@pytest.mark.parametrize(
    ("right", "advice"),
    [
        ("x - z", "I(x - z)"),
        ("w + x - np.log(z)", "I(x - np.log(z))"),
        ("x * x", "I(x ** 2)"),
        ("z + x:x", "I(x ** 2)"),
        ("(x - z)**2", "I((x - z) ** k)"),
        ("x / z", "I(x / z)"),
    ],
)
def test_arithmetic_on_the_right_is_pointed_out(tables, right, advice):
    for build in (
        lambda: SSMean.from_formula(f"y ~ {right}", *tables),
        lambda: SSOLS.from_formula("y ~ k", *tables, auxiliary=right),
    ):
        with pytest.warns(DataWarning) as caught:
            build().fit()
        assert any(advice in str(warning.message) for warning in caught)


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("right", ["x * z - x:z", "g / x", "(x + z)**2 - z", "g + x - 1"])
def test_proper_use_of_the_operators_is_quiet(rows, right):
    expected = patsy.dmatrix(right, rows).design_info.column_names
    assert learned(right, rows)[0].names == [name for name in expected if name != "Intercept"]


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize(
    ("formula", "terms"),
    [
        ("y ~ .", ["a", "class", "Q('b c')"]),
        ("y~.-a", ["class", "Q('b c')"]),
        ('y ~ . - Q("b c") - Q("a") - weight', ["class"]),
        ("I(y - a) ~ .**2", ["class", "Q('b c')", "class:Q('b c')"]),
        ("y + a ~ . + np.log(weight)", ["class", "Q('b c')", "np.log(weight)"]),
    ],
)
def test_a_dot_stands_for_the_columns_with_no_other_role(formula, terms):
    parser = Parser(["a", "y", "class", "b c", "weight"], "the table", {})
    parsed = parser.formula(formula, reserved=["weight"])
    assert [":".join(factor.code for factor in term) for term in parsed.rhs.terms] == terms


@pytest.fixture
def oddly_named(rows):
    return split(rows[["x", "g", "y", "z"]].rename(columns={"z": 'it\'s "z"'}))


def test_a_dot_fits_as_its_columns_do(rows, oddly_named):
    same(fit("y ~ .", *oddly_named), fit("y ~ x + g + z", *split(rows)))


def test_a_dot_in_auxiliary_passes_over_the_regressors(rows, oddly_named):
    same(
        SSOLS.from_formula("y ~ x", *oddly_named, auxiliary=".").fit(),
        SSOLS.from_formula("y ~ x", *split(rows), auxiliary="g + z").fit(),
    )


def test_a_dot_may_stand_for_more_columns_than_patsy_can_add():
    wide = Parser(["y", *(f"x{i}" for i in range(1500))], "the table", {})
    assert len(wide.formula("y ~ .").rhs.terms) == 1500


def test_a_misspelled_column_cannot_be_taken_from_a_dot(tables):
    with pytest.raises(DataError, match="'gg' is absent"):
        fit("y ~ . - gg", *tables)


def test_a_dot_needs_a_column(rows):
    with pytest.raises(DataError, match="stands for no column"):
        fit("y ~ .", rows[["y"]])


@pytest.mark.parametrize("name", ["Intercept", "dose_\N{MICRO SIGN}g"])
def test_names_that_patsy_or_python_would_change(rows, name):
    table = rows[["y", "x", "z"]]
    renamed = split(table.rename(columns={"x": name}))
    same(fit(f"y ~ . + I({name} ** 2)", *renamed), fit("y ~ . + I(x ** 2)", *split(table)))


def test_dotted_names_are_columns(rows):
    names = {"y": "human.score", "x": "judge.a.score", "g": "judge.name", "w": "z.clip"}
    dotted = [table.rename(columns=names) for table in split(rows)]
    formula = (
        "{y} ~ {x} + np.abs({x}) + {x}.clip(0, 1) + z.clip(2, 3) + {w} + C({g}, Treatment('b'))"
    )
    plain = fit(formula.format(y="y", x="x", g="g", w="w"), *split(rows))
    same(fit(formula.format(**names), *dotted), plain)
    few = [table.filter(names.values()) for table in dotted]
    assert len(fit("human.score ~ . - judge.name", *few).diagnostics()) == 2


@pytest.mark.parametrize("left", ["poly(y, 1)", "bs(y, df=1, degree=1)"])
def test_a_response_on_a_learned_scale_is_refused(tables, left):
    with pytest.raises(DataError, match="from the labeled rows"):
        fit(f"{left} ~ x", *tables)


def test_poly_is_orthonormal_on_the_labeled_rows_and_fixed_after(tables):
    labeled, unlabeled = tables
    q, r = np.linalg.qr(np.vander(labeled.z, 5, increasing=True))
    to_basis = np.linalg.inv(r) * np.sign(np.diag(r))
    matrix = learned("poly(z, 4)", labeled)[1]
    close(matrix(labeled), (q * np.sign(np.diag(r)))[:, 1:], atol=1e-9)
    close(matrix(unlabeled), (np.vander(unlabeled.z, 5, True) @ to_basis)[:, 1:], atol=1e-9)


def test_raw_poly_has_the_powers_in_the_order_of_r(tables):
    labeled, _ = tables
    x, z = labeled.x, labeled.z
    close(
        learned("poly(x, z, degree=2, raw=True)", labeled)[1](labeled).T, [x, x**2, z, x * z, z**2]
    )


def test_poly_fits_as_plain_powers_do_far_from_zero(tables):
    poly = "a variable of the caller's"  # noqa: F841
    results = fit("y ~ poly(x + 1e6, degree=3)", *tables)
    close(results.params, fit("y ~ x + I(x**2) + I(x**3)", *tables).params, rtol=1e-7)


def test_poly_pickles(tables):
    results = fit("y ~ poly(x, 3)", *tables)
    close(pickle.loads(pickle.dumps(results)).predict(tables[1]), results.predict(tables[1]))


def test_poly_needs_more_values_than_its_degree(tables):
    with pytest.raises(DataError, match="4 distinct values"):
        fit("y ~ poly(k, 4)", *tables)


@pytest.mark.parametrize("spline", ["bs(x, knots={})", "bs(x, None, {}, 1)", "0 + cr(x, knots={})"])
def test_knots_beyond_the_labeled_range_are_left_out(tables, spline):
    with pytest.warns(DataWarning, match="leaves out the knots at -8, 7"):
        results = fit(f"y ~ {spline.format([-8, 0, 1, 7])}", *tables)
    same(results, fit(f"y ~ {spline.format([0, 1])}", *tables))


@pytest.mark.parametrize(
    "term",
    [
        *["bs(x, 5)", "bs(x, knots=[0])", "bs(x, knots=[0], lower_bound=-9)", "bs(x, **FIXED)"],
        *["bs(x, 4, lower_bound=-9, upper_bound=9)", "bs(x, 3, lower_bound=-9, upper_bound=9)"],
        *["bs(x, None, [0], 1, False, -9, 9)", "bs(x, None, [x.mean()], 1, False, -9, 9)"],
        *["cr(x, df=4)", "cr(x, **FIXED)", "cr(x, constraints='center', **FIXED)", "cc(x, 3)"],
        *["te(cr(x, **FIXED), cr(z, **FIXED))", "te(cr(x, **FIXED), cr(z, 3))", "x", "np.log(z)"],
        "te(cr(x, **FIXED), cr(z, **FIXED), constraints='center')",
        *["poly(x, 2)", "poly(x, 2, raw=True)"],
    ],
)
def test_learns_knots_is_true_where_other_labels_give_another_basis(rows, term):
    first, second = (learned(term, part)[1](rows[:50]) for part in (rows[:100], rows))
    expression = Parser(list(rows), "the table", globals()).expression(term)
    assert expression.learns_knots == (not np.allclose(first, second))


def test_factors_with_one_labeled_level_are_listed(rows):
    rows = rows.assign(depot="north", open=True)
    design = learned("x + g + C(depot) + open + I(z > 0):x", rows)[0]
    assert design.single_level_factors == ["C(depot)", "open", "I(z > 0)"]


@pytest.mark.parametrize(
    ("term", "advice"),
    [
        ("factor(k)", "C(x)"),
        ("as.factor(k)", "C(x)"),
        ("ns(x, 4)", "cr(x, df=4"),
        ("sqrt(z)", "np.sqrt"),
        ("ifelse(x > 0, 1, 0)", "np.where"),
        ("poly(x, 2, raw=TRUE)", "True"),
        ("bs(x, knots=c(0, 1))", "square brackets"),
        ("(x + z)^2", "**"),
        (".^2", "**"),
        ("x + (1 | k)", "random effects"),
        ("t | k", "fixed effects"),
        ("I(k %in% c(1, 2))", "isin"),
        ("I(t & k > 1)", "in brackets"),
        ("I(k > 1 & t)", "in brackets"),
        ("I(x > 0 & (t == 1))", "in brackets"),
        ("x + (1 | g)", "random effects"),
        ("I(~t)", "(t == 0)"),
        ("I(k ^ t)", "I(k ** t)"),
        ("x / 100", "I(x / 100)"),
        ("1 / z", "inside I()"),
        ("x \N{MINUS SIGN} z", "Retype"),
        ("np.log(.)", "term of its own"),
        ("x ~ z", "more than one ~"),
        ("poly(x, deg=2)", "poly(x, 2)"),
        ("cr(x, knots=[50])", "needs a knot between"),
        ("bs(x, knots=[50], degree=0)", "needs a knot between"),
    ],
)
def test_habits_from_r_get_advice(tables, term, advice):
    with pytest.raises(DataError, match=re.escape(advice)):
        fit(f"y ~ {term}", *tables)


LOOKUP = np.array([5.0, 7.0, 4.0, 9.0])


def last_digit(values):
    return values % 10


def damped_power(values):
    return np.log(1 + values**5)


@pytest.fixture
def counts():
    rng = np.random.default_rng(0)
    a, b = rng.integers(2, size=(2, 60))
    serial = 2**62 + 101 * rng.integers(5, size=60)
    size = rng.integers(1, 10**6, size=60)
    return pd.DataFrame({"a": a, "b": b, "k": a + 2 * b, "serial": serial, "size": size})


@pytest.mark.parametrize("dtype", ["int64", "Int64", "uint64", object, "int64[pyarrow]"])
@pytest.mark.parametrize(
    ("term", "expected"),
    [
        *[(f"I({code})", code) for code in ("a & b", "a | b", "a ^ b", "a & ~b", "k >> 1")],
        *[(f"I({code})", code) for code in ("size << 50", "size**5", "size**-1", "a - k")],
        *[(f"I({code})", code) for code in ("serial % 2", "serial - 2**62", "serial * serial")],
        *[(f"I({code})", code) for code in ("size**5 % 7", "serial // 100 % 3", "4 * serial % 7")],
        ("I(1 * (serial == 2**62))", "serial == 2**62"),
        ("np.bitwise_xor(k, a)", "k ^ a"),
        ("np.mod(serial, 7)", "serial % 7"),
        ("np.square(serial)", "serial**2"),
        ("I(np.power(size, 3) % 7)", "size**3 % 7"),
        ("I(pow(size, 4) % 7)", "size**4 % 7"),
        ("np.fmod(abs(serial), 7)", "serial % 7"),
        ("np.fmod(3 * serial, 7)", "3 * serial % 7"),
        ("I(np.maximum(3 * serial, k) % 7)", "3 * serial % 7"),
        ("np.log(serial)", "np.log(float(serial))"),
        ("np.reciprocal(k % 3 + 1)", "1 / (k % 3 + 1)"),
        ("LOOKUP[k]", "LOOKUP[k]"),
        ("last_digit(serial)", "serial % 10"),
        ("damped_power(size)", "np.log(1.0 + size**5)"),
        ("damped_power(serial)", "np.log(1.0 + serial**5)"),
        ("size.pow(5)", "size**5"),
        ("size.astype(str).str.len()", "len(str(size))"),
    ],
)
def test_integer_arithmetic_is_pythons(counts, term, expected, dtype):
    if "arrow" in str(dtype):
        pytest.importorskip("pyarrow")
    wanted = [float(eval(expected, globals(), row)) for row in counts.to_dict("records")]
    counts = counts.astype(dtype)
    close(learned(term, counts)[1](counts)[:, 0], wanted, rtol=1e-12)


def test_large_ids_stay_apart_as_levels(counts):
    counts["serial"] = counts.serial.astype("Int64").mask(counts.index == 3)
    design, matrix = learned("C(serial)", counts)
    expected = pd.get_dummies(counts.serial.dropna(), drop_first=True)
    assert design.names == [f"C(serial)[T.{level}]" for level in expected]
    close(matrix(counts), expected.to_numpy(float))


def test_large_ids_that_arrive_as_floats_are_refused(counts):
    _, matrix = learned("C(serial)", counts)
    with pytest.raises(DataError, match="needs every digit of 'serial'"):
        matrix(counts.astype(float))


def test_integers_may_arrive_as_floats(counts):
    floats = counts.astype(float)
    for labeled, other in (counts, floats), (floats, counts):
        close(learned("I(a & k)", labeled)[1](other)[:, 0], counts.a & counts.k)


def test_bitwise_operators_refuse_fractions(counts):
    with pytest.raises(DataError, match="take whole numbers"):
        learned("I(a & k)", counts)[1](counts + 0.5)


def test_an_integer_divided_by_zero_is_refused(counts):
    with pytest.raises(DataError, match="finite on every row"):
        learned("I(k // a)", counts)[1](counts)


def test_integers_may_have_gaps(counts):
    gappy = counts.astype("Int64").mask(counts.index.to_series() % 9 == 0, axis=0)
    gappy["y"] = np.where(counts.index < 40, np.sqrt(counts["size"]), np.nan)
    results = fit("y ~ I(k & 1) + I(serial % 2)", gappy, missing="indicator")
    assert (results.nobs, results.nobs_unlabeled) == (40, 20)
