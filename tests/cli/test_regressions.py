"""The commands for regressions."""

import json
import shlex

import pytest
from regressions import fit, hide, survey
from samples import close

from ssinference import SSGLM, SSIV, SSOLS
from ssinference.cli import main


@pytest.fixture
def run(tmp_path, capsys):
    def command(name, formula, flags, hidden):
        paths = [str(tmp_path / f"{role}.csv") for role in ("labeled", "unlabeled")]
        for table, path in zip(hide(survey(), *hidden), paths, strict=True):
            table.to_csv(path, index=False)
        return main([name, formula, *paths, *shlex.split(flags)]), capsys.readouterr()

    return command


@pytest.mark.parametrize(
    ("model", "formula", "flags", "gold", "options"),
    [
        (SSOLS, "y ~ x", "--predicted y=y_llm --predicted x=x_llm", ["y", "x"], {}),
        (SSOLS, "y ~ topic", "--predicted y=y_llm,topic=topic_llm", ["y", "topic"], {}),
        (
            SSIV,
            "y ~ [d ~ z1]",
            "--predicted y=y_llm --absorb firm,year",
            ["y"],
            {"absorb": ["firm", "year"]},
        ),
        pytest.param(
            *(SSOLS, "y ~ x", "--predicted x=x_llm --collapse firm", ["x"], {"collapse": "firm"}),
            marks=pytest.mark.filterwarnings("ignore:The default interval"),
        ),
        (
            SSGLM,
            "count ~ x",
            "--predicted x=x_llm --family poisson --exposure years --offset z",
            ["x"],
            {"family": "poisson", "exposure": "years", "offset": "z"},
        ),
    ],
)
def test_flags_give_what_arguments_give(run, model, formula, flags, gold, options):
    status, printed = run(model.__name__[2:].lower(), formula, flags + " --format json", gold)
    found, expected = json.loads(printed.out), fit(model, formula, survey(), gold, **options)
    assert status == 0
    close(
        [[row["estimate"], row["std_err"]] for row in found["estimates"]],
        expected.summary_frame().iloc[:, :2],
    )
    close([row["naive"] for row in found["estimates"]], expected.naive.params)


@pytest.mark.parametrize(
    ("flags", "message"),
    [
        ("", "as in --predicted y=prediction"),
        ("--predicted y_llm", "takes COLUMN=PREDICTION"),
        ("--predicted y=y_llm --predicted y=x_llm", "twice"),
    ],
)
def test_mistakes_are_explained_in_flags(run, flags, message):
    status, printed = run("ols", "y ~ x", flags, ["y"])
    assert status == 2 and message in printed.err
