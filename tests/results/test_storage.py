"""Saved results."""

import json
import os
from pathlib import Path

import numpy as np
import pytest
from leaderboards import fit, systems
from samples import close, every_model, same, split, table

from ssinference import SSATE, DataError, SSMean, SSQuantile, load

SAVED = Path(__file__).parents[1] / "saved"


def test_loaded_results_say_the_same(tables, tmp_path):
    for results in every_model(tables):
        results.save(tmp_path / "r.json")
        loaded = load(tmp_path / "r.json")
        for ask in (
            lambda r: r.summary(0.1).as_html(),
            lambda r: r.supervised.summary(),
            lambda r: r.summary_frame().to_csv(),
            lambda r: r.wald_test(np.eye(len(r.params))),
            lambda r: r.transform(lambda p: np.exp(p.iloc[0])).summary(),
            lambda r: r.labels_needed(50.0),
        ):
            assert str(ask(loaded)) == str(ask(results))
        loaded.save(tmp_path / "again.json")
        assert (tmp_path / "again.json").read_text() == (tmp_path / "r.json").read_text()


@pytest.fixture
def effect_and_loaded(tables, tmp_path):
    results = SSATE.from_formula("I(y > 3) ~ x", *tables, treatment="t").fit()
    results.save(tmp_path / "r.json")
    return results, load(tmp_path / "r.json")


@pytest.mark.parametrize(
    "ask",
    [
        lambda results: results.total(10, 2).conf_int(),
        lambda results: results.arm_means.conf_int(method="wilson"),
        lambda results: results.balance_test().pvalue,
    ],
)
def test_a_loaded_effect_has_its_totals_arms_and_balance(effect_and_loaded, ask):
    results, loaded = effect_and_loaded
    close(ask(loaded), ask(results))


@pytest.mark.parametrize(
    "ask",
    [
        lambda results: results.ols_results,
        lambda results: results.predict(table()),
        lambda results: results.conf_int(method="bootstrap"),
        lambda results: results.diagnostics(),
        lambda results: results.plot_diagnostics(),
    ],
)
def test_loaded_results_say_what_needs_the_data(effect_and_loaded, ask):
    with pytest.raises(DataError, match="needs the data"):
        ask(effect_and_loaded[1])


def test_a_loaded_quantile_has_the_usual_levels_only(tables, tmp_path):
    SSQuantile.from_formula("y ~ x", *tables).fit().save(tmp_path / "r.json")
    with pytest.raises(DataError, match="needs the data"):
        load(tmp_path / "r.json").conf_int(0.03)


@pytest.fixture(scope="module")
def leaderboard_and_loaded(tmp_path_factory):
    """Return 90 systems on shared documents, whose third moments are too many for a file."""
    scores = systems(90, 40, shared=1).assign(y=lambda table: np.exp(table.y - table.system / 4))
    results = fit(scores, cov_kwds={"groups": "doc"}, interval="guarded")
    path = tmp_path_factory.mktemp("saved") / "r.json"
    results.save(path)
    return results, load(path)


@pytest.mark.parametrize(
    "ask",
    [
        lambda results: results.pairwise(),
        lambda results: results.total([3] * len(results.params)).pairwise(
            select=["total(y[7])", "total(y[2])"]
        ),
        lambda results: results.f_test("y[1] = 2 * y[5]").pvalue,
    ],
)
def test_a_large_file_keeps_what_guarded_differences_need(leaderboard_and_loaded, ask):
    results, loaded = leaderboard_and_loaded
    close(ask(loaded), ask(results), rtol=1e-7)


@pytest.mark.parametrize(
    "ask",
    [
        lambda results: results.t_test("y[1] + y[2] = y[3]"),
        lambda results: results.f_test("y[1] = y[2], y[3] = y[4]"),
    ],
)
def test_a_large_file_refuses_a_guarded_test_of_more_than_two(leaderboard_and_loaded, ask):
    with pytest.raises(DataError, match="no room for the third moments"):
        ask(leaderboard_and_loaded[1])


@pytest.mark.parametrize("model", [SSMean, SSQuantile])
def test_the_file_does_not_grow_with_the_data(model, tmp_path):
    for size in (200, 20_000):
        results = model.from_formula("y ~ x", *split(table(2 * size), size)).fit()
        results.save(tmp_path / f"{size}.json")
    assert len({len(path.read_text().splitlines()) for path in tmp_path.iterdir()}) == 1


