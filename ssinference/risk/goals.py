"""A goal for a study, and the search for the fewest labels that meet it."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace

from ssinference.errors import DataError, counted
from ssinference.risk.study import Study

MOST_LABELS = 10**12


@dataclass(frozen=True)
class HalfWidthGoal:
    """A half-width not to be exceeded."""

    half_width: float

    def is_met(self, study: Study, nobs: int) -> bool:
        """Tell whether this many labels are enough."""
        return study.half_width(nobs) <= self.half_width

    def achieved(self, study: Study, nobs: int) -> str:
        """Say how near this many labels come."""
        return f"a half-width of {study.half_width(nobs):.3g}"


@dataclass(frozen=True)
class PowerGoal:
    """A power against an effect."""

    effect: float
    power: float

    def is_met(self, study: Study, nobs: int) -> bool:
        """Tell whether this many labels are enough."""
        return study.power(nobs, self.effect) >= self.power

    def achieved(self, study: Study, nobs: int) -> str:
        """Say how near this many labels come."""
        return f"a power of {study.power(nobs, self.effect):.3g}"


Goal = HalfWidthGoal | PowerGoal


def fewest_labels(goal: Goal, study: Study) -> int:
    """Return the fewest labels, equally many in each arm, with which a study meets a goal."""
    arms = study.arms
    most_per_arm = int(min(study.rows, MOST_LABELS)) // arms
    if most_per_arm < study.fewest_per_arm:
        raise DataError(
            f"This plan needs at least {study.fewest_per_arm * arms:,} labels to fit "
            f"{counted(study.slopes, 'slope')}, and the table has {study.rows:,} rows."
        )

    def is_enough(per_arm: int) -> bool:
        return goal.is_met(study, per_arm * arms)

    per_arm = _bisect(is_enough, study.fewest_per_arm, most_per_arm)
    if per_arm is None:
        raise _out_of_reach(goal, study, most_per_arm * arms)
    return per_arm * arms


def _out_of_reach(goal: Goal, study: Study, most_labels: int) -> DataError:
    """Say how large a table would meet the goal, if every row of it were labeled."""

    def is_enough(rows_per_arm: int) -> bool:
        rows = rows_per_arm * study.arms
        return goal.is_met(replace(study, rows=rows), nobs=rows)

    rows_per_arm = _bisect(is_enough, study.fewest_per_arm, MOST_LABELS // study.arms)
    if rows_per_arm is None:
        return DataError(
            "That goal needs over a trillion labels. Give the half-width or the effect in the "
            "units of the response."
        )
    best = goal.achieved(study, most_labels)
    return DataError(
        f"No number of labels can reach that goal with {study.rows:,} rows: labeling all of "
        f"them gives {best}. It takes at least {rows_per_arm * study.arms:,} rows, and several "
        "times that many for the predictions to save labels."
    )


def _bisect(holds: Callable[[int], bool], low: int, high: int) -> int | None:
    """Find the least whole number in a range from which on a condition holds."""
    if not holds(high):
        return None
    while low < high:
        middle = (low + high) // 2
        if holds(middle):
            high = middle
        else:
            low = middle + 1
    return low
