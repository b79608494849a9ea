"""Flags to a model, and its fit."""

from __future__ import annotations

from types import ModuleType
from typing import Any

import ssinference
from ssinference.cli import flags
from ssinference.cli.commands import COMMANDS
from ssinference.cli.values import listed_columns, stand_ins
from ssinference.errors import DataError, import_extra
from ssinference.results.results import SSResults
from ssinference.tables.files import read_table, scan_table
from ssinference.tables.sources import as_source


def fit_model(given: dict[str, Any]) -> SSResults:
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
        options["predicted"] = stand_ins(given["predicted"], columns)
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
