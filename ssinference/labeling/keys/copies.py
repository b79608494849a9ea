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
_OFTEN = 0.1  # a share of the rows
_NOT_ASCII = re.compile(r"[^\x00-\x7f]|\?")
_GAPS = {word.casefold() for word in MISSING}
_BOOLEANS = {"true": 1, "false": 0}
_UNCHECKED = object()  # stands for a cell that has too many spellings to compare


@dataclass(frozen=True)
class Difference:
    """A column whose cells differ between a sheet and the table, with the first such pair."""

    column: str
    count: int
    key: Any
    copy: Any
    original: Any

    def __str__(self) -> str:
        return (
            f"column {self.column!r} differs in {self.count:,} of its rows (for the key "
            f"{self.key} it has {str(self.copy)[:40]!r}, and the table has "
            f"{str(self.original)[:40]!r})"
        )


def differences(
    copies: pd.DataFrame, originals: pd.DataFrame, keys: Sequence[Any]
) -> list[Difference]:
    """List the columns that differ by more than a spreadsheet's rounding and spelling."""
    changed = []
    for name in copies.columns:
        rows = _differing_rows(copies[name], originals[name])
        if rows:
            first = rows[0]
            copy = copies[name].iloc[first]
            original = originals[name].iloc[first]
            changed.append(Difference(name, len(rows), keys[first], copy, original))
    return changed


def are_other_rows(changed: list[Difference], originals: pd.DataFrame) -> bool:
    """Tell a sheet of other rows, in which most columns often differ, from one with corrections."""
    many_rows = max(_OFTEN * len(originals), 2)
    often_changed = {change.column for change in changed if change.count > many_rows}
    if not often_changed:
        return False
    informative = {name for name in originals.columns if _tells_rows_apart(originals[name])}
    return 2 * len(often_changed) >= len(informative | often_changed)


def _tells_rows_apart(column: pd.Series) -> bool:
    if column.dtype.kind in "Mm":  # times are not compared
        return False
    commonest = column.astype(str).value_counts().max()
    return bool(commonest < (1 - _OFTEN) * len(column))


def _differing_rows(copies: pd.Series, originals: pd.Series) -> list[int]:
    copied_cells = _comparable_cells(copies)
    original_cells = _comparable_cells(originals)
    rounding = _rounding_error(copied_cells)
    pairs = enumerate(zip(copied_cells, original_cells, strict=True))
    return [row for row, (copy, original) in pairs if not _agree(copy, original, rounding)]


def _rounding_error(cells: list[Any]) -> float:
    """Return half a unit in the last decimal place that any of a column's numbers shows."""
    fractions = [Decimal(repr(cell)) for cell in cells if isinstance(cell, float)]
    decimals = max((-int(number.as_tuple().exponent) for number in fractions), default=0)
    return 0.5001 * 10.0**-decimals


def _comparable_cells(column: pd.Series) -> list[Any]:
    """Return a column's cells in a form that no spreadsheet changes, with None for a gap."""
    cells = zip(column.tolist(), column.isna(), strict=True)
    return [None if is_gap else _comparable(value) for value, is_gap in cells]


def _comparable(value: Any) -> Any:
    if isinstance(value, datetime.date | datetime.time | datetime.timedelta | bytes):
        return _UNCHECKED
    if not pd.api.types.is_scalar(value):
        return _UNCHECKED
    form = canonical(value)
    if not isinstance(form, str):
        return form
    text = " ".join(form.casefold().split())
    if text in _GAPS:
        return None
    return _BOOLEANS.get(text, text)


def _agree(copy: Any, original: Any, rounding: float) -> bool:
    if copy is None or copy is _UNCHECKED or original is _UNCHECKED or copy == original:
        return True
    if original is None:
        return False
    if not isinstance(copy, str) and not isinstance(original, str):
        tolerance = rounding
        if not isinstance(original, int):
            tolerance = max(rounding, _RELATIVE_ERROR * abs(original))
        return bool(abs(copy - original) <= tolerance)
    # A code page puts a question mark for each character that it lacks.
    if "?" in str(copy) and _NOT_ASCII.sub("", str(copy)) == _NOT_ASCII.sub("", str(original)):
        return True
    # Dates, and numbers with marks or units, are spelled anew by a spreadsheet.
    return _is_figure(copy) and _is_figure(original)


def _is_figure(cell: Any) -> bool:
    if not isinstance(cell, str):
        return True
    begins_with_digit = cell.lstrip("-+$€£(")[:1].isdigit()
    letters = sum(character.isalpha() for character in cell)
    return begins_with_digit and letters <= 3
