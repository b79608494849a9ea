"""Saved results: a versioned JSON file that holds no row of the data and runs no code.

An older file is migrated to today's format one version at a time. The older formats are frozen, so
the words that they used as keys are written out here.
"""

from __future__ import annotations

import hashlib
import json
import os
import re
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np

import ssinference
from ssinference.arrays.matrices import diagonal_matrix
from ssinference.errors import DataError
from ssinference.inference.balance import Balance
from ssinference.io.writing import written_whole
from ssinference.results.encoding import Entry, decode, decode_matrix, encode, encode_matrix, plain
from ssinference.results.estimators import Estimators, StoredDiagnostics, StoredEstimators
from ssinference.results.report import GoodnessOfFit, RegressionReport, Report

FORMAT = "ssinference-results"
VERSION = 4
# The keys are written out, so that renaming or adding a field cannot change the format.
_REPORT_KEYS = (
    *("model", "title", "baseline", "formula", "responses", "setting", "cov_type"),
    *("nobs", "nobs_unlabeled", "nobs_dropped", "clusters", "df_resid", "df_resid_supervised"),
    *("regressors", "rsquared", "details", "default_method", "no_baseline", "sampling_fraction"),
    *("experiment", "effects", "regression", "terms", "interval"),
)
_LACKS_GUARD = (
    "These results were saved in format version 1, which lacks the guarded interval. Fit the "
    "model again to get it."
)
_FIRST_STAGE = "First-stage F, "
_LABELS_ONLY = " of the labels alone"
_ABSORBED = re.compile(r"Absorbed: (.*) \([\d,]+ levels?(, of which .*)?\)")
_POPULATION = re.compile(r"Population size: ([\d,]+)")


@dataclass(frozen=True)
class Contents:
    """What a file holds."""

    estimators: Estimators
    report: Report
    diagnostics: StoredDiagnostics
    arms: Estimators | None  # of an experiment


def write(path: str | os.PathLike[str], contents: Contents) -> None:
    """Write the file whole or not at all."""
    body = _encode_contents(contents)
    document = {
        "format": FORMAT,
        "version": VERSION,
        "written_by": ssinference.__version__,
        "sha256": _checksum(body),
        "results": body,
    }
    with written_whole(path) as draft:
        draft.write_text(json.dumps(document, indent=1, allow_nan=False) + "\n", encoding="utf-8")


def read(path: str | os.PathLike[str]) -> Contents:
    """Read a file, or say why it cannot be trusted."""
    name = os.fspath(path)
    try:
        document = json.loads(Path(path).expanduser().read_bytes())
    except (ValueError, RecursionError) as error:
        raise DataError(
            f"{name} is damaged, or is not saved results: it is not JSON ({error})."
        ) from None
    if not isinstance(document, dict) or document.get("format") != FORMAT:
        raise DataError(f"{name} is not a file of results saved by ssinference, or is damaged.")
    version = document.get("version")
    if type(version) is int and version > VERSION:
        raise DataError(
            f"{name} has format version {version}, newer than this ssinference reads ({VERSION}). "
            "Upgrade ssinference."
        )
    try:
        if type(version) is not int or version < 1:
            raise ValueError(f"its version is {version!r}")
        body = document["results"]
        if _checksum(body) != document["sha256"]:
            raise ValueError("its contents do not match their checksum")
        upgrade(body, version)
        return _decode_contents(body)
    except (KeyError, IndexError, TypeError, ValueError, AttributeError) as error:
        cause = f"it lacks {error}" if isinstance(error, KeyError) else error
        raise DataError(f"{name} is damaged: {cause}. Save the results again.") from None


def _checksum(body: Any) -> str:
    # Other JSON tools rewrite 1.0 as 1, which is no damage.
    floats = json.loads(json.dumps(body), parse_int=float)
    canonical = json.dumps(floats, sort_keys=True, separators=(",", ":"), allow_nan=False)
    return hashlib.sha256(canonical.encode()).hexdigest()


def _encode_contents(contents: Contents) -> Entry:
    diagnostics = contents.diagnostics
    guarded = contents.report.default_method == "guarded"
    return {
        "report": _encode_report(contents.report),
        **_encode_estimators(contents.estimators, guarded),
        "arms": contents.arms and _encode_estimators(contents.arms, guarded),
        "notes": diagnostics.notes,
        "balance": diagnostics.balance and _entry(diagnostics.balance, ("statistic", "df")),
    }


def _decode_contents(body: Entry) -> Contents:
    notes = [str(note) for note in body["notes"]]
    balance = body["balance"] and Balance(**body["balance"])
    return Contents(
        _decode_estimators(body),
        _decode_report(body["report"]),
        StoredDiagnostics(notes, balance),
        body["arms"] and _decode_estimators(body["arms"]),
    )


def _encode_estimators(estimators: Estimators, guarded: bool) -> Entry:
    return {
        "estimates": encode(estimators.inference, guarded),
        "supervised": estimators.supervised and encode(estimators.supervised, guarded),
        "naive": estimators.naive and encode(estimators.naive, guarded),
    }


