"""The choose command: a table to a sheet of rows to label."""

from __future__ import annotations

import itertools
import os
import shutil
import warnings
from pathlib import PurePath
from typing import Any

import pandas as pd

from ssinference.cli import flags
from ssinference.cli.paths import files_of, require_writable
from ssinference.cli.values import listed_columns
from ssinference.errors import DataError, DataWarning, counted, listing, warn
from ssinference.io.base import Source
from ssinference.io.files import scan_table
from ssinference.io.readers.base import ROW_NUMBER, ReadOptions
from ssinference.io.sources import as_source
from ssinference.io.writing import written_whole
from ssinference.labeling.cells import UNNAMED, NotASheetError
from ssinference.labeling.choose import Choice, column_names
from ssinference.labeling.columns import LABEL_PROB, verbatim
from ssinference.labeling.rounds import EarlierRound, label_columns, lost_labels, new_sheet
from ssinference.labeling.sheet_files import SheetFile, read_sheet


def choose(given: dict[str, Any]) -> str:
    """Write the sheet, and return what to tell the user."""
    scan = scan_table(given["table"], **flags.FILES.given(given))
    table = as_source(scan, "unlabeled")
    out = SheetFile(os.path.expanduser(given["out"]), scan.options)
    _check_output(given)
    shown = _shown_columns(given, table)
    labels = _named_labels(given, table)

    if "previous" in given:
        name = f"the earlier sheet ({given['previous']})"
        earlier_sheet = _read_previous(given["previous"], scan.options)
        labels += label_columns(earlier_sheet, table.columns)
        # Columns that are no longer shown are read too, as labels may have been typed into them.
        copied = [column for column in earlier_sheet.columns if column in table.columns]
        chosen = _draw(given, table, [*shown, *copied], labels)
        earlier = EarlierRound(earlier_sheet, name, chosen)
        labels = list(dict.fromkeys([*labels, *earlier.filled_gaps()])) or [_default_label(table)]
        earlier.check_copies(labels)
        sheet = earlier.carry_over(new_sheet(chosen, shown, labels), labels)
    else:
        labels = labels or [_default_label(table)]
        sheet = new_sheet(_draw(given, table, shown, labels), shown, labels)

    with written_whole(out.path) as draft:
        draft.write_bytes(out.content(sheet))
        out.check(str(draft), sheet, labels)
        if os.path.exists(out.path) and _would_lose_labels(out, sheet, table):
            _keep_copy(out.path)
    return _next_steps(sheet, labels, given)


def _read_previous(path: str, options: ReadOptions) -> pd.DataFrame:
    """Read the earlier sheet, which several labelers may have split into a file each."""
    parts = []
    for file in files_of(path):
        parts.append(read_sheet(file, options, f"the earlier sheet ({os.path.basename(file)})"))
    sheet = pd.concat(parts, ignore_index=True).astype(object)
    return sheet.where(sheet.notna(), None)


def _draw(
    given: dict[str, Any], table: Source, columns: list[str], labels: list[str]
) -> pd.DataFrame:
    """Return the chosen rows with their numbers. Copies are read as spelled, labels as values."""
    by = listed_columns(given.get("by", []), table.columns)
    groups = listed_columns(given.get("groups", []), table.columns)
    design = given.get("score"), by, groups, given.get("per_group"), given["seed"]
    choice = Choice.read(table, given["n"], *design, scope={})
    columns = list(dict.fromkeys(columns))
    as_spelled = [name for name in columns if name not in choice.columns]
    copies = [name for name in as_spelled if name not in labels]
    reading = {"chunk_size": given.get("chunk_size"), "progress": given.get("progress")}
    try:
        chosen = choice.draw(table, columns, text=verbatim(copies), **reading)
    except DataError:
        if copies == as_spelled:
            raise
        # The table's own labels may have words among their numbers.
        chosen = choice.draw(table, columns, text=verbatim(as_spelled), **reading)
    return chosen.reset_index(drop=ROW_NUMBER in chosen.columns)


