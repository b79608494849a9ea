"""Flags give what the same options give in Python."""

import io
import json
import shlex
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from samples import close, split

from ssinference import SSATE, SSMean, SSPrevalence
from ssinference.cli import main

pytestmark = pytest.mark.filterwarnings("ignore::ssinference.DataWarning")
FILES = "labeled.csv unlabeled.csv"


@pytest.fixture
def tables(rows):
    rows = rows.assign(item=rows.index // 3, epoch=rows.index % 3, size=rows.k * 1000)
    labeled, unlabeled = split(rows.assign(judge=(rows.pred > 3) * 1))
    return labeled.assign(passed=(labeled.y > 3) * 1), unlabeled


@pytest.fixture
def run(tables, own_folder, capsys):
    tables[0].to_csv("labeled.csv", index=False)
    tables[1].to_csv("unlabeled.csv", index=False)

    def call(command, status=0):
        assert main(shlex.split(command)) == status
        out, err = capsys.readouterr()
        return err if status else out

    return call


def assert_prints(out, results):
    printed = pd.read_csv(io.StringIO(out), index_col=0)
    close(printed, results.summary_frame())


@pytest.mark.parametrize(
    ("flags", "arguments"),
    [
        ("--interval guarded", {"interval": "guarded"}),
        ("--interval guarded --cov-type HC1", {"interval": "guarded", "cov_type": "HC1"}),
        (
            "--interval guarded --groups site",
            {"interval": "guarded", "cov_kwds": {"groups": "site"}},
        ),
        (
            "--strata k --population-size size",
            {"cov_kwds": {"strata": "k"}, "population_size": "size"},
        ),
    ],
)
def test_arguments_of_fit(run, tables, flags, arguments):
    expected = SSMean.from_formula("y2 ~ x", *tables).fit(**arguments)
    assert_prints(run(f"mean y2~x {FILES} {flags} --format csv"), expected)


@pytest.mark.parametrize(
    ("flags", "options"),
    [
        ("--label-strata g,t", {"label_strata": ["g", "t"]}),
        ("--series 3 --penalty auto", {"series": 3, "penalty": "auto"}),
    ],
)
def test_options_of_a_mean(run, tables, flags, options):
    expected = SSMean.from_formula("y ~ x", *tables, **options).fit()
    assert_prints(run(f"mean y~x {FILES} {flags} --format csv"), expected)


@pytest.mark.parametrize(
    ("flags", "options"),
    [
        ("--blocks g,epoch", {"blocks": ["g", "epoch"]}),
        ("--predicted y=pred", {"predicted": {"y": "pred"}}),
        ("--blocks g --predicted y=pred", {"blocks": "g", "predicted": {"y": "pred"}}),
    ],
)
@pytest.mark.parametrize("files", [FILES, "sheet.csv log.csv --key item,epoch"])
def test_options_of_an_experiment(run, tables, files, flags, options):
    tables[0][["item", "epoch", "y"]].to_csv("sheet.csv", index=False)
    pd.concat(tables).drop(columns="y").to_csv("log.csv", index=False)
    expected = SSATE.from_formula("y ~ x", *tables, treatment="t", **options).fit()
    assert_prints(run(f"ate y~x {files} --treatment t {flags} --format csv"), expected)


def test_the_guarded_summary_is_pythons(run, tables):
    expected = SSMean.from_formula("y ~ x", *tables).fit(interval="guarded")
    assert run(f"mean 'y ~ x' {FILES} --interval guarded") == f"{expected.summary()}\n"


def test_show_follows_the_interval_of_results_saved_in_python(run, tables):
    results = SSMean.from_formula("y ~ x", *tables, by="g").fit(interval="guarded")
    results.save("r.json")
    shown = json.loads(run("show r.json --pairwise --format json"))
    assert shown["interval"] == "guarded"
    close([row["pvalue"] for row in shown["pairwise"]], results.pairwise().pvalue)


@pytest.mark.parametrize(("flags", "interval"), [("", None), ("--interval wald", "wald")])
def test_prevalence(run, tables, flags, interval):
    expected = SSPrevalence.from_formula("passed ~ judge", *tables).fit(interval=interval)
    assert_prints(run(f"prevalence passed~judge {FILES} {flags} --format csv"), expected)


def test_prevalence_says_that_its_interval_is_guarded(run):
    assert (
        json.loads(run(f"prevalence passed~judge {FILES} --format json"))["interval"] == "guarded"
    )


@pytest.mark.parametrize("key", ["--key item,epoch", "--key item --key epoch"])
def test_a_key_of_several_columns(run, tables, key):
    pd.concat(tables).drop(columns="y").to_csv("log.csv", index=False)
    expected = SSMean.from_formula("y ~ x", *tables).fit()
    assert_prints(run(f"mean y~x labeled.csv log.csv {key} --format csv"), expected)


def test_repeated_keys_are_explained_with_code_that_stays_code(run):
    error = run(f"mean y~x {FILES} --key item", 2)
    assert 'labeled.groupby("item")[["y"]].mean().reset_index()' in error


def test_a_group_is_not_spelled_as_a_flag(run, tables):
    tables[0].assign(weights=np.arange(120) > 0).to_csv("labeled.csv", index=False)
    error = run("mean y~x labeled.csv --by weights", 2)
    assert "weights=False" in error and "--thin-groups" in error


def test_no_file_in_a_folder_of_labels_is_overwritten(run, tables):
    Path("sheets").mkdir()
    tables[0].to_csv("sheets/one.csv", index=False)
    assert "would overwrite" in run("mean y~x sheets --save sheets/one.csv", 2)


def test_a_plot_that_fails_leaves_the_old_one(run, monkeypatch):
    def fail(draft, picture):
        draft.write_text("half a picture")
        raise OSError(28, "No space left on device")

    Path("plot.png").write_bytes(b"old")
    monkeypatch.setattr(Path, "write_bytes", fail)
    assert "plot.png" in run(f"mean y~x {FILES} --plot plot.png", 2)
    assert Path("plot.png").read_bytes() == b"old"
