"""Every flag and choice that --help offers is one that the command accepts."""

import re
import shlex

import numpy as np
import pandas as pd
import pytest

from ssinference.cli import main

COMMANDS = {
    "mean": "'y ~ x + p'",
    "ate": "'y ~ x + p' --treatment t",
    "ols": "'y ~ x' --auxiliary p",
    "glm": "'y ~ x' --auxiliary p --family poisson",
    "iv": "'y ~ [x ~ z]' --auxiliary p",
    "quantile": "'p ~ x'",
    "prevalence": "'y ~ p'",
}
# A way to use each flag that some command refuses.
USES = {
    "--truncate": "--truncate",
    "--population-size": "--population-size 1e5",
    "--reps": "--interval bootstrap --reps 199",
    "--seed": "--learner ridge --seed 1",
    "bootstrap": "--interval bootstrap --reps 199",
    "wilson": "--interval wilson",
    "sequential": "--interval sequential --planned 200",
    "--series": "--series 2",
    "--offset": "--offset z",
    "--learner": "--learner ridge",
    "--pool": "--by g --pool slopes",
    "--absorb": "--absorb g --cov-type HC3",
    "--collapse": "--collapse x",
    "--exposure": "--exposure w",
    "--strata": "--strata g",
    "--penalty": "--penalty auto",
    "--blocks": "--blocks g",
    "--weights": "--weights w",
    "--ranks": "--by g --ranks",
}


@pytest.fixture(scope="module")
def table(tmp_path_factory):
    rng, path = np.random.default_rng(0), tmp_path_factory.mktemp("help") / "rows.csv"
    z, e, noise = rng.normal(size=(3, 600))
    rows = pd.DataFrame({"z": z, "x": z + e, "p": z + noise, "w": rng.uniform(1, 2, 600)})
    rows = rows.assign(t=rng.integers(2, size=600), g=rng.integers(2, size=600))
    rows.assign(y=np.where(rows.index < 200, rows.p + e > 0, np.nan)).to_csv(path, index=False)
    return str(path)


def status(arguments):
    try:
        return main(arguments)
    except SystemExit as stop:
        return stop.code


@pytest.mark.filterwarnings("ignore::ssinference.DataWarning")
@pytest.mark.parametrize("command", COMMANDS)
def test_help_offers_what_the_command_accepts_and_no_more(command, table, capsys):
    assert status([command, "--help"]) == 0
    offered = set(re.findall(r"[\w-]+", capsys.readouterr().out))
    formula, *own = shlex.split(COMMANDS[command])
    start = [command, formula, table, *own]
    accepted = {name for name, use in USES.items() if status([*start, *use.split()]) == 0}
    assert accepted == offered & set(USES)
