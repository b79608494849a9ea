"""Saved results: a versioned JSON file that holds no row of the data and runs no code."""

from __future__ import annotations

import hashlib
import json
import os
from collections.abc import Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import ssinference
from ssinference.core.balance import Balance
from ssinference.errors import DataError
from ssinference.results.encoding import Entry, decode, encode, plain
from ssinference.results.estimators import Estimators, StoredEstimators, StoredFindings
from ssinference.results.migration import upgrade
from ssinference.results.report import GoodnessOfFit, RegressionReport, Report
from ssinference.writing import written_whole

FORMAT = "ssinference-results"
VERSION = 3
# The keys are written out, so that renaming or adding a field cannot change the format.
_REPORT_KEYS = (
    *("model", "title", "baseline", "formula", "responses", "setting", "cov_type"),
    *("nobs", "nobs_unlabeled", "nobs_dropped", "clusters", "df_resid", "df_resid_supervised"),
    *("regressors", "rsquared", "details", "default_method", "no_baseline", "sampling_fraction"),
    *("experiment", "effects", "regression", "terms", "interval"),
)


@dataclass(frozen=True)
class Contents:
    """What a file holds."""

    estimators: Estimators
    report: Report
    findings: StoredFindings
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
    findings = contents.findings
    guarded = contents.report.default_method == "guarded"
    return {
        "report": _encode_report(contents.report),
        **_encode_estimators(contents.estimators, guarded),
        "arms": contents.arms and _encode_estimators(contents.arms, guarded),
        "notes": findings.notes,
        "balance": findings.balance and _entry(findings.balance, ("statistic", "df")),
    }


def _decode_contents(body: Entry) -> Contents:
    notes = [str(note) for note in body["notes"]]
    balance = body["balance"] and Balance(**body["balance"])
    return Contents(
        _decode_estimators(body),
        _decode_report(body["report"]),
        StoredFindings(notes, balance),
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