def _decode_estimators(entry: Entry) -> StoredEstimators:
    supervised = entry["supervised"] and decode(entry["supervised"])
    naive = decode(entry["naive"]) if entry.get("naive") else None
    return StoredEstimators(decode(entry["estimates"]), supervised, naive)


def _entry(value: Any, keys: Sequence[str]) -> Entry:
    return {key: getattr(value, key) for key in keys}


def _encode_report(report: Report) -> Entry:
    regression = report.regression and _encode_regression(report.regression)
    return _entry(report, _REPORT_KEYS) | {"regression": regression}


def _encode_regression(regression: RegressionReport) -> Entry:
    return {
        "df_model": regression.df_model,
        "goodness": _encode_goodness(regression.goodness),
        "supervised_goodness": _encode_goodness(regression.supervised_goodness),
        "first_stage_f": {name: plain(f) for name, f in regression.first_stage_f.items()},
        "absorbed": regression.absorbed,
        "intercepts": regression.intercepts,
    }


def _encode_goodness(goodness: GoodnessOfFit | None) -> Entry | None:
    if goodness is None:
        return None
    return {"rsquared": plain(goodness.rsquared), "rsquared_adj": plain(goodness.rsquared_adj)}


def _decode_report(entry: Entry) -> Report:
    regression = entry["regression"] and _decode_regression(entry["regression"])
    return replace(Report(**entry), regression=regression)


def _decode_regression(entry: Entry) -> RegressionReport:
    figures: Entry = {"first_stage_f": _floats(entry["first_stage_f"])}
    for key in ("goodness", "supervised_goodness"):
        figures[key] = entry[key] and GoodnessOfFit(**_floats(entry[key]))
    return RegressionReport(**entry | figures)


def _floats(figures: Entry) -> dict[str, float]:
    return {name: float(value) for name, value in figures.items()}


def upgrade(body: Entry, version: int) -> None:
    """Rewrite the `results` of a file of some version, in place."""
    if version < 2:
        _from_version_1(body)
    if version < 3:
        _from_version_2(body)
    if version < 4:
        _from_version_3(body)


def _estimators(body: Entry) -> Iterator[Entry]:
    """Yield every estimates object."""
    for part in (body, body["arms"] or {}):
        for key in ("estimates", "supervised", "naive"):
            if part.get(key):
                yield part[key]


def _from_version_1(body: Entry) -> None:
    for entry in _estimators(body):
        entry["shrunken"] = False
        entry["guard"] = _LACKS_GUARD


def _from_version_2(body: Entry) -> None:
    for entry in _estimators(body):
        if isinstance(entry["guard"], str):
            entry["guard"] = {"missing": entry["guard"]}
        else:
            shared = {"cells": entry["cells"], "label_cov": entry["label_cov"]}
            entry["guard"] |= shared | {"zero_tails": None, "ratios": None}
            moments = entry["guard"]["third_moments"]
            moments["most_mixed"] = "inf" if moments.pop("complete") else 1
    report = body["report"]
    details = report["details"]
    report["regression"] = _regression(report.pop("statistics", {}), report)
    report["experiment"] = report["model"] == "SSATE"
    margins = any(line.startswith("Marginal effects:") for line in details)
    report["effects"] = bool(report.get("terms") or body["arms"] or margins)
    for match in filter(None, map(_POPULATION.fullmatch, details)):
        drawn = report["nobs"] + (report["nobs_unlabeled"] or 0)
        report["sampling_fraction"] = min(drawn / float(match[1].replace(",", "")), 1.0)


def _from_version_3(body: Entry) -> None:
    for entry in _estimators(body):
        entry |= {"df": None, "one_way": []}
        guard = entry["guard"]
        guard["one_way"] = []
        if "missing" not in guard:  # each estimate gets one unseen error, as large as its floor
            count = len(entry["names"])
            squares = decode_matrix(guard.pop("floor"), count, count).diagonal()
            errors = encode_matrix(diagonal_matrix(np.sqrt(squares.clip(0))))
            guard |= {"errors": errors, "error_count": count, "unbiased": False}


def _regression(statistics: Entry, report: Entry) -> Entry | None:
    """Read a regression's facts from their labels, and from the summary's lines."""
    if "df_model" not in statistics:
        return None
    terms = report.get("terms", {})
    return {
        "df_model": int(statistics["df_model"]),
        "goodness": _goodness(statistics, ""),
        "supervised_goodness": _goodness(statistics, _LABELS_ONLY),
        "first_stage_f": {
            label.removeprefix(_FIRST_STAGE): value
            for label, value in statistics.items()
            if label.startswith(_FIRST_STAGE)
        },
        "absorbed": [match[1] for match in map(_ABSORBED.fullmatch, report["details"]) if match],
        "intercepts": [name for name in terms if name.partition("[")[0] == "Intercept"],
    }


def _goodness(statistics: Entry, mark: str) -> Entry | None:
    """Return the R-squared with a mark. Early files have only ours, and no adjusted one."""
    if "rsquared" not in statistics:
        return None
    names = ("rsquared", "rsquared_adj")
    return {name: statistics.get(name + mark, statistics.get(name, "nan")) for name in names}
