"""The commands that fit a model or show a saved one, and then print, plot and save the results."""

from __future__ import annotations

import importlib
import io
import os
from dataclasses import replace
from types import ModuleType
from typing import Any

import ssinference
from ssinference.cli import flags
from ssinference.cli.commands import COMMANDS
from ssinference.cli.output import COMPARISONS, render
from ssinference.cli.paths import files_of, require_writable
from ssinference.cli.values import listed_columns, proxies
from ssinference.errors import DataError, import_extra, warn
from ssinference.io.files import read_table, scan_table
from ssinference.io.sources import as_source
from ssinference.io.writing import written_whole
from ssinference.results.results import SSResults

_INPUT_FILES = ("labeled", "unlabeled", "population", "group_means")
_INTERVAL_OPTIONS = ("alternative", "reps", "planned", "simultaneous")


def estimate(given: dict[str, Any]) -> str:
    """Fit a model, and return its results as text."""
    _check_outputs(given)
    return _report(_fit_model(given), _interval_options(given), given)


def show(given: dict[str, Any]) -> str:
    """Return saved results as text."""
    _check_outputs(given)
    results = ssinference.load(given["file"])
    interval = _interval_options(given)
    if "method" not in interval:
        interval = _saved_interval(results) | interval
    return _report(results, interval, given)


def _report(results: SSResults, interval: dict[str, Any], given: dict[str, Any]) -> str:
    comparisons = [name for name in COMPARISONS if given[name]]
    text = render(results, given["format"], given["alpha"], interval, comparisons)
    if "plot" in given:
        figure = results.plot(alpha=given["alpha"], sort=given["ranks"], **interval)
        picture = io.BytesIO()  # since matplotlib's PDF writer fails obscurely on a full disk
        figure.savefig(picture, format=_picture_format(given["plot"]), dpi=150)
        with written_whole(given["plot"]) as draft:
            draft.write_bytes(picture.getvalue())
    if "save" in given:
        results._report = replace(results._report, interval=interval)
        results.save(given["save"])
    return text


def _interval_options(given: dict[str, Any]) -> dict[str, Any]:
    """Return the keywords of `conf_int`."""
    options = {name: given[name] for name in _INTERVAL_OPTIONS if name in given}
    if "interval" in given:
        options["method"] = given["interval"]
    seeds_learner_only = "learner" in given and given.get("interval") != "bootstrap"
    if "seed" in given and not seeds_learner_only:
        options["seed"] = given["seed"]
    return options


def _saved_interval(results: SSResults) -> dict[str, Any]:
    """Return the options that the saving command was given, as another interval may not hold."""
    options = dict(results._report.interval)
    if options.get("method") == "bootstrap":
        warn("These results were saved with a bootstrap interval, which the file does not hold.")
        for name in ("method", "reps", "seed"):
            options.pop(name, None)
    return options


def _check_outputs(given: dict[str, Any]) -> None:
    """Refuse, before a long pass, files that cannot or must not be written."""
    outputs = [name for name in ("plot", "save") if name in given]
    if not outputs:
        return
    files = [file for name in _INPUT_FILES if name in given for file in files_of(given[name], name)]
    for name in outputs:
        require_writable(f"--{name}", given[name], files)
        files.append(given[name])
    if "plot" in given:
        _require_picture_format(given["plot"])


def _picture_format(path: str) -> str:
    return os.path.splitext(path)[1].removeprefix(".").lower()


def _require_picture_format(path: str) -> None:
    import_extra("matplotlib", "plot", "--plot").use("Agg")
    canvas = importlib.import_module("matplotlib.backend_bases").FigureCanvasBase
    if _picture_format(path) not in canvas.get_supported_filetypes():
        raise DataError(f"--plot {path}: end the name in .png, .pdf or .svg.")


# Flags to a model, and its fit.


