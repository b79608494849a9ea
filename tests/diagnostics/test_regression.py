"""What is said of coefficients that the labels cannot support."""

import warnings

import numpy as np
import pytest
from regressions import fit, survey

from ssinference import SSGLM, SSIV, SSOLS, DataWarning


@pytest.fixture
def rows():
    return survey()


@pytest.mark.parametrize("formula", ["y ~ x + C(depot)", "y ~ x * depot", "y ~ x + I(x > 99)"])
def test_a_factor_with_one_level_is_named(rows, formula):
    with pytest.warns(DataWarning, match="(depot|x > 99).* (has only one level|is constant)"):
        fit(SSOLS, formula, rows.assign(depot="north"), ["y"])


@pytest.mark.parametrize(
    "terms", ["bs(x, df=5)", "0 + cr(x, df=4)", "poly(x, 2)", "z:bs(x, knots=[0])"]
)
def test_columns_that_the_labels_choose_are_pointed_out(rows, terms):
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        fit(SSOLS, f"y ~ {terms}", rows, ["y"])
    assert any("knots, bounds or polynomials" in str(each.message) for each in caught)


def test_fixed_knots_and_knots_that_define_no_coefficient_are_not(rows):
    fixed = "y ~ bs(x, knots=[0], degree=1, lower_bound=-5, upper_bound=5)"
    assert not any(
        "knots" in note for note in fit(SSOLS, fixed, rows, ["y"], auxiliary="bs(z, 4)").notes
    )
    assert not any(
        "knots" in note for note in fit(SSIV, "y ~ [d ~ poly(z1, 2)]", rows, ["y"]).notes
    )


@pytest.mark.filterwarnings("ignore:(The default interval|Some unlabeled)")
@pytest.mark.parametrize("labels", [1, 3])
@pytest.mark.parametrize(
    ("terms", "name"),
    [
        ("0 + shop", r"shop\[kiosk\]"),
        ("shop", r"shop\[T.north\]"),  # the reference level has no column of its own
        ("flag", "flag"),
        ("a * b", "a:b"),
    ],
)
def test_a_coefficient_that_rests_on_a_tiny_cell_is_named(rows, labels, terms, name):
    rare = (rows.index < labels) | (rows.index >= 1480)
    rows = rows.assign(shop=rows.region.mask(rare, "kiosk"), flag=1 * rare)
    rows = rows.assign(a=1 * (rare | (rows.year == 0)), b=1 * (rare | (rows.year == 1)))
    with pytest.warns(DataWarning, match=f"'{name}'.* effectively rests on only"):
        results = fit(SSOLS, f"y ~ {terms}", rows, ["y"])
    assert results.bse.max() < 10


def test_a_small_cell_gets_a_note(rows):
    rows["flag"] = 1 * (rows.index % 40 == 0)
    notes = fit(SSOLS, "y ~ flag", rows, ["y"]).notes
    assert any("'flag' effectively rests on only about 7" in note for note in notes)


def test_clean_samples_are_seldom_warned_of():
    warned = 0
    for seed in range(40):
        rows = survey(seed=seed)
        for model, formula, gold, options in [
            (SSOLS, "y ~ x + topic", ["y", "x", "topic"], {}),
            (SSOLS, "y ~ x", ["y"], {"absorb": "firm"}),
            (SSGLM, "event ~ x + z", ["event"], {"family": "binomial"}),
            (SSIV, "y ~ z + [d ~ z1 + z2]", ["y", "d"], {}),
        ]:
            with warnings.catch_warnings(record=True) as caught:
                warnings.simplefilter("always")
                fit(model, formula, rows, gold, **options)
            warned += bool(caught)
    assert warned <= 3


def said(rows, labeled, *how, **options):
    """Return the warnings on a fit with fixed effects, in which the marked rows have labels."""
    table = rows.assign(y=rows.y.where(labeled))
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        SSOLS.from_formula("y ~ x", table, predicted={"y": "y_llm"}, **options).fit(*how)
    return " ".join(str(each.message) for each in caught)


@pytest.mark.parametrize("late_rate", [0, 0.05])
def test_absorbed_levels_that_were_labeled_at_other_rates_are_reported(rows, late_rate):
    rows["chance"] = np.where(rows.year < 3, 0.4, late_rate)
    labeled = np.random.default_rng(1).random(len(rows)) < rows.chance
    absorb = ["firm", "year"]
    assert "differ from the others in 'year'" in said(rows, labeled, absorb=absorb)
    if late_rate:
        assert "differ" not in said(rows, labeled, absorb=absorb, label_prob="chance")
        assert "differ" not in said(rows, labeled, absorb=absorb, label_strata="year")


def test_absorbed_levels_without_labels_are_no_fault_if_labels_were_random(rows):
    rows["pair"], rows["state"] = rows.index // 2, rows.firm // 6
    for seed in range(5):
        rng = np.random.default_rng(seed)
        assert "differ" not in said(rows, rng.random(len(rows)) < 0.1, absorb=["pair", "year"])
        whole_firms = rng.permutation(60)[rows.firm] < 15
        assert "differ" not in said(rows, whole_firms, absorb=["firm", "state", "year"])


def test_dummies_of_the_clusters_do_not_condemn_the_slope(rows):
    with pytest.warns(DataWarning, match="does not bear on the other estimates") as caught:
        fit(SSOLS, "y ~ x + C(year)", rows, ["y"], "cluster", {"groups": "year"})
    assert "'x'" not in str(caught[0].message)
