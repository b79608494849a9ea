"""Carry out a command: flags to a model, and results to text."""

from __future__ import annotations

import argparse
import importlib
import os
from dataclasses import replace
from typing import Any

import ssinference
from ssinference.cli.choose import choose, listed_columns
from ssinference.cli.output import COMPARISONS, render
from ssinference.cli.plan import plan
from ssinference.engine.options import OPTION_NAMES
from ssinference.errors import DataError, import_extra, warn
from ssinference.results.results import SSResults
from ssinference.tables.files import scan_table
from ssinference.tables.sources import as_source

_MODELS = {
    "mean": "SSMean",
    "ate": "SSATE",
    "ols": "SSOLS",
    "glm": "SSGLM",
    "iv": "SSIV",
    "quantile": "SSQuantile",
}
_OWN_OPTIONS = (
    "treatment",
    "control",
    "predicted",
    "auxiliary",
    "absorb",
    "family",
    "exposure",
    "q",
)
_FILE_OPTIONS = (
    "sep",
    "decimal",
    "thousands",
    "encoding",
    "header",
    "sheet",
    "na_values",
    "text",
    "dayfirst",
    "value_labels",
)


def run(arguments: argparse.Namespace) -> str:
    """Return what a command prints."""
    if arguments.command == "demo":
        return str(importlib.import_module("ssinference.cli.demo").demo())
    flags = {name: value for name, value in vars(arguments).items() if value is not None}
    if arguments.command == "plan":
        return plan(flags)
    if arguments.command == "choose":
        return choose(flags, _reading(flags))
    _check_outputs(flags)
    results = ssinference.load(flags["file"]) if arguments.command == "show" else _fit(flags)
    interval: dict[str, Any] = {
        name: flags[name]
        for name in ("alternative", "reps", "planned", "simultaneous")
        if name in flags
    }
    if "interval" in flags:
        interval["method"] = flags["interval"]
    if "seed" in flags and (flags.get("interval") == "bootstrap" or "learner" not in flags):
        interval["seed"] = flags["seed"]
    if arguments.command == "show" and "method" not in interval:
        interval = _saved_interval(results) | interval
    compare = [name for name in COMPARISONS if flags[name]]
    text = render(results, flags["format"], flags["alpha"], interval, compare)
    if "plot" in flags:
        figure = results.plot(alpha=flags["alpha"], sort=flags["ranks"], **interval)
        figure.savefig(flags["plot"], dpi=150)
    if "save" in flags:
        results._report = replace(results._report, interval=interval)
        results.save(flags["save"])
    return text


def _saved_interval(results: SSResults) -> dict[str, Any]:
    """Return the options that the saving command was given, as another interval may not hold."""
    saved = dict(results._report.interval)
    if saved.get("method") == "bootstrap":
        warn("These results were saved with a bootstrap interval, which the file does not hold.")
        return {name: saved[name] for name in saved.keys() - {"method", "reps", "seed"}}
    return saved


def _check_outputs(flags: dict[str, Any]) -> None:
    """Refuse, before a long pass, files that cannot or must not be written."""
    inputs = "labeled", "unlabeled", "population", "group_means"
    taken = [flags[name] for name in inputs if name in flags]
    for name in {"plot", "save"} & set(flags):
        path = os.path.realpath(flags[name])
        if not os.path.isdir(os.path.dirname(path)) or os.path.isdir(path):
            raise DataError(f"--{name} {flags[name]}: not a file in a folder that exists.")
        if path in map(os.path.realpath, taken):
            raise DataError(f"--{name} {flags[name]} would overwrite another file of this command.")
        taken.append(path)
    if "plot" in flags:
        import_extra("matplotlib", "plot", "--plot").use("Agg")
        canvas = importlib.import_module("matplotlib.backend_bases").FigureCanvasBase
        if os.path.splitext(flags["plot"])[1][1:].lower() not in canvas.get_supported_filetypes():
            raise DataError(f"--plot {flags['plot']}: end the name in .png, .pdf or .svg.")


def _reading(flags: dict[str, Any]) -> dict[str, Any]:
    return {name: flags[name] for name in _FILE_OPTIONS if name in flags}


def _fit(flags: dict[str, Any]) -> SSResults:
    reading = _reading(flags)
    names = [*OPTION_NAMES, *_OWN_OPTIONS, "labeled", "unlabeled"]
    options = {name: flags[name] for name in names if name in flags}
    for name in {"labeled", "unlabeled", "population"} & set(options):
        options[name] = scan_table(options[name], **reading)
    for name in {"by", "absorb", "predicted"} & set(options):
        present = as_source(options["labeled"], "labeled").columns
        read = _stand_ins if name == "predicted" else listed_columns
        options[name] = read(options[name], present)
    if "population_means" in options:
        pairs = options["population_means"]
        options["population_means"] = dict(pairs)
        if len(dict(pairs)) < len(pairs):
            raise DataError("--population-means names a column twice.")
    if "group_means" in flags:
        if "population_means" in options or "by" not in options:
            raise DataError("--group-means goes with --by, in place of --population-means.")
        options["population_means"] = ssinference.read_table(flags["group_means"], **reading)
    if "learner" in options:
        options["learner"] = _learner(options["learner"])
    else:
        options.pop("seed", None)  # then it is the bootstrap's
    model = getattr(ssinference, _MODELS[flags["command"]]).from_formula(
        flags["formula"], eval_env=-1, **options
    )
    design = {name: flags[name] for name in ("groups", "strata") if name in flags}
    if "groups" in design:
        present = as_source(options["labeled"], "labeled").columns
        design["groups"] = listed_columns([design["groups"]], present)
    results: SSResults = model.fit(
        flags.get("cov_type", "cluster" if "groups" in design else None),
        design or None,
        flags.get("use_t"),
        truncate=flags["truncate"],
        population_size=flags.get("population_size"),
    )
    return results


def _stand_ins(flags: list[str], columns: list[str]) -> dict[str, str]:
    """Read each --predicted: one COLUMN=GUESS, or several with commas between them."""
    pairs: list[Any] = []
    for flag in flags:
        # A column's own name may hold an equals sign or a comma.
        whole = [(c, flag[len(c) + 1 :]) for c in columns if flag.startswith(f"{c}=")]
        whole = [pair for pair in whole if pair[1] in columns]
        parts = [list(map(str.strip, part.split("="))) for part in flag.split(",")]
        pairs += whole[:1] or parts
    if not all(len(pair) == 2 and all(pair) for pair in pairs):
        raise DataError("--predicted takes COLUMN=GUESS, as in --predicted x=x_llm.")
    if len(dict(pairs)) < len(pairs):
        raise DataError("--predicted names a column twice.")
    return dict(pairs)


def _learner(name: str) -> Any:
    def module(part: str) -> Any:
        return import_extra(f"sklearn.{part}", "learn", "--learner")

    if name == "boosting":
        return module("ensemble").HistGradientBoostingRegressor()
    if name == "forest":
        return module("ensemble").RandomForestRegressor(min_samples_leaf=5)
    linear = module("linear_model")
    penalised = (
        linear.LassoCV() if name == "lasso" else linear.RidgeCV([10.0**k for k in range(-2, 6)])
    )
    return module("pipeline").make_pipeline(module("preprocessing").StandardScaler(), penalised)
