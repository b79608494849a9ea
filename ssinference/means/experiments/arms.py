"""The arms of an experiment."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from ssinference.core import Array
from ssinference.core.transforms import Linear
from ssinference.engine.labeled import LabeledRows
from ssinference.errors import DataError, listing
from ssinference.tables.checks import folded
from ssinference.tables.columns import Coded, encode_ids
from ssinference.tables.identifiers import Spelling, meaning
from ssinference.tables.rows import Rows

ARM = "(arm)"  # the column of the arms' codes, in the rows of a pass


class Arms(NamedTuple):
    """The column of the treatment, its levels, and the one to compare the others with."""

    treatment: str
    levels: list[Any]
    control: Any

    @classmethod
    def of(cls, labeled: LabeledRows) -> Arms:
        """Read them from the labeled rows."""
        treatment = str(labeled.specification.treatment)
        others = labeled.other_keys
        arms = labeled.rows.keys[treatment]
        unlabeled = []
        if len(others):
            spelling = Spelling(treatment, arms.values)
            unlabeled = encode_ids(others[treatment], spelling, "the rows without a label").used()
        levels = _read_levels(treatment, arms, unlabeled)
        control = _find_control(treatment, levels, labeled.specification.control)
        return cls(treatment, levels, control)

    @property
    def none(self) -> int:
        """The code of a row that has no arm."""
        return len(self.levels)

    @property
    def spelling(self) -> Spelling:
        """How the labeled rows spell the arms."""
        return Spelling(self.treatment, self.levels)

    def codes(self, column: Coded) -> Array:
        """Return each row's position among the arms. A gap or any other value is `none`."""
        positions = {level: position for position, level in enumerate(self.levels)}
        by_code = [positions.get(value, self.none) for value in column.values]
        return np.array([*by_code, self.none])[column.codes]  # a gap has the code -1

    def of_rows(self, rows: Rows) -> Array:
        """Return the codes of labeled rows, or of those of a pass."""
        if self.treatment in rows.keys:
            return self.codes(rows.keys[self.treatment])
        return (
            np.asarray(rows.columns[ARM]) if ARM in rows.columns else np.full(rows.size, self.none)
        )

    def require_known(self, column: Coded, where: str) -> None:
        """Refuse an arm that no labeled row has."""
        others = [arm for arm in column.used() if arm not in self.levels]
        if others:
            raise DataError(
                f"Column {self.treatment!r} holds {listing(others)} in {where}, but the labeled "
                f"rows' arms are {listing(self.levels)}. With predicted=, a stand-in counts in "
                "its own row's arm: code the arms alike, and make that of any other row missing."
            )

    def effects(self, responses: Sequence[str]) -> Linear:
        """Return each arm's means less the control's, where the means come arm after arm."""
        control = self.levels.index(self.control)
        identity = np.eye(len(self.levels))
        differences = np.delete(identity - identity[control], control, axis=0)
        prefixes = [""] if len(responses) == 1 else [f"{response}:" for response in responses]
        treated = [arm for arm in self.levels if arm != self.control]
        names = [f"{prefix}{self.treatment}[T.{arm}]" for arm in treated for prefix in prefixes]
        return Linear(names, np.kron(differences, np.eye(len(responses))))


def _read_levels(treatment: str, labeled: Coded, unlabeled: list[Any]) -> list[Any]:
    """Return the labeled rows' arms in order; `unlabeled` are those of rows with no response."""
    arms = labeled.used()
    known = [folded(arm) for arm in arms]
    without_labels = [arm for arm in unlabeled if folded(arm) not in known]
    without_labels += [arm for arm in labeled.values if arm not in arms]
    if without_labels:
        raise DataError(
            f"The arm {listing(without_labels)} of {treatment!r} has no complete row with a "
            "response, so its effect cannot be estimated. Make its treatment missing to count its "
            "rows as unlabeled."
        )
    if len(arms) < 2:
        raise DataError(
            f"The treatment {treatment!r} has a single arm, {listing(arms)}, on the labeled "
            "rows. An effect needs two or more."
        )
    return arms


def _find_control(treatment: str, arms: list[Any], control: Any) -> Any:
    """Return the arm that `control` names, or the first if it is None."""
    # The text of a level will do, as a command line has no other way to give it.
    matches = [arm for arm in arms if control in (None, arm, str(arm))]
    if not matches and meaning(control) is not None:
        alike = [arm for arm in arms if meaning(arm) == meaning(control)]
        matches = alike if len(alike) == 1 else []
    if not matches:
        raise DataError(f"control={control!r} is not an arm of {treatment!r}: {listing(arms)}.")
    return matches[0]
