"""The demo: real data with most labels hidden, so that the answer can be checked."""

from __future__ import annotations

from typing import Any

import numpy as np
from statsmodels.datasets import anes96

from ssinference.models.mean import SSMean
from ssinference.results.results import SSResults

_INTRODUCTION = """\
What share of {total} respondents to the 1996 American National Election Study
expected to vote for Dole? We keep every fifth answer and hide the other {hidden},
but know everyone's party identification, left-right placement and age.
"""


def demo(given: dict[str, Any]) -> str:
    """Return the demo's text. It has no flags."""
    survey = anes96.load_pandas().data
    kept = np.arange(len(survey)) % 5 == 0
    labeled = survey[kept]
    unlabeled = survey[~kept].drop(columns="vote")
    results = SSMean.from_formula("vote ~ C(PID) + selfLR + age", labeled, unlabeled).fit()
    lines = [
        _INTRODUCTION.format(total=len(survey), hidden=len(unlabeled)),
        str(results.summary()),
        "",
        f"{'':30}{'share':>7}{'95% interval':>18}{'width':>8}",
        _line("semi-supervised estimate", results),
        _line("sample mean", results.supervised),
        f"{'true value, from all answers':30}{survey['vote'].mean():7.3f}",
    ]
    return "\n".join(lines)


def _line(name: str, results: SSResults) -> str:
    share = results.params["vote"]
    lower, upper = results.conf_int().loc["vote"]
    return f"{name:30}{share:7.3f}{lower:9.3f} to {upper:.3f}{upper - lower:8.3f}"
