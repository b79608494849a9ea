"""The commands that fit a model or show a saved one, and then print, plot and save the results."""

from __future__ import annotations

import importlib
import io
import os
from dataclasses import replace
from typing import Any

import ssinference
from ssinference.cli.fitting import fit_model
from ssinference.cli.output import COMPARISONS, render
from ssinference.cli.paths import files_of, require_writable
from ssinference.errors import DataError, import_extra, warn
from ssinference.results.results import SSResults
from ssinference.writing import written_whole

_INPUT_FILES = ("labeled", "unlabeled", "population", "group_means")
_INTERVAL_OPTIONS = ("alternative", "reps", "planned", "simultaneous")


def estimate(given: dict[str, Any]) -> str:
    """Fit a model, and return its results as text."""
    _check_outputs(given)
    return _report(fit_model(given), _interval_options(given), given)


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
