"""Planned sizes against textbook formulas, statsmodels' power analysis and simulation."""

import math

import numpy as np
import pytest
from scipy import stats
from statsmodels.stats.power import TTestIndPower, TTestPower

from ssinference import DataError, DataWarning
from ssinference.risk import plan_labels

JUDGE = {"proportion": 0.3, "sensitivity": 0.9, "specificity": 0.8}
NUMERIC = {"std_dev": 2, "r_squared": 0.6}


def test_a_poll_needs_the_textbook_size():
    plan = plan_labels(half_width=0.05, proportion=0.5, r_squared=0)
    assert (plan.nobs, plan.nobs_supervised, plan.power) == (385, 385, None)


@pytest.mark.parametrize("alternative", ["two-sided", "larger", "smaller"])
@pytest.mark.parametrize(("arms", "analysis"), [(1, TTestPower()), (2, TTestIndPower())])
def test_without_predictions_it_is_the_t_test(arms, analysis, alternative):
    effect = -0.6 if alternative == "smaller" else 0.6
    shared = {"alpha": 0.01, "alternative": alternative}
    plan = plan_labels(effect=effect, power=0.9, std_dev=2, r_squared=0, arms=arms, **shared)
    each = plan.nobs // arms
    assert plan.power == pytest.approx(analysis.power(effect / 2, each, **shared))
    assert analysis.power(effect / 2, each - 1, **shared) < 0.9 <= plan.power
    helped = plan_labels(effect=effect, power=0.9, **NUMERIC, arms=arms, **shared)
    assert helped.nobs_supervised == plan.nobs > 2 * helped.nobs


def test_a_judge_explains_its_squared_correlation():
    labels = np.repeat([1, 1, 0, 0], [27, 3, 14, 56])
    verdicts = np.repeat([1, 0, 1, 0], [27, 3, 14, 56])
    plan = plan_labels(nobs=200, **JUDGE)
    assert plan.r_squared == pytest.approx(np.corrcoef(labels, verdicts)[0, 1] ** 2)
    assert plan_labels(nobs=200, proportion=0.3, sensitivity=1, specificity=0).r_squared == 0


@pytest.mark.parametrize("guesses", [JUDGE, NUMERIC])
@pytest.mark.parametrize("arms", [1, 2])
def test_the_size_is_the_least_that_reaches_the_goal(guesses, arms):
    study = {**guesses, "arms": arms, "rows": 50_000}
    plan = plan_labels(half_width=0.05, **study)
    assert plan.half_width <= 0.05 < plan_labels(nobs=plan.nobs - arms, **study).half_width
    plan = plan_labels(effect=0.08, **study)
    assert plan.power >= 0.8 > plan_labels(nobs=plan.nobs - arms, effect=0.08, **study).power


def simulated_arm(rng, guesses, shift, rows, nobs, runs=4000):
    """Return the regression estimates of many studies, and their estimated variances."""
    if "proportion" in guesses:
        y = rng.random((runs, rows)) < guesses["proportion"] + shift
        x = rng.random(y.shape) < np.where(y, guesses["sensitivity"], 1 - guesses["specificity"])
    else:
        x, noise = rng.normal(size=(2, runs, rows))
        y = shift + 2 * (0.6**0.5 * x + 0.4**0.5 * noise)
    y = y[:, :nobs].astype(float)
    centred_x = x[:, :nobs] - x[:, :nobs].mean(1, keepdims=True)
    slope = (centred_x * y).sum(1) / (centred_x**2).sum(1)
    mse = (y - slope[:, None] * centred_x).var(1, ddof=2)
    estimate = y.mean(1) + slope * (x.mean(1) - x[:, :nobs].mean(1))
    return estimate, (1 / nobs - 1 / rows) * mse + y.var(1, ddof=1) / rows


@pytest.mark.parametrize(("guesses", "effect"), [(JUDGE, 0.1), (NUMERIC, 0.5)])
@pytest.mark.parametrize("arms", [1, 2])
def test_simulated_studies_have_the_planned_error_and_power(guesses, effect, arms):
    rng = np.random.default_rng(0)
    plan = plan_labels(effect=effect, arms=arms, rows=1000, **guesses)
    sizes = 1000 // arms, plan.nobs // arms
    estimate, variance = simulated_arm(rng, guesses, effect, *sizes)
    control = simulated_arm(rng, guesses, 0, *sizes) if arms == 2 else None
    null, more = control or (guesses.get("proportion", 0), 0)
    assert (estimate - null).std() == pytest.approx(plan.std_err, rel=0.04)
    quantile = 1.96 if guesses is JUDGE else stats.t.isf(0.025, plan.nobs - 2 * arms)
    detected = np.abs(estimate - null) > quantile * np.sqrt(variance + more)
    assert detected.mean() == pytest.approx(plan.power, abs=0.03)