def _fit_model(given: dict[str, Any]) -> SSResults:
    """Build the command's model from its files, and fit it."""
    reading = flags.FILES.given(given)
    labeled = scan_table(given["labeled"], **reading)
    unlabeled = scan_table(given["unlabeled"], **reading) if "unlabeled" in given else None
    columns = as_source(labeled, "labeled").columns if _needs_header(given) else []

    model_class = getattr(ssinference, str(COMMANDS[given["command"]].model))
    options = _model_options(given, columns)
    model = model_class.from_formula(given["formula"], labeled, unlabeled, eval_env=-1, **options)
    results: SSResults = model.fit(**_fit_arguments(given, columns))
    return results


def _needs_header(given: dict[str, Any]) -> bool:
    """Tell whether a flag's commas may be part of a column's name. A workbook is slow to open."""
    values = [given.get("groups", ""), given.get("strata", "")]
    for flag in flags.MODEL.flags:
        if flag.lists_columns:
            values += given.get(flag.name, [])
    return "predicted" in given or any("," in value for value in values)


def _model_options(given: dict[str, Any], columns: list[str]) -> dict[str, Any]:
    """Return the keywords of `from_formula`. Most are the flags' values as they stand."""
    reading = flags.FILES.given(given)
    options = flags.MODEL.given(given)
    for flag in flags.MODEL.flags:
        if flag.lists_columns and flag.name in given:
            options[flag.name] = listed_columns(given[flag.name], columns)
    if "predicted" in given:
        options["predicted"] = proxies(given["predicted"], columns)
    if "population" in given:
        options["population"] = scan_table(given["population"], **reading)
    if "population_means" in given:
        options["population_means"] = dict(given["population_means"])
        if len(options["population_means"]) < len(given["population_means"]):
            raise DataError("--population-means names a column twice.")
    if "group_means" in given:
        if "population_means" in given or "by" not in given:
            raise DataError("--group-means goes with --by, in place of --population-means.")
        options["population_means"] = read_table(options.pop("group_means"), **reading)
    if "learner" in given:
        options["learner"] = _learner(given["learner"])
        if "seed" in given:  # without a learner, it is the bootstrap's alone
            options["seed"] = given["seed"]
    return options


def _fit_arguments(given: dict[str, Any], columns: list[str]) -> dict[str, Any]:
    """Return the keywords of `fit`. Most are the flags' values as they stand."""
    arguments = flags.INFERENCE.given(given)
    for name in ("reps", "seed"):  # these go to `conf_int`
        arguments.pop(name, None)
    # The other intervals are methods of `conf_int` alone.
    if given.get("interval") in ("wald", "guarded"):
        arguments["interval"] = given["interval"]
    cov_kwds = {}
    if "groups" in given:
        cov_kwds["groups"] = listed_columns([arguments.pop("groups")], columns)
        if given.get("interval") != "guarded":  # which has a default of its own
            arguments.setdefault("cov_type", "cluster")
    if "strata" in given:
        cov_kwds["strata"] = listed_columns([arguments.pop("strata")], columns)
    cov_kwds |= {name: arguments.pop(name) for name in ("time", "maxlags") if name in given}
    if "maxlags" in given:
        arguments.setdefault("cov_type", "HAC")
    if cov_kwds:
        arguments["cov_kwds"] = cov_kwds
    return arguments


def _learner(name: str) -> Any:
    if name == "boosting":
        return _sklearn("ensemble").HistGradientBoostingRegressor()
    if name == "forest":
        return _sklearn("ensemble").RandomForestRegressor(min_samples_leaf=5)
    if name == "lasso":
        regression = _sklearn("linear_model").LassoCV()
    else:
        penalties = [10.0**power for power in range(-2, 6)]
        regression = _sklearn("linear_model").RidgeCV(penalties)
    scaler = _sklearn("preprocessing").StandardScaler()
    return _sklearn("pipeline").make_pipeline(scaler, regression)


def _sklearn(module: str) -> ModuleType:
    return import_extra(f"sklearn.{module}", "learn", "--learner")