def _shown_columns(given: dict[str, Any], table: Source) -> list[str]:
    names = listed_columns(given.get("columns", table.columns), table.columns)
    if ROW_NUMBER in table.columns:
        names.insert(0, ROW_NUMBER)
    return column_names(names, "columns", table)


def _named_labels(given: dict[str, Any], table: Source) -> list[str]:
    names = listed_columns(given.get("label", []), table.columns)
    if {ROW_NUMBER, LABEL_PROB, ""} & set(names):
        raise DataError(f"--label needs a name other than {ROW_NUMBER} and {LABEL_PROB}.")
    return list(dict.fromkeys(names))


def _default_label(table: Source) -> str:
    name = "label"
    while name in table.columns:
        name = f"true_{name}"
    return name


def _would_lose_labels(out: SheetFile, sheet: pd.DataFrame, table: Source) -> bool:
    """Tell whether the file to be replaced has a label or a note that the new sheet lacks."""
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("error", DataWarning)  # of a note that is beside no row
            old = read_sheet(out.path, out.options, out.path)
    except NotASheetError:
        return False
    except (DataError, DataWarning):
        return True
    labels = label_columns(old, table.columns)
    # Labels may also have been typed into the gaps of a column of the table.
    for name in old.columns.difference([*labels, ROW_NUMBER, LABEL_PROB]):
        if name in sheet.columns and sheet[name].isna().any():
            labels.append(name)
    return bool(lost_labels(old, sheet, labels))


def _keep_copy(path: str) -> None:
    names = itertools.chain([f"{path}.bak"], (f"{path}.bak{n}" for n in itertools.count(2)))
    backup = next(name for name in names if not os.path.lexists(name))
    with written_whole(backup) as draft:
        shutil.copy(path, draft)
    warn(f"The old {path} has labels or notes that the new sheet lacks, so it is kept as {backup}.")


def _next_steps(sheet: pd.DataFrame, labels: list[str], given: dict[str, Any]) -> str:
    lowest = f"{sheet[LABEL_PROB].min():.2g}"
    highest = f"{sheet[LABEL_PROB].max():.2g}"
    probabilities = lowest if lowest == highest else f"{lowest} to {highest}"
    named = [name for name in labels if not name.startswith(UNNAMED)] or labels
    blanks = {name: int(sheet[name].isna().sum()) for name in named}
    fewest_blanks = min(filter(None, blanks.values()), default=0)
    # A column with more gaps than that was seldom filled in before, as one of notes is.
    to_fill = [name for name in named if blanks[name] == fewest_blanks]
    clusters = ", and cluster by these units or coarser ones" if "groups" in given else ""
    return (
        f"Wrote {counted(len(sheet), 'row')} to {given['out']}, "
        f"with probabilities of {probabilities}.\n"
        f"Fill in {listing(to_fill)} on {counted(fewest_blanks, 'row')}. Then fit the sheet "
        f"beside {given['table']}, with --key {ROW_NUMBER}{clusters}."
    )


def _check_output(given: dict[str, Any]) -> None:
    """Refuse, before a long pass, a file that cannot or must not be written."""
    out = given["out"]
    inputs = [
        file for name in ("table", "previous") if name in given for file in files_of(given[name])
    ]
    require_writable("--out", out, inputs)
    path = os.path.realpath(os.path.expanduser(out))
    table = os.path.realpath(os.path.expanduser(given["table"]))
    if path.startswith(table + os.sep) or PurePath(path).match(table):
        raise DataError(f"--out {out} would become a part of the table. Put it in another folder.")
    if os.path.exists(path) and not given["overwrite"]:
        raise DataError(
            f"--out {out} exists, and may hold labels. Give another name, with --previous {out} to "
            "keep them, or pass --overwrite."
        )
    if os.path.exists(path) and not os.access(path, os.W_OK):
        raise DataError(f"--out {out} is read-only. Give another name.")
