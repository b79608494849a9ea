"""Bringing the contents of an older file up to today's format, one version at a time.

These formats are frozen, so the words that they used as keys are written out here.
"""

from __future__ import annotations

import re
from collections.abc import Iterator
from typing import Any

Entry = dict[str, Any]

_LACKS_GUARD = (
    "These results were saved in format version 1, which lacks the guarded interval. Fit the "
    "model again to get it."
)
_FIRST_STAGE = "First-stage F, "
_LABELS_ONLY = " of the labels alone"
_ABSORBED = re.compile(r"Absorbed: (.*) \([\d,]+ levels?(, of which .*)?\)")
_POPULATION = re.compile(r"Population size: ([\d,]+)")


def upgrade(body: Entry, version: int) -> None:
    """Rewrite the `results` of a file of some version, in place."""
    if version < 2:
        _from_version_1(body)
    if version < 3:
        _from_version_2(body)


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
