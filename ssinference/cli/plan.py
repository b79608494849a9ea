"""The plan command: guesses to a number of labels."""

from __future__ import annotations

import json
from dataclasses import asdict
from typing import Any

from ssinference.risk import plan_labels


def plan(flags: dict[str, Any]) -> str:
    """Return the plan as text or JSON."""
    options = {name: flags[name] for name in flags.keys() - {"command", "format"}}
    found = plan_labels(**options)
    if flags["format"] == "json":
        return json.dumps(asdict(found), indent=2, allow_nan=False)
    kind = "sequential " * flags["sequential"] + "interval"
    each = f" ({found.nobs / 2:,.10g} in each arm)" if flags.get("arms") == 2 else ""
    lines = {
        "Labels": f"{found.nobs:,}{each}",
        "Labels without predictions": f"{found.nobs_supervised:,}",
        "R-squared": f"{found.r_squared:.3g}",
        "Standard error": f"{found.std_err:.3g}",
        f"Half-width of the {100 * (1 - flags['alpha']):g}% {kind}": f"{found.half_width:.3g}",
    }
    if found.power is not None:
        lines[f"Power against {flags['effect']:g}"] = f"{found.power:.3f}"
    width = max(map(len, lines)) + 2
    return "\n".join(f"{name:{width}}{value}" for name, value in lines.items())
