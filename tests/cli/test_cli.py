import io
import json
import subprocess
import sys

import pandas as pd
import pytest
from samples import close

import ssinference
from ssinference import SSATE, SSGLM, SSOLS, SSMean, SSQuantile
from ssinference.cli import main

pytestmark = pytest.mark.filterwarnings("always::ssinference.DataWarning")
EXTRAS = ("pyarrow", "polars", "dask", "matplotlib", "sklearn", "openpyxl", "cloudpickle")


@pytest.fixture
def run(tables, tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    tables[0].to_csv("labeled.csv", index=False)
    tables[1].to_csv("unlabeled.csv", index=False)
    tables[1].to_parquet("unlabeled.parquet")

    def call(*arguments):
        try:
            status = main(arguments)
        except SystemExit as stop:
            status = stop.code
        return status, *capsys.readouterr()

    return call


@pytest.mark.parametrize(
    ("command", "model", "flags", "options", "fit"),
    [
        ("mean", SSMean, "", {}, {}),
        (
            "mean",
            SSMean,
            "--by t --series rule --offset x",
            {"by": "t", "series": "rule", "offset": "x"},
            {},
        ),
        (
            "mean",
            SSMean,
            "--weights w --no-use-t --population-size 900",
            {"weights": "w"},
            {"use_t": False, "population_size": 900},
        ),
        (
            "ate",
            SSATE,
            "--treatment t --control 1 --groups site",
            {"treatment": "t", "control": 1},
            {"cov_type": "cluster", "cov_kwds": {"groups": "site"}},
        ),
        (
            "ols",
            SSOLS,
            "--auxiliary pred --cov-type HC1",
            {"auxiliary": "pred"},
            {"cov_type": "HC1"},
        ),
        (
            "glm",
            SSGLM,
            "--auxiliary pred --family gaussian",
            {"auxiliary": "pred", "family": "gaussian"},
            {},
        ),
        ("quantile", SSQuantile, "--q 0.25,0.5", {"q": [0.25, 0.5]}, {}),
    ],
)
def test_commands_give_what_the_models_give(run, tables, command, model, flags, options, fit):
    formula = "y ~ x + bs(z, 4)"
    expected = model.from_formula(formula, *tables, **options).fit(**fit)
    words = command, formula, "labeled.csv", "unlabeled.parquet", *flags.split()
    status, out, _ = run(*words, "--format", "json", "--alpha", "0.1")
    found = pd.DataFrame(json.loads(out)["estimates"]).set_index("name")
    assert status == 0 and list(found.index) == list(expected.params.index)
    close(found, expected.summary_frame(0.1))


KNOWN_MEAN = "mean", "y ~ x", "labeled.csv", "--population-means", "x=0.1"


@pytest.fixture
def known_mean(tables):
    return SSMean.from_formula("y ~ x", tables[0], population_means={"x": 0.1}).fit()


def test_the_summary_is_printed(run, known_mean):
    assert run(*KNOWN_MEAN) == (0, f"{known_mean.summary()}\n", "")


def test_a_plot_is_drawn(run, tmp_path):
    run(*KNOWN_MEAN, "--plot", "r.png")
    assert (tmp_path / "r.png").read_bytes().startswith(b"\x89PNG")


@pytest.mark.parametrize("form", ["html", "latex"])
def test_saved_results_are_shown_in_another_format(run, known_mean, form):
    run(*KNOWN_MEAN, "--save", "r.json")
    _, out, _ = run("show", "r.json", "--format", form)
    assert out.strip() == getattr(known_mean.summary(), f"as_{form}")().strip()


def test_the_bootstrap_takes_its_resamples_and_seed(run, known_mean):
    bootstrap = "--interval", "bootstrap", "--reps", "99", "--seed", "3"
    _, out, _ = run(*KNOWN_MEAN, *bootstrap, "--format", "csv")
    limits = pd.read_csv(io.StringIO(out))[["ci_lower", "ci_upper"]]
    close(limits, known_mean.conf_int(method="bootstrap", reps=99, seed=3))


def test_a_learner_is_named(run):
    _, out, _ = run("mean", "y ~ x", "labeled.csv", "unlabeled.csv", "--learner", "ridge")
    assert "Learner: Pipeline" in out


def test_warnings_go_to_stderr_in_the_command_lines_words(run, tables):
    tables[1].assign(x=tables[1].x.mask(tables[1].index == 200)).to_csv(
        "unlabeled.csv", index=False
    )
    status, out, err = run("mean", "y ~ x + z", "labeled.csv", "unlabeled.csv", "--format", "json")
    assert status == 0 and json.loads(out)["nobs_dropped"] == 1
    assert err.startswith("ssinference: warning: Dropped 1") and '--missing "indicator"' in err


@pytest.mark.parametrize(
    ("words", "message"),
    [
        (["mean", "y ~ x", "absent.csv"], "absent.csv"),
        (["mean", "y ~ nope", "labeled.csv"], "'nope' is absent"),
        (["mean", "y ~ (", "labeled.csv"], "Cannot read"),
        (["mean", "y ~ x", "labeled.csv", "./labeled.csv"], "rows twice"),
        (["mean", "y ~ x", "labeled.csv", "--alpha", "5"], "alpha must"),
        (["mean", "y ~ x", "labeled.csv", "--cov-type", "CR3"], "needs --groups"),
        (["mean", "y ~ x", "labeled.csv", "--seed", "1"], "--interval bootstrap"),
        (["mean", "y ~ x", "labeled.csv", "--save", "labeled.csv"], "would overwrite"),
        (["mean", "y ~ x", "labeled.csv", "--save", "no/r.json"], "folder that exists"),
        (["mean", "y ~ x", "labeled.csv", "--plot", "r.doc"], ".png"),
        (["mean", "y ~ x", "labeled.csv", "--series", "lots"], "--series"),
        (["ate", "y ~ x", "labeled.csv"], "--treatment"),
        (["show", "labeled.csv"], "not JSON"),
        ([], "COMMAND"),
    ],
)
def test_bad_input_gives_one_line_and_status_2(run, words, message):
    status, out, err = run(*words)
    assert (status, out, err.count("\n")) == (2, "", 1)
    assert err.startswith("ssinference: error: ") and message in err


def test_the_demo_shows_the_estimate_the_sample_mean_and_the_truth(run):
    status, out, err = run("demo")
    assert (status, err) == (0, "")
    for line, share in zip(out.splitlines()[-3:], ("0.404", "0.423", "0.416"), strict=True):
        assert share in line


def without(modules, *words):
    """Run the command in a new process in which some modules cannot be imported."""
    code = f"""
import sys
class Absent:
    def find_spec(self, name, *rest):
        if name.split(".")[0] in {modules!r}:
            raise ModuleNotFoundError(name, name=name)
sys.meta_path.insert(0, Absent())
from ssinference.cli import main
sys.exit(main())
"""
    return subprocess.run([sys.executable, "-c", code, *words], capture_output=True, text=True)


def test_help_and_version_import_nothing_heavy():
    assert "examples:" in without(("numpy", "pandas"), "mean", "--help").stdout
    assert without(("numpy",), "--version").stdout == f"ssinference {ssinference.__version__}\n"


def test_csv_needs_no_extra_and_an_absent_extra_says_how_to_get_it(run):
    words = "mean", "y ~ x + g", "labeled.csv"
    assert without(EXTRAS, *words, "unlabeled.csv").stdout == run(*words, "unlabeled.csv")[1]
    failed = without(EXTRAS, *words, "--plot", "r.png")
    assert failed.returncode == 2 and 'pip install ".[plot]"' in failed.stderr
