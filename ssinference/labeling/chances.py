"""The column in which chosen rows carry their chances of being chosen."""

from __future__ import annotations

from collections.abc import Collection, Sequence

from ssinference.errors import DataError
from ssinference.tables.sources import Source

LABEL_PROB = "label_prob"


def has_unequal_chances(sheet: Source, within: Sequence[str] = ()) -> bool:
    """Tell whether a table has the column that `choose_labels` adds, and it varies in a stratum."""
    if LABEL_PROB not in sheet.columns:
        return False
    frame = sheet.collect([LABEL_PROB, *within]).reset_index(drop=True)
    chances = frame[LABEL_PROB]
    if not within:
        return bool(chances.nunique() > 1)
    strata = [frame[name] for name in within]
    return bool((chances.groupby(strata, observed=True).nunique() > 1).any())


def require_no_chances(names: Collection[str], source: Source) -> None:
    """Refuse a table whose own column would be overwritten."""
    if LABEL_PROB in names:
        raise DataError(
            f"There is a column {LABEL_PROB!r} in {source.name} already. Choose from the whole "
            "table and not from an earlier choice, or leave that column out with columns=."
        )
