"""The check of the declared design names the column, and its advice ends the warning."""

import warnings

import numpy as np
import pandas as pd
import pytest

from ssinference import SSOLS, DataWarning, SSMean

pytestmark = pytest.mark.filterwarnings("ignore:The default interval:ssinference.DataWarning")


@pytest.fixture
def tasks():
    """Return three tasks of very different sizes, with 100 labels from each."""
    rng = np.random.default_rng(0)
    rows = pd.DataFrame({"task": np.repeat(["chat", "code", "math"], [4000, 800, 200])})
    rows["x"] = rng.normal(size=5000)
    rows["team"] = rows.index // 5
    rows["half"] = rows.index % 2
    rows["w"] = rows.groupby("task").x.transform("size") / 100
    y = rows.x + (rows.task == "chat") + rng.normal(size=5000)
    return rows.assign(y=y.where(rows.groupby("task").cumcount() < 100))


BUILDERS = {
    "mean": lambda rows, **options: SSMean.from_formula("y ~ x", rows, **options),
    "groups": lambda rows, **options: SSMean.from_formula("y ~ x", rows, by="half", **options),
    "slope": lambda rows, **options: SSOLS.from_formula("y ~ 1", rows, auxiliary="x", **options),
}
EVERY_MODEL = pytest.mark.parametrize("build", BUILDERS.values(), ids=BUILDERS)
CLUSTERS = pytest.mark.parametrize("how", [("HC3", {}), ("CR3", {"groups": "team"})])


@EVERY_MODEL
@CLUSTERS
def test_strata_labeled_at_different_rates(tasks, build, how):
    cov_type, clusters = how
    with pytest.warns(DataWarning, match="differ from the others in 'task'.*label_strata=\"task\""):
        results = build(tasks).fit(cov_type, clusters | {"strata": "task"})
    assert results.balance_test().pvalue < 1e-3
    assert not build(tasks, label_strata="task").fit(cov_type, clusters | {"strata": "task"}).notes


@EVERY_MODEL
@CLUSTERS
def test_weights_where_chances_were_meant(tasks, build, how):
    with pytest.warns(DataWarning, match="differ from the others in 'w'.*label_strata="):
        build(tasks, weights="w").fit(*how)


def test_groups_may_be_labeled_at_rates_of_their_own(tasks):
    model = SSMean.from_formula("y ~ x", tasks, by="task", weights="w")
    assert not model.fit("HC3", {"strata": "task"}).notes


def test_labels_picked_by_their_true_class():
    rng = np.random.default_rng(0)
    y = pd.Series(1.0 * (rng.random(5000) < 0.15))
    judge = y.mask(rng.random(5000) < 0.15, 1 - y)
    rows = pd.DataFrame({"judge": judge, "x": rng.normal(size=5000), "y": y.groupby(y).head(50)})
    with pytest.warns(DataWarning, match="most of all in 'judge'.*SSPrevalence"):
        SSMean.from_formula("y ~ x + judge", rows).fit()


@pytest.mark.parametrize("whole_clusters", [False, True])
def test_a_sound_design_is_seldom_doubted(whole_clusters):
    doubted = 0
    for rng in map(np.random.default_rng, range(100)):
        rows = pd.DataFrame({"team": np.arange(1500) // 5, "x": rng.normal(size=1500)})
        rows["stratum"] = np.minimum(rng.geometric(0.2, 150), 12)[rows.team // 2]
        rows["w"] = rng.lognormal(size=300)[rows.team]
        draws = rng.random(300)[rows.team] if whole_clusters else rng.random(1500)
        rows["y"] = (rows.x + rng.normal(size=1500)).where(draws < 0.1)
        how = ("CR3", {"groups": "team"}) if whole_clusters else ("HC3", {})
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            model = SSMean.from_formula("y ~ x", rows, weights="w")
            notes = model.fit(how[0], how[1] | {"strata": "stratum"}).notes
        doubted += any("balance test" in note for note in notes)
    assert doubted < 2
