"""Predictions that are none: the labels were pasted into them, or they are on another scale."""

import numpy as np
import pytest
from regressions import LABELED, fit, guesses, hide, survey

from ssinference import SSATE, SSGLM, SSOLS, DataWarning, SSMean, SSStatistic

pytestmark = pytest.mark.filterwarnings(
    "error::ssinference.DataWarning",
    "ignore:The (default interval|labels cannot show)",
    "ignore:.* as much variance",
)


@pytest.fixture
def rows():
    return survey().assign(arm=lambda rows: rows.index % 2)


def mean_of(rows, name):
    tables = hide(rows, name)
    return SSStatistic(lambda rows: rows[name].mean(), *tables, predicted=guesses(name), reps=50)


FITS = {
    "x": lambda rows: fit(SSOLS, "y ~ x", rows, ["x"]),
    "topic": lambda rows: fit(SSOLS, "y ~ topic", rows, ["topic"]),
    "event": lambda rows: fit(SSGLM, "event ~ x", rows, ["event"], family="binomial"),
    "y": lambda rows: SSMean.from_formula("y ~ z + y_llm", *hide(rows, "y")).fit(),
    "count": lambda rows: fit(SSATE, "count ~ 1", rows, ["count"], treatment="arm"),
    "d": lambda rows: mean_of(rows, "d").fit(),
}


@pytest.mark.parametrize("name", FITS)
def test_labels_pasted_into_a_prediction_are_reported_by_every_model(rows, name):
    FITS[name](rows)
    rows[f"{name}_llm"] = rows[name].where(rows.index < LABELED, rows[f"{name}_llm"])
    with pytest.warns(DataWarning, match=f"'{name}_llm' equals '{name}' on all 250 labeled rows"):
        FITS[name](rows)


def test_a_judge_may_be_right_on_every_label_of_a_rare_class(rows):
    rows["event"] = rows["event_llm"] = 1.0 * (rows.x > 1)
    assert "nor pasted into it" in " ".join(fit(SSOLS, "y ~ event", rows, ["event"]).notes)


@pytest.mark.parametrize("name", ["x", "event", "d"])
@pytest.mark.parametrize(("shift", "factor"), [(0, 100), (0, 0.01), (1, -1), (30, 1)])
def test_a_prediction_on_another_scale_is_reported(rows, name, shift, factor):
    rows[f"{name}_llm"] = shift + factor * rows[f"{name}_llm"]
    with pytest.warns(DataWarning, match=f"'{name}_llm' seems to be on another scale"):
        fit(SSOLS, "y ~ event", rows, [name]) if name == "event" else FITS[name](rows)


def test_a_percent_for_a_binomial_response_is_reported(rows):
    with pytest.warns(DataWarning, match="'event_llm' seems to be on another scale"):
        FITS["event"](rows.assign(event_llm=100 * rows.event_llm))


def test_noisy_and_shrunken_predictions_are_on_the_same_scale(rows):
    noise = np.random.default_rng(1).normal(size=len(rows))
    noisy = rows.x + 8 * noise
    for prediction in noisy, noisy / 65, noise:
        FITS["x"](rows.assign(x_llm=prediction))
