"""The demo: real data with most labels hidden, so that the answer can be checked."""

from __future__ import annotations

import numpy as np
from statsmodels.datasets import anes96

from ssinference.means.mean import SSMean

_INTRODUCTION = """\
What share of {total} respondents to the 1996 American National Election Study
expected to vote for Dole? We keep every fifth answer and hide the other {hidden},
but know everyone's party identification, left-right placement and age.
"""


def demo() -> str:
    """Return the demo's text."""
    survey = anes96.load_pandas().data
    kept = np.arange(len(survey)) % 5 == 0
    labeled, unlabeled = survey[kept], survey[~kept].drop(columns="vote")
    results = SSMean.from_formula("vote ~ C(PID) + selfLR + age", labeled, unlabeled).fit()
    lines = [_INTRODUCTION.format(total=len(survey), hidden=len(unlabeled)), str(results.summary())]
    lines += ["", f"{'':30}{'share':>7}{'95% interval':>18}{'width':>8}"]
    for name, fit in (("semi-supervised estimate", results), ("sample mean", results.supervised)):
        (lower, upper), share = fit.conf_int().loc["vote"], fit.params["vote"]
        lines.append(f"{name:30}{share:7.3f}{lower:9.3f} to {upper:.3f}{upper - lower:8.3f}")
    return "\n".join([*lines, f"{'true value, from all answers':30}{survey['vote'].mean():7.3f}"])
