"""Results in the format that was asked for."""

from __future__ import annotations

import json
import math
from collections.abc import Collection
from typing import Any

import pandas as pd

from ssinference.errors import DataError, warn
from ssinference.io.markup import Figure, csv_lines
from ssinference.results.encoding import plain
from ssinference.results.results import SSResults
from ssinference.results.tables import SSSummary, Table, figures

COMPARISONS = ("pairwise", "ranks")


def render(
    results: SSResults,
    output_format: str,
    alpha: float,
    interval: dict[str, Any],
    comparisons: Collection[str],
) -> str:
    """Write results, with the intervals of `conf_int(alpha, **interval)` and any comparisons."""
    compared = {name: _compare(results, name, alpha, interval) for name in comparisons}
    if output_format == "csv":
        return _as_csv(results, alpha, interval, compared)
    if output_format == "json":
        return _as_json(results, alpha, interval, compared)
    summaries = [results.summary(alpha, **interval)]
    if "pairwise" in compared:
        summaries.append(_pairwise_summary(compared["pairwise"], alpha))
    if "ranks" in compared:
        summaries.append(_ranks_summary(compared["ranks"], alpha))
    return "\n\n".join(getattr(summary, f"as_{output_format}")() for summary in summaries)


def _compare(results: SSResults, name: str, alpha: float, interval: dict[str, Any]) -> pd.DataFrame:
    if interval.get("alternative", "two-sided") != "two-sided":
        raise DataError(f"--{name} is two-sided, so it cannot be used with --alternative.")
    return getattr(results, name)(alpha, interval.get("method"))


def _estimates(results: SSResults, alpha: float, interval: dict[str, Any]) -> pd.DataFrame:
    """Return the estimates, and say whose p-values they have if those are not the intervals'."""
    frame = results.summary_frame(alpha, **interval)
    shown = results._interval(alpha, interval)
    tested = shown.for_tests(results._report.default_method)
    if tested != shown:
        frame["pvalue_method"] = f"{tested.method} (one estimate at one look)"
    return frame


def _as_csv(
    results: SSResults, alpha: float, interval: dict[str, Any], compared: dict[str, pd.DataFrame]
) -> str:
    """Write the comparison if there is one, and otherwise the estimates."""
    frame = _estimates(results, alpha, interval)
    if len(compared) > 1:
        raise DataError("A CSV file holds one table. Give --pairwise or --ranks, not both.")
    if compared:
        (frame,) = compared.values()
    for note in results.notes:  # a table has no place for them
        warn(note)
    records = _records(frame)
    rows = [list(records[0])]
    for record in records:
        rows.append([cell if isinstance(cell, str) else Figure(cell) for cell in record.values()])
    return csv_lines(rows)


def _as_json(
    results: SSResults, alpha: float, interval: dict[str, Any], compared: dict[str, pd.DataFrame]
) -> str:
    frames = {"estimates": _estimates(results, alpha, interval), **compared}
    document = {
        "formula": results.model.formula,
        "cov_type": results.cov_type,
        "use_t": results.use_t,
        "alpha": alpha,
        "interval": interval.get("method", results._report.default_method),
        "alternative": interval.get("alternative", "two-sided"),
        "nobs": results.nobs,
        "nobs_unlabeled": None if math.isinf(results.nobs_unlabeled) else results.nobs_unlabeled,
        "nobs_dropped": results.nobs_dropped,
    }
    for name, frame in frames.items():
        document[name] = [_json_record(record) for record in _records(frame)]
    document["notes"] = results.notes
    return json.dumps(document, indent=2, allow_nan=False)


def _json_record(record: dict[str, Any]) -> dict[str, Any]:
    return {
        column: cell if isinstance(cell, int | str) else plain(cell)
        for column, cell in record.items()
    }


def _records(frame: pd.DataFrame) -> list[dict[str, Any]]:
    if frame.index.nlevels == 1:
        frame = frame.rename_axis("name")
    return list(frame.reset_index().to_dict("records"))


def _pairwise_summary(frame: pd.DataFrame, alpha: float) -> SSSummary:
    rows = []
    for (first, second), estimate, std_err, lower, upper, pvalue in frame.itertuples():
        cells = figures([estimate, std_err, lower, upper], std_err)
        rows.append([f"{first} - {second}", *cells, Figure(f"{pvalue:.3f}")])
    table = Table(["difference", "estimate", "std err", "lower", "upper", "p-value"], rows)
    note = f"The {_level(alpha)} intervals and the p-values hold for all the differences at once."
    return SSSummary("Pairwise Differences", [table], [note])


def _ranks_summary(frame: pd.DataFrame, alpha: float) -> SSSummary:
    ordered = frame.sort_values("rank", kind="stable")
    rows = [[name, *map(Figure, cells)] for name, *cells in ordered.itertuples()]
    table = Table(["", *frame.columns], rows)
    level = _level(alpha)
    note = f"Rank 1 is the largest. With {level} confidence, all true ranks are within these."
    return SSSummary("Ranks", [table], [note])


def _level(alpha: float) -> str:
    return f"{100 * (1 - alpha):g}%"
