"""The averaged ridge fit of penalty="auto", against a slow reference."""

import numpy as np
import pandas as pd
import patsy
import pytest
from numpy.testing import assert_allclose
from ridge_reference import Reference

from ssinference import SSATE, SSOLS, SSMean

pytestmark = pytest.mark.filterwarnings("ignore::ssinference.DataWarning")
LABELS = 30


def population(size=240, seed=0):
    rng = np.random.default_rng(seed)
    rows = pd.DataFrame(rng.normal(size=(size, 40))).add_prefix("e")
    rows["x"] = rng.lognormal(size=size, sigma=0.5)
    rows["z"] = 100 * rows.x + 80 * rng.normal(size=size)
    rows["w"] = rng.uniform(1, 4, size)
    rows["chance"] = rng.uniform(0.08, 0.2, size)
    rows["firm"] = np.arange(size) % 10
    rows["task"] = np.arange(size) % 3
    rows["arm"] = np.arange(size) % 2
    signal = 2 * rows.x - 0.4 * rows.x**2 + 0.005 * rows.z + rows.e0 + 0.2 * rows.firm
    rows["y"] = (signal + rng.normal(size=size)).where(rows.index < LABELS)
    return rows


ROWS = population()
PLAIN = ROWS[["x", "z", "e0"]]
SQUARES = ROWS[["x", "z"]] ** 2
FORMULA = "y ~ x + z + e0 + I(x**2) + I(z**2)"


def fit(formula=FORMULA, rows=ROWS, **options):
    return SSMean.from_formula(formula, rows, penalty="auto", **options).fit()


def assert_agree(results, reference):
    assert_allclose(results.params, reference.estimate, rtol=1e-8)
    assert_allclose(results.bse, reference.hc3, rtol=1e-7)


def test_plain_columns():
    assert_agree(fit("y ~ x + z + e0"), Reference(ROWS.y, PLAIN))


def test_powers_are_curved():
    assert_agree(fit(), Reference(ROWS.y, PLAIN, SQUARES))


def test_products_are_curved():
    assert_agree(fit("y ~ x * z + e0"), Reference(ROWS.y, PLAIN, (ROWS.x * ROWS.z).to_frame()))


@pytest.mark.parametrize("terms", ["cr(x, df=4)", "x + cr(x, df=4)"])
def test_a_splines_straight_part_is_plain(terms):
    learned = patsy.dmatrix("cr(x, df=4) - 1", ROWS[:LABELS]).design_info
    (basis,) = patsy.build_design_matrices([learned], ROWS)
    assert_agree(fit(f"y ~ {terms} + z + e0"), Reference(ROWS.y, PLAIN, basis))


def test_more_columns_than_labels():
    columns = ROWS.filter(regex="^e")
    assert_agree(fit("y ~ " + " + ".join(columns)), Reference(ROWS.y, columns))


def test_a_level_with_one_label_rules_out_no_penalty():
    rows = ROWS.assign(rare=1.0 * (ROWS.index % LABELS == 0))
    assert_agree(fit("y ~ x + rare", rows), Reference(rows.y, rows[["x", "rare"]]))


def test_weights_and_chances():
    reference = Reference(ROWS.y, PLAIN, SQUARES, weights=ROWS.w, chances=ROWS.chance)
    assert_agree(fit(weights="w", label_prob="chance"), reference)


