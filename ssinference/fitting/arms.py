"""The arms of an experiment."""

from __future__ import annotations

from typing import Any

from ssinference.errors import DataError, listing
from ssinference.tables.checks import folded
from ssinference.tables.columns import Coded


def read_arms(treatment: str, labeled: Coded, unlabeled: list[Any]) -> list[Any]:
    """Return the labeled rows' arms in order; `unlabeled` are those of rows with no response."""
    arms = labeled.used()
    known = [folded(arm) for arm in arms]
    silent = [arm for arm in unlabeled if folded(arm) not in [*known, ""]]
    silent += [arm for arm in labeled.values if arm not in arms]
    if silent:
        raise DataError(
            f"The arm {listing(silent)} of {treatment!r} has no complete row with a response, so "
            "its effect cannot be estimated. Make its treatment missing to count its rows as "
            "unlabeled."
        )
    if len(arms) < 2:
        raise DataError(
            f"The treatment {treatment!r} has a single arm, {listing(arms)}, on the labeled "
            "rows. An effect needs two or more."
        )
    return arms


def find_control(treatment: str, arms: list[Any], control: Any) -> Any:
    """Return the arm that `control` names, or the first if it is None."""
    # The text of a level will do, as a command line has no other way to give it.
    matches = [arm for arm in arms if control in (None, arm, str(arm))]
    if not matches:
        raise DataError(f"control={control!r} is not an arm of {treatment!r}: {listing(arms)}.")
    return matches[0]
