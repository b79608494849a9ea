"""Labeled rows that are in their table twice draw a warning, and rows alike by chance do not."""

import numpy as np
import pandas as pd
import pytest

from ssinference import SSOLS, DataWarning, SSMean

COPIES = "exact copies of others"
pytestmark = pytest.mark.filterwarnings("ignore:The default interval:ssinference.DataWarning")


def notes(labeled, formula="y ~ x", **arguments):
    return " ".join(SSMean.from_formula(formula, labeled).fit(**arguments).notes)


@pytest.mark.parametrize(("copies", "extra"), [([120], 120), ([120, 120], 240), ([60], 60)])
def test_copied_rows_are_counted(tables, copies, extra):
    labeled, unlabeled = tables
    copied = pd.concat([labeled, *(labeled[:count] for count in copies)])
    with pytest.warns(DataWarning, match=f"{extra} are {COPIES}"):
        SSMean.from_formula("y ~ x", copied, unlabeled).fit()


def test_copies_in_a_file_are_found_by_a_regression(tables, tmp_path):
    labeled, unlabeled = tables
    pd.concat([labeled] * 2).to_csv(tmp_path / "twice.csv", index=False)
    with pytest.warns(DataWarning, match=COPIES):
        SSOLS.from_formula("y ~ x", tmp_path / "twice.csv", unlabeled, auxiliary="pred").fit()


def test_an_id_shows_copies_of_rows_with_few_values(rows):
    graded = pd.DataFrame({"id": rows.index, "x": rows.t, "y": rows.y > 3})
    with pytest.warns(DataWarning, match=f"600 are {COPIES}"):
        notes(pd.concat([graded] * 2))


def test_copies_within_clusters_are_allowed_for(rows):
    assert COPIES not in notes(
        pd.concat([rows] * 2), cov_type="cluster", cov_kwds={"groups": "site"}
    )


def test_long_ids_tell_rows_apart(rows):
    assert COPIES not in notes(pd.concat([rows] * 2).assign(id=2**60 + np.arange(1200)))


@pytest.mark.parametrize("levels", [2, 5, 50, 200, 400, 2000])
def test_rows_that_are_alike_by_chance_are_no_copies(levels):
    rng = np.random.default_rng(levels)
    for _ in range(10):
        x = rng.integers(levels, size=400)
        labeled = pd.DataFrame({"x": x / 7, "y": np.where(rng.random(400) < 0.02, 2, x % 2)})
        assert COPIES not in notes(labeled)


def test_two_trials_at_each_dose_are_no_copies():
    dose = np.repeat(np.linspace(0, 1, 300) ** 3, 2)
    died = np.random.default_rng(0).random(600) < dose
    assert COPIES not in notes(pd.DataFrame({"x": dose, "y": died}))


@pytest.mark.parametrize("formula", ["y ~ x", "high ~ x"])
@pytest.mark.parametrize("draws", [80, 400])
def test_rows_drawn_again_with_replacement_are_counted(rows, formula, draws):
    drawn = rows[:80].assign(high=rows.y > 4).sample(draws, replace=True, random_state=0)
    with pytest.warns(DataWarning, match=f"{drawn.index.duplicated().sum()} are {COPIES}"):
        notes(drawn, formula)


def test_a_score_that_decides_the_label_makes_no_copies():
    rng = np.random.default_rng(0)
    x = rng.choice(rng.random(60), 400)
    assert COPIES not in notes(pd.DataFrame({"x": x, "y": x > 0.5}))