def test_a_failed_save_leaves_the_old_file(tables, tmp_path, monkeypatch):
    def full_disk(descriptor):
        raise OSError(28, "No space left on device")

    path = tmp_path / "r.json"
    path.write_text("old")
    monkeypatch.setattr(os, "fsync", full_disk)
    with pytest.raises(OSError, match="No space.*r.json"):
        SSMean.from_formula("y ~ x", *tables).fit().save(path)
    assert list(tmp_path.iterdir()) == [path] and path.read_text() == "old"


@pytest.mark.parametrize(
    ("damage", "message"),
    [
        (lambda text: text[:200], "is damaged"),
        (lambda text: "", "is damaged"),
        (lambda text: "[1, 2]", "not a file of results"),
        (lambda text: text.replace('"nobs": 120', '"nobs": 121'), "do not match their checksum"),
        (lambda text: text.replace('"results"', '"other"'), "it lacks 'results'"),
        (lambda text: text.replace('"version": 1', '"version": 5'), "version 5, newer"),
        (lambda text: text.replace('"version": 1', '"version": "1"'), "its version is '1'"),
    ],
)
def test_a_damaged_or_newer_file_is_refused_by_name(tmp_path, damage, message):
    path = tmp_path / "bad.json"
    path.write_text(damage((SAVED / "v1-effect.json").read_text()))
    with pytest.raises(DataError, match=f"bad.json .*{message}"):
        load(path)


@pytest.mark.parametrize("name", ["effect", "quantile", "total"])
def test_version_1_files_open_whole(name, tmp_path):
    """These files stay for good: never write them again."""
    path = SAVED / f"v1-{name}.json"
    results, stored = load(path), json.loads(path.read_text())["results"]
    close(results.params, stored["estimates"]["params"], rtol=0)
    close(results.supervised.cov_params(), stored["supervised"]["cov"], rtol=0)
    close(results.conf_int(), np.loadtxt(path.with_suffix(".limits")), rtol=1e-9)
    assert results.notes == stored["notes"] and stored["report"]["formula"] in str(
        results.summary()
    )
    resaved = json.dumps(json.loads(path.read_text()), indent=4, sort_keys=True)
    resaved = resaved.replace(".0,\n", ",\n")  # as jq would
    (tmp_path / "r.json").write_text(resaved, encoding="utf-16")
    same(load(tmp_path / "r.json"), results)


def test_version_1_files_say_that_they_lack_the_guarded_interval(tmp_path):
    results = load(SAVED / "v1-effect.json")
    results.save(tmp_path / "again.json")
    for each in results, results.total(2), load(tmp_path / "again.json"):
        assert "lacks the guarded interval" in " ".join(str(each.summary()).split())
        with pytest.raises(DataError, match="format version 1"):
            each.conf_int(method="guarded")


@pytest.mark.parametrize("name", ["effect", "quantile", "predicted", "shrunken"])
def test_version_2_files_open_whole(name):
    """These files stay for good: never write them again."""
    path = SAVED / f"v2-{name}.json"
    results = load(path)
    found = np.hstack([results.conf_int(), results.conf_int(method="guarded")])
    close(found, np.loadtxt(path.with_suffix(".limits")), rtol=1e-9)
    assert results.notes == json.loads(path.read_text())["results"]["notes"]
    assert results.params.index[0] in str(results.summary())


@pytest.mark.parametrize(
    "name",
    [
        *("v3-effect", "v3-quantile", "v3-instruments", "v3-prevalence", "v3-wald"),
        *("v4-effect", "v4-ratio", "v4-rare"),
    ],
)
def test_later_files_open_whole(name):
    """These files stay for good: never write them again."""
    path = SAVED / f"{name}.json"
    results = load(path)
    limits = [results.conf_int(), results.conf_int(method="guarded")]
    expected = np.loadtxt(path.with_suffix(".limits"))
    close(np.column_stack([*limits, results.pvalues]), expected, rtol=1e-7)
    assert results.notes == json.loads(path.read_text())["results"]["notes"]
    assert ("Intervals: guarded" in str(results.summary())) == (name != "v3-wald")