def test_a_perfect_judge_still_needs_three_over_the_half_width():
    plan = plan_labels(half_width=0.01, proportion=0.5, sensitivity=1, specificity=1)
    assert plan.nobs == math.ceil(-math.log(0.05) / 0.01)


def test_a_sequential_plan_uses_the_mixture_boundary():
    r = -2 * math.log(0.05) + math.log(1 - 2 * math.log(0.05))
    plan = plan_labels(nobs=300, sequential=True, **JUDGE)
    boundary = math.sqrt((r + 1) / r * math.log((r + 1) / 0.05**2))
    assert plan.half_width / plan.std_err == pytest.approx(boundary)


def test_a_goal_beyond_the_rows_says_how_many_it_takes():
    needed = math.ceil(0.21 * (stats.norm.isf(0.025) / 0.01) ** 2)
    with pytest.raises(DataError, match=rf"No number of labels.*2,000 rows.*0.0201.*{needed:,}"):
        plan_labels(half_width=0.01, rows=2000, **JUDGE)
    assert plan_labels(half_width=0.01, rows=needed, **JUDGE).nobs <= needed


def test_a_power_beyond_the_rows_says_what_they_reach():
    with pytest.raises(DataError, match="No number of labels.*a power of 0.2"):
        plan_labels(effect=0.1, rows=500, **NUMERIC)


def test_extreme_sizes_give_numbers():
    assert plan_labels(nobs=10**9, effect=5, **NUMERIC).power == 1
    assert plan_labels(nobs=50, effect=1e-9, **NUMERIC).power == pytest.approx(0.05)
    assert plan_labels(nobs=50, effect=1, std_dev=1, r_squared=1).power == 1


def test_a_plan_of_few_labels_is_called_rough():
    with pytest.warns(DataWarning, match="close to normal"):
        plan_labels(half_width=1, **NUMERIC)


def test_a_plan_of_few_rare_outcomes_is_called_rough():
    with pytest.warns(DataWarning, match="rarer outcome"):
        plan_labels(half_width=0.02, proportion=0.01, r_squared=0.3)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (NUMERIC, "Give a goal"),
        ({**NUMERIC, "power": 0.8}, "Give a goal"),
        ({**NUMERIC, "half_width": 1, "nobs": 50}, "only one of"),
        ({**NUMERIC, "half_width": 0}, "half_width= must"),
        ({**NUMERIC, "half_width": 1e-9}, "trillion"),
        ({**NUMERIC, "effect": 0}, "other than 0"),
        ({**NUMERIC, "effect": 1, "power": 80}, "between 0 and 1"),
        ({**NUMERIC, "effect": 1, "power": 0.01}, "above alpha"),
        ({**NUMERIC, "effect": -1, "alternative": "larger"}, "does not test"),
        ({**NUMERIC, "nobs": 50, "rows": 40}, "cannot be 50 labels among 40"),
        ({**NUMERIC, "nobs": 3}, "4 or more"),
        ({**NUMERIC, "half_width": 9, "rows": 3}, "at least 4 labels"),
        ({**NUMERIC, "nobs": 50, "arms": 3}, "arms="),
        ({**NUMERIC, "nobs": 50, "proportion": 0.5}, "one of std_dev"),
        ({**JUDGE, "effect": 0.8}, "not between 0 and 1"),
        ({**JUDGE, "nobs": 50, "r_squared": 0.5}, "either by"),
        ({**JUDGE, "nobs": 50, "sensitivity": 90}, "between 0 and 1"),
        ({"nobs": 50, "std_dev": 1}, "how good"),
        ({"nobs": 50, "std_dev": 1, "sensitivity": 0.9, "specificity": 0.9}, "give proportion"),
    ],
)
def test_bad_input_is_named(arguments, message):
    with pytest.raises(DataError, match=message):
        plan_labels(**arguments)


def test_a_half_width_in_percentage_points_is_refused():
    with pytest.raises(DataError, match="0.03 for three percentage points"):
        plan_labels(half_width=3, proportion=0.26, r_squared=0.4)
