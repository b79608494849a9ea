"""The plan command: from assumed variances to a number of labels."""

from __future__ import annotations

import json
from dataclasses import asdict
from typing import Any

from ssinference.risk.planning import plan_labels


def plan(given: dict[str, Any]) -> str:
    """Return the plan as text or JSON."""
    options = {name: value for name, value in given.items() if name not in ("command", "format")}
    result = plan_labels(**options)
    if given["format"] == "json":
        return json.dumps(asdict(result), indent=2, allow_nan=False)

    labels = f"{result.nobs:,}"
    if given.get("arms") == 2:
        labels += f" ({result.nobs / 2:,.10g} in each arm)"
    level = f"{100 * (1 - given['alpha']):g}%"
    interval = "sequential interval" if given["sequential"] else "interval"
    lines = {
        "Labels": labels,
        "Labels without predictions": f"{result.nobs_supervised:,}",
        "R-squared": f"{result.r_squared:.3g}",
        "Standard error": f"{result.std_err:.3g}",
        f"Half-width of the {level} {interval}": f"{result.half_width:.3g}",
    }
    if result.power is not None:
        lines[f"Power against {given['effect']:g}"] = f"{result.power:.3f}"
    width = max(map(len, lines)) + 2
    return "\n".join(f"{name:{width}}{value}" for name, value in lines.items())