def test_the_dummies_of_label_strata_have_no_penalty():
    rows = ROWS.assign(task=(ROWS.index % 7) // 3)
    chances = rows.y.notna().groupby(rows.task).transform("mean")
    dummies = pd.get_dummies(rows.task, drop_first=True)
    reference = Reference(rows.y, PLAIN, SQUARES, dummies, chances=chances)
    assert_agree(fit(rows=rows, label_strata="task"), reference)


def test_clusters_are_left_out_whole():
    results = SSMean.from_formula(FORMULA, ROWS, penalty="auto").fit("CR3", {"groups": "firm"})
    reference = Reference(ROWS.y, PLAIN, SQUARES, clusters=ROWS.firm)
    assert_allclose(results.params, reference.estimate, rtol=1e-8)


def test_an_offset_is_taken_off_first():
    reference = Reference(ROWS.y - ROWS.e0, ROWS[["x", "z"]])
    assert_allclose(fit("y ~ x + z", offset="e0").params, reference.estimate + ROWS.e0.mean())


def test_known_means_standardise_by_the_labeled_rows():
    labeled = ROWS[:LABELS]
    reference = Reference(labeled.y, PLAIN[:LABELS])
    means = PLAIN.mean()
    point = np.append(1, (means - PLAIN[:LABELS].mean()) / PLAIN[:LABELS].std(ddof=0))
    expected = point @ reference.g @ reference.design.T @ reference.y
    assert_allclose(fit("y ~ x + z + e0", labeled, population_means=means).params, expected)


def test_a_population_that_holds_the_labels_gives_the_same_estimate():
    results = fit(rows=ROWS[:LABELS], population=ROWS.drop(columns="y"))
    assert_allclose(results.params, Reference(ROWS.y, PLAIN, SQUARES).estimate)


def test_classes_share_a_penalty():
    classes = pd.cut(ROWS.y, 3, labels=False)
    dummies = pd.get_dummies(classes).astype(float).where(classes.notna())
    results = fit("C(k) ~ x + z + e0", ROWS.assign(k=classes))
    assert_allclose(results.params, Reference(dummies, PLAIN).estimate)


def test_each_arm_is_standardised_over_all_rows():
    results = SSATE.from_formula("y ~ x + z + e0", ROWS, treatment="arm", penalty="auto").fit()
    control, treated = (Reference(ROWS.y.where(ROWS.arm == arm), PLAIN) for arm in (0, 1))
    assert_allclose(results.params, treated.estimate - control.estimate)


@pytest.mark.parametrize("columns", [["x", "z", "e0"], list(ROWS.filter(regex="^e"))])
def test_blocks_have_no_penalty(columns):
    formula = "y ~ " + " + ".join(columns)
    model = SSATE.from_formula(formula, ROWS, treatment="arm", blocks="task", penalty="auto")
    dummies = pd.get_dummies(ROWS.task, drop_first=True)
    control, treated = (
        Reference(ROWS.y.where(ROWS.arm == arm), ROWS[columns], free=dummies) for arm in (0, 1)
    )
    assert_allclose(model.fit().params, treated.estimate - control.estimate)


def test_an_arms_proxy_has_no_penalty():
    means = []
    for arm in (0, 1):
        in_arm = ROWS.arm == arm
        f = Reference(ROWS.y.where(in_arm), ROWS[["x", "z"]], free=ROWS[["e0"]]).predictions
        x = np.column_stack([np.ones(len(ROWS)), ROWS[["x", "z"]]])
        means.append(x.mean(axis=0) @ np.linalg.lstsq(x[in_arm], f[in_arm], rcond=None)[0])
    options = {"treatment": "arm", "predicted": {"y": "e0"}, "penalty": "auto"}
    results = SSATE.from_formula("y ~ x + z", ROWS, **options).fit()
    assert_allclose(results.params, means[1] - means[0])


def test_auxiliary_terms_are_penalised_and_the_models_own_are_not():
    proxy = Reference(ROWS.y, ROWS[["z", "e0"]], SQUARES, ROWS[["x"]]).predictions
    auxiliary = "z + e0 + I(x**2) + I(z**2)"
    results = SSOLS.from_formula("y ~ x", ROWS, auxiliary=auxiliary, penalty="auto").fit()
    guessed = SSOLS.from_formula("y ~ x", ROWS.assign(f=proxy), predicted={"y": "f"}).fit()
    assert_allclose(results.params, guessed.params)


def residual_maker(columns):
    reference = Reference(ROWS.y, columns)
    return np.eye(LABELS) - reference.design @ reference.g @ reference.design.T


def test_the_degrees_of_freedom_are_satterthwaites():
    columns = ROWS.filter(regex="^e")
    squared = np.linalg.matrix_power(residual_maker(columns), 2)
    expected = np.trace(squared) ** 2 / np.trace(squared @ squared)
    assert fit("y ~ " + " + ".join(columns)).df_resid == round(expected)


def test_the_classical_variance_allows_for_shrunken_residuals():
    columns = ROWS.filter(regex="^e")
    maker = residual_maker(columns)
    y = ROWS.y[:LABELS]
    mse = np.sum((maker @ y) ** 2) / round(np.trace(maker @ maker))
    expected = (1 / LABELS - 1 / len(ROWS)) * mse + y.var() / len(ROWS)
    model = SSMean.from_formula("y ~ " + " + ".join(columns), ROWS, penalty="auto")
    assert_allclose(model.fit("nonrobust").bse ** 2, expected)


def test_predictions():
    assert_allclose(fit().predict(ROWS), Reference(ROWS.y, PLAIN, SQUARES).predictions)


def test_the_summary_gives_the_trace_as_the_effective_columns():
    effective = Reference(ROWS.y, PLAIN, SQUARES).leverage.sum() - 1
    assert f"{effective:.1f} effective columns of 5" in str(fit().summary())
