"""Results in the format that was asked for."""

from __future__ import annotations

import json
import math
from collections.abc import Collection
from typing import Any

import pandas as pd

from ssinference.errors import DataError, warn
from ssinference.results.display.markup import Figure, Table, as_csv
from ssinference.results.display.summary import SSSummary, figures
from ssinference.results.results import SSResults
from ssinference.results.storage import plain

COMPARISONS = ("pairwise", "ranks")


def render(
    results: SSResults, form: str, alpha: float, interval: dict[str, Any], compare: Collection[str]
) -> str:
    """Write results, with the intervals of `conf_int(alpha, **interval)` and any comparisons."""
    compared = {name: _compare(results, name, alpha, interval) for name in compare}
    if form in ("text", "html", "latex"):
        tables = [_comparison_table(name, frame, alpha) for name, frame in compared.items()]
        parts = [results.summary(alpha, **interval), *tables]
        return "\n\n".join(getattr(part, f"as_{form}")() for part in parts)
    frames = {"estimates": results.summary_frame(alpha, **interval), **compared}
    records = {name: _records(frame) for name, frame in frames.items()}
    if form == "csv":
        if len(compared) > 1:
            raise DataError("A CSV file holds one table. Give --pairwise or --ranks, not both.")
        _warn_of_notes(results)
        rows = list(records.values())[-1]
        cells = [[v if isinstance(v, str) else Figure(v) for v in row.values()] for row in rows]
        return as_csv([list(rows[0]), *cells])
    document = {
        "formula": results.model.formula,
        "cov_type": results.cov_type,
        "use_t": results.use_t,
        "alpha": alpha,
        "interval": interval.get("method", "wald"),
        "alternative": interval.get("alternative", "two-sided"),
        "nobs": results.nobs,
        "nobs_unlabeled": None if math.isinf(results.nobs_unlabeled) else results.nobs_unlabeled,
        "nobs_dropped": results.nobs_dropped,
    }
    for name, rows in records.items():
        document[name] = [
            {key: v if isinstance(v, int | str) else plain(v) for key, v in row.items()}
            for row in rows
        ]
    return json.dumps(document | {"notes": results.notes}, indent=2, allow_nan=False)


def _warn_of_notes(results: SSResults) -> None:
    for note in results.notes:  # a table has no place for them
        warn(note)


def _records(frame: pd.DataFrame) -> list[dict[str, Any]]:
    named = frame if frame.index.nlevels > 1 else frame.rename_axis("name")
    return list(named.reset_index().to_dict("records"))


def _compare(results: SSResults, name: str, alpha: float, interval: dict[str, Any]) -> pd.DataFrame:
    if interval.get("alternative", "two-sided") != "two-sided":
        raise DataError(f"--{name} is two-sided, so it cannot be used with --alternative.")
    return getattr(results, name)(alpha, interval.get("method", "wald"))


def _comparison_table(name: str, frame: pd.DataFrame, alpha: float) -> SSSummary:
    level = f"{100 * (1 - alpha):g}%"
    if name == "ranks":
        ordered = frame.sort_values("rank", kind="stable")
        rows = [[label, *map(Figure, row)] for label, *row in ordered.itertuples()]
        line = f"Rank 1 is the largest. With {level} confidence, all true ranks are within these."
        return SSSummary("Ranks", [Table(["", *frame.columns], rows)], [line])
    rows = [
        [f"{a} - {b}", *figures(values, values[1]), Figure(f"{pvalue:.3f}")]
        for (a, b), *values, pvalue in frame.itertuples()
    ]
    table = Table(["difference", "estimate", "std err", "lower", "upper", "p-value"], rows)
    line = f"The {level} intervals and the p-values hold for all the differences at once."
    return SSSummary("Pairwise Differences", [table], [line])
