"""Pooling, strata and comparisons on the command line."""

import io
import json

import pandas as pd
import pytest
from samples import close

from ssinference import SSMean, load
from ssinference.cli import main

pytestmark = pytest.mark.filterwarnings("always::ssinference.DataWarning")


@pytest.fixture
def run(tables, tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    tables[0].to_csv("labeled.csv", index=False)
    tables[1].to_csv("unlabeled.csv", index=False)
    return lambda line: (main(line.split()), *capsys.readouterr())


@pytest.mark.parametrize(
    ("flags", "options", "how"),
    [
        ("--by site --pool shrink", {"by": "site", "pool": "shrink"}, ()),
        ("--strata g", {}, ("HC3", {"strata": "g"})),
        ("--strata g --groups site", {}, ("cluster", {"strata": "g", "groups": "site"})),
        ("--groups site,k", {}, ("cluster", {"groups": ["site", "k"]})),
    ],
)
def test_flags_give_pythons_figures(run, tables, flags, options, how):
    out = run(f"mean y~x labeled.csv unlabeled.csv {flags} --format csv")[1]
    expected = SSMean.from_formula("y ~ x", *tables, **options).fit(*how).summary_frame()
    close(pd.read_csv(io.StringIO(out), index_col=0), expected)


def test_known_means_come_from_a_file(run, rows, tables):
    rows.groupby("site").x.mean().to_csv("means.csv")
    flags = "--by site --pool slopes --group-means means.csv --format csv"
    _, out, _ = run(f"mean y~x labeled.csv {flags}")
    model = SSMean.from_formula("y ~ x", tables[0], population=rows, by="site", pool="slopes")
    close(pd.read_csv(io.StringIO(out)).estimate, model.fit().params)


def test_a_file_of_means_needs_groups(run):
    assert "goes with --by" in run("mean y~x labeled.csv --group-means means.csv")[2]


@pytest.fixture
def saved(run, tables):
    results = SSMean.from_formula("y ~ x", *tables, by="g").fit()
    results.save("g.json")
    return results


def test_comparisons_as_text_fit_the_page(run):
    _, text, _ = run("mean y~x labeled.csv unlabeled.csv --by g --pairwise --ranks")
    assert "y[a] - y[b]" in text and "worst" in text
    assert max(map(len, text.splitlines())) <= 80


def test_comparisons_as_csv(run, saved):
    _, out, _ = run("show g.json --pairwise --format csv")
    close(pd.read_csv(io.StringIO(out), index_col=[0, 1]), saved.pairwise())


def test_comparisons_as_json(run, saved):
    _, out, _ = run("show g.json --ranks --format json --interval guarded")
    ranks = pd.DataFrame(json.loads(out)["ranks"]).set_index("name")
    close(ranks, saved.ranks(method="guarded"))


def test_comparisons_as_html(run, saved):
    assert "<th" in run("show g.json --ranks --format html")[1]


@pytest.mark.parametrize("flags", ["--pairwise --format csv", "--alternative larger"])
def test_comparisons_that_cannot_be_given_are_refused(run, saved, flags):
    assert run(f"show g.json --ranks {flags}")[0] == 2


@pytest.mark.parametrize(
    "flags", ["--interval sequential --planned 500", "--interval guarded --simultaneous"]
)
def test_show_repeats_the_interval_that_was_saved(run, flags):
    first = run(f"mean y~x labeled.csv unlabeled.csv --by g {flags} --save r.json --format csv")
    again = run("show r.json --format csv")
    tables = [pd.read_csv(io.StringIO(each[1]), index_col=0) for each in (again, first)]
    pd.testing.assert_frame_equal(*tables, rtol=1e-10)
    assert "another interval" not in run("show r.json")[1]
    assert "used another interval" in " ".join(run("show r.json --interval wald")[1].split())
    assert "used another interval" in " ".join(str(load("r.json").summary()).split())


def test_show_says_that_it_lacks_the_bootstrap(run):
    run("mean y~x labeled.csv unlabeled.csv --interval bootstrap --reps 199 --save r.json")
    status, _, errors = run("show r.json")
    assert status == 0 and "saved with a bootstrap interval" in errors


def test_a_warning_is_printed_once(run, tables):
    tables[1].assign(x=tables[1].x.mask(tables[1].index % 9 == 0)).to_csv("gaps.csv", index=False)
    assert run("mean y~x labeled.csv gaps.csv --format csv")[2].count("Dropped") == 1
