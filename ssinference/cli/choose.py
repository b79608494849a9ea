"""The choose command: a table to a sheet of rows to label."""

from __future__ import annotations

import os
from pathlib import PurePath
from typing import Any

from ssinference.errors import DataError, counted, listing
from ssinference.labeling.choose import Choice, column_names
from ssinference.labeling.keys.numbering import ROW_NUMBER
from ssinference.labeling.keys.twins import LABEL_PROB, verbatim
from ssinference.labeling.sheets import blank_sheet, sheet_writer, with_earlier_labels
from ssinference.tables.columns import has_value
from ssinference.tables.files import scan_table
from ssinference.tables.sources import Source, as_source


def choose(flags: dict[str, Any], reading: dict[str, Any]) -> str:
    """Write the sheet, and return what to tell the user. `reading` has the options for files."""
    scan, out = scan_table(flags["table"], **reading), flags["out"]
    table, write = as_source(scan, "unlabeled"), sheet_writer(out, scan.options)
    earlier = None
    if "previous" in flags:
        earlier = as_source(scan_table(flags["previous"], **reading), "labeled")
    _check_output(flags, [*table.paths, *(earlier.paths if earlier else ())])

    by = listed_columns(flags.get("by", []), table.columns)
    choice = Choice.read(table, flags["n"], flags.get("score"), by, flags["seed"], {})
    shown = listed_columns(flags.get("columns", table.columns), table.columns)
    shown = column_names([ROW_NUMBER] * (ROW_NUMBER in table.columns) + shown, "columns", table)
    labels = _label_names(flags.get("label", []), table, earlier)
    chosen = choice.draw(
        table,
        shown,
        text=verbatim(name for name in shown if name not in choice.columns),
        chunk_size=flags.get("chunk_size"),
        progress=flags.get("progress"),
    )
    sheet = blank_sheet(chosen, labels)
    if earlier is not None:
        sheet = with_earlier_labels(sheet, earlier, labels)
    write(sheet)

    chances = sheet[LABEL_PROB]
    span = " to ".join(dict.fromkeys(f"{p:.2g}" for p in (chances.min(), chances.max())))
    blanks = {name: int((~has_value(sheet[name])).sum()) for name in labels}
    blank = min(blanks.values())
    # A column with more gaps than that was seldom filled in before, as one of notes is.
    wanted = [name for name in labels if blanks[name] == blank]
    return (
        f"Wrote {counted(len(sheet), 'row')} to {out}, with chances of {span}.\n"
        f"Fill in {listing(wanted)} on {counted(blank, 'row')}. Then fit the sheet beside "
        f"{flags['table']}, with --key {ROW_NUMBER}."
    )


def listed_columns(given: list[str], present: list[str]) -> list[str]:
    """Read a flag that may be repeated or list names with commas, which a name may hold too."""
    listed = ([name] if name in present else name.split(",") for name in given)
    return [name if name in present else name.strip() for names in listed for name in names]


def _label_names(given: list[str], table: Source, earlier: Source | None) -> list[str]:
    """Name the columns to fill in: those given, and all that labelers added to an earlier sheet."""
    names = listed_columns(given, table.columns)
    if {ROW_NUMBER, LABEL_PROB, ""} & set(names):
        raise DataError(f"--label needs a name other than {ROW_NUMBER} and {LABEL_PROB}.")
    taken = {*table.columns, ROW_NUMBER, LABEL_PROB}
    for name in earlier.columns if earlier else ():
        if name.removeprefix("'") not in taken:
            names.append(name)
    default = "label"
    while default in taken:
        default = f"true_{default}"
    return list(dict.fromkeys(names)) or [default]


def _check_output(flags: dict[str, Any], inputs: list[str]) -> None:
    """Refuse, before a long pass, a file that cannot or must not be written."""
    out, path = flags["out"], os.path.realpath(flags["out"])
    if not os.path.isdir(os.path.dirname(path)) or os.path.isdir(path):
        raise DataError(f"--out {out}: not a file in a folder that exists.")
    if path in inputs:
        raise DataError(f"--out {out} would overwrite another file of this command.")
    table = os.path.realpath(os.path.expanduser(flags["table"]))
    if path.startswith(table + os.sep) or PurePath(path).match(table):
        raise DataError(f"--out {out} would become a part of the table. Put it in another folder.")
    if os.path.exists(path) and not flags["overwrite"]:
        raise DataError(
            f"--out {out} exists, and may hold labels. Give another name, with --previous {out} to "
            "keep them, or pass --overwrite."
        )
