"""Warnings about labeled rows that have come back from their labelers."""

from __future__ import annotations

from collections.abc import Iterator

from ssinference.engine.fit import Fit
from ssinference.errors import counted, listing


def blank_labels(fit: Fit) -> Iterator[str]:
    """Report rows that were chosen and left blank."""
    labeled = fit.labeled
    keys = fit.omissions.keys
    blank = labeled.other_rows - labeled.partial
    if keys is not None and blank:
        filled_rows = set(labeled.positions.tolist())
        blank_keys = listing(key for row, key in enumerate(keys.shown) if row not in filled_rows)
        yield (
            f"The labeled table has {counted(blank, 'row')} chosen and left blank, taken as "
            f"unlabeled (by {keys.name}: {blank_keys}). If rows were skipped for being hard, "
            "the estimate is biased: label them too."
        )


def changed_cells(fit: Fit) -> Iterator[str]:
    """Report cells that differ from those of the matched rows."""
    for difference in fit.omissions.differences:
        yield (
            f"In the labeled table, {difference}. The unlabeled table's values were used, so make "
            "corrections there. If you made none, check that each key is still beside its own row."
        )


def duplicate_labels(fit: Fit) -> Iterator[str]:
    """Report labeled rows that are in their table more than once."""
    if fit.omissions.duplicates:
        yield (
            f"Of the {len(fit.labeled.positions):,} labeled rows, {fit.omissions.duplicates:,} are "
            "exact copies of others, which is more than chance explains. A row that counts twice "
            "makes the interval too short. Remove the copies, as with drop_duplicates(); or, if "
            "they are repeated measurements, name their clusters."
        )


def unused_chances(fit: Fit) -> Iterator[str]:
    """Report rows chosen with unequal chances and fitted as if those were equal."""
    if fit.omissions.unused_chances:
        yield (
            "The labeled table has unequal chances in its column 'label_prob', and they were not "
            'used, so the estimate may be biased. Pass label_prob="label_prob".'
        )


def lost_chances(fit: Fit) -> Iterator[str]:
    """Report rows from `choose_labels` whose column of chances is gone."""
    if fit.omissions.lost_chances:
        yield (
            "The labeled table has row numbers but no column 'label_prob', so its rows count "
            "equally. If they were chosen with a score or by group, the estimate is biased: choose "
            "them again with the same seed to get that column back."
        )
