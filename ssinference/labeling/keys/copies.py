"""A sheet's copies of another table's cells, which show whether its keys lead to the right rows."""

from __future__ import annotations

import datetime
import re
from collections.abc import Sequence
from dataclasses import dataclass
from decimal import Decimal
from typing import Any

import pandas as pd

from ssinference.labeling.keys.forms import canonical
from ssinference.readers.cells.missing import MISSING

_RELATIVE_ERROR = 0.005  # of a number shown as 1.23E-05
_OFTEN = 0.1
_FOREIGN = re.compile(r"[^\x00-\x7f]|\?")
_GAPS = {word.casefold() for word in MISSING}


@dataclass(frozen=True)
class Difference:
    """A column whose cells differ between a sheet and the table, with the first such pair."""

    column: str
    count: int
    key: Any
    copy: Any
    original: Any

    def __str__(self) -> str:
        copy, original = (f"{str(cell)[:40]!r}" for cell in (self.copy, self.original))
        return (
            f"column {self.column!r} differs in {self.count:,} of its rows (for the key "
            f"{self.key} it has {copy}, and the table has {original})"
        )


def differences(
    copies: pd.DataFrame, originals: pd.DataFrame, keys: Sequence[Any]
) -> list[Difference]:
    """List the columns that differ by more than a spreadsheet's rounding and spelling."""
    found = []
    for name in copies.columns:
        ours, theirs = (_cells(frame[name]) for frame in (copies, originals))
        places = [-int(Decimal(repr(v)).as_tuple().exponent) for v in ours if isinstance(v, float)]
        rounding = 0.5001 * 10.0 ** -max(places, default=0)
        wrong = [row for row, ours_ in enumerate(ours) if not _agree(ours_, theirs[row], rounding)]
        if wrong:
            cells = (frame[name].iloc[wrong[0]] for frame in (copies, originals))
            found.append(Difference(name, len(wrong), keys[wrong[0]], *cells))
    return found


def are_other_rows(found: list[Difference], originals: pd.DataFrame) -> bool:
    """Tell a sheet of other rows, in which most columns often differ, from one with corrections."""
    often = {each.column for each in found if each.count > max(_OFTEN * len(originals), 2)}
    telling = {
        name
        for name in originals.columns
        if originals[name].astype(str).value_counts().max() < (1 - _OFTEN) * len(originals)
        and originals[name].dtype.kind not in "Mm"
    }
    return bool(often) and 2 * len(often) >= len(telling | often)


def _cells(column: pd.Series) -> list[Any]:
    """Return canonical values, None for a gap, and ... for what has too many spellings to check."""
    unchecked = datetime.date | datetime.time | datetime.timedelta | bytes
    return [
        None
        if gap
        else ...
        if isinstance(v, unchecked) or not pd.api.types.is_scalar(v)
        else _folded(v)
        for v, gap in zip(column.tolist(), column.isna(), strict=True)
    ]


def _folded(value: Any) -> Any:
    form = canonical(value)
    if not isinstance(form, str):
        return form
    text = " ".join(form.casefold().split())
    if text in _GAPS:
        return None
    return {"true": 1, "false": 0}.get(text, text)


def _agree(copy: Any, original: Any, rounding: float) -> bool:
    if copy is None or copy is ... or original is ... or copy == original:
        return True
    if original is None:
        return False
    if not isinstance(copy, str) and not isinstance(original, str):
        slack = rounding if isinstance(original, int) else _RELATIVE_ERROR * abs(original)
        return bool(abs(copy - original) <= max(rounding, slack))
    # A code page puts a question mark for each character that it lacks.
    if "?" in str(copy) and _FOREIGN.sub("", str(copy)) == _FOREIGN.sub("", str(original)):
        return True
    # Dates, and numbers with marks or units, are spelled anew by a spreadsheet.
    return all(map(_is_figure, (copy, original)))


def _is_figure(cell: Any) -> bool:
    return not isinstance(cell, str) or (
        cell.lstrip("-+$€£(")[:1].isdigit() and sum(map(str.isalpha, cell)) <= 3
    )
