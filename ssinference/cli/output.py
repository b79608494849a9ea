"""Results in the format that was asked for."""

from __future__ import annotations

import json
import math
from typing import Any

from ssinference.errors import warn
from ssinference.results.markup import Figure, as_csv
from ssinference.results.results import SSResults
from ssinference.results.storage import plain


def render(results: SSResults, form: str, alpha: float, interval: dict[str, Any]) -> str:
    """Write results, with the intervals of `conf_int(alpha, **interval)`."""
    if form in ("text", "html", "latex"):
        return str(getattr(results.summary(alpha, **interval), f"as_{form}")())
    frame = results.summary_frame(alpha, **interval)
    rows = frame.to_dict("index")
    if form == "csv":
        for note in results.notes:  # a table has no place for them
            warn(note)
        lines = [[name, *(Figure(value) for value in row.values())] for name, row in rows.items()]
        return as_csv([["name", *frame.columns], *lines])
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
        "estimates": [
            {"name": name} | {key: v if isinstance(v, int) else plain(v) for key, v in row.items()}
            for name, row in rows.items()
        ],
        "notes": results.notes,
    }
    return json.dumps(document, indent=2, allow_nan=False)
