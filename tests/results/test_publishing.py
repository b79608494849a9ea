"""Tables for publication, and saved results."""

import csv
import io
import json
import os
from html.parser import HTMLParser
from pathlib import Path

import maketables
import numpy as np
import pytest
import statsmodels.formula.api as smf
from samples import close, every_model, same, split, table
from statsmodels.iolib.summary import Summary
from statsmodels.iolib.summary2 import summary_col

import ssinference
from ssinference import SSATE, DataError, SSMean, SSQuantile, load

SAVED = Path(__file__).parents[1] / "saved"


def test_summary_col_and_maketables_take_results_beside_ols(tables, tmp_path):
    ols = smf.ols("y ~ x", tables[0]).fit()
    for results in every_model(tables):
        results.save(tmp_path / "r.json")
        for ours in (results, results.supervised, load(tmp_path / "r.json")):
            text = str(summary_col([ols, ours], info_dict={"N": lambda r: f"{r.nobs:.0f}"}))
            line = next(
                line for line in text.splitlines() if line.startswith(ours.params.index[-1])
            )
            assert f"{ours.params.iloc[-1]:.4f}" in line and f"({ours.bse.iloc[-1]:.4f})" in text
        cells = maketables.ETable([ols, results], coef_fmt="b:.3f (se:.3f)").df.to_string()
        assert f"{results.params.iloc[0]:.3f} ({results.bse.iloc[0]:.3f})" in cells


@pytest.fixture
def hostile(rows):
    rows["g"] = rows.g.map({"a": "<b>", "b": "R&D_50%", "c": r"\input{x}$--^~"})
    labeled, unlabeled = split(rows)
    return SSMean(
        labeled.y.rename("=1+1"), labeled.x.rename("<i>"), unlabeled.x.to_numpy(), by=rows.g
    ).fit()


def test_html_keeps_text_as_text(hostile):
    class Page(HTMLParser):
        tags, text = set(), ""

        def handle_starttag(self, tag, attrs):
            self.tags.add(tag)

        def handle_data(self, data):
            self.text += data

    page = Page()
    page.feed(hostile._repr_html_())
    assert isinstance(hostile.summary(), Summary)
    assert page.tags == {"table", "caption", "tr", "th", "td", "br", "p", "span"}
    assert all(name in page.text for name in [*hostile.params.index, "=1+1 ~ <i>"])


def test_latex_keeps_text_as_text(hostile):
    latex = hostile.summary().as_latex()
    assert r"=1+1{[}R\&D\_50\%{]} &" in latex and r"{[}\textless{}b\textgreater{}{]}" in latex
    assert r"\textbackslash{}input\{x\}\$-{}-\textasciicircum{}\textasciitilde{}" in latex


def test_csv_keeps_text_as_text_and_numbers_as_numbers(hostile):
    rows = list(csv.reader(io.StringIO(hostile.total(1, -50).summary().as_csv())))
    assert rows[1][1] == "'=1+1"
    close(
        float(next(row for row in rows if row[:1] == ["total(=1+1[<b>])"])[1]),
        hostile.params.iloc[0] - 50,
        1e-5,
    )
    assert "\n'=1+1[<b>]," in hostile.summary().as_csv()


def test_our_summary_col_keeps_text_as_text(hostile):
    fits = [hostile, hostile.total(1, -50)]
    ours = ssinference.summary_col(fits, stars=True)
    assert str(ours) == str(summary_col(fits, stars=True))
    assert "[&lt;b&gt;]" in ours._repr_html_() and "<b>" not in ours.as_html()
    assert r"\textbackslash{}input" in ours.as_latex()
    assert "\n'=1+1[<b>]," in ours.as_csv() and ",-46." in ours.as_csv()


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


def test_loaded_results_say_what_needs_the_data(tables, tmp_path):
    results = SSATE.from_formula("I(y > 3) ~ x", *tables, treatment="t").fit()
    results.save(tmp_path / "r.json")
    loaded = load(tmp_path / "r.json")
    same(loaded.total(10, 2), results.total(10, 2))
    close(loaded.arm_means.conf_int(method="wilson"), results.arm_means.conf_int(method="wilson"))
    close(loaded.balance_test().pvalue, results.balance_test().pvalue)
    for ask in (
        lambda: loaded.ols_results,
        lambda: loaded.predict(tables[0]),
        lambda: loaded.conf_int(method="bootstrap"),
        loaded.diagnostics,
        loaded.plot_diagnostics,
    ):
        with pytest.raises(DataError, match="needs the data"):
            ask()
    SSQuantile.from_formula("y ~ x", *tables).fit().save(tmp_path / "r.json")
    with pytest.raises(DataError, match="needs the data"):
        load(tmp_path / "r.json").conf_int(0.03)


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
        (lambda text: text.replace('"version": 1', '"version": 4'), "version 4, newer"),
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
