"""The choose command: a table to a sheet of rows to label."""

from __future__ import annotations

import os
from pathlib import PurePath
from typing import Any

import pandas as pd

from ssinference.cli import flags
from ssinference.cli.values import listed_columns, require_writable
from ssinference.errors import DataError, counted, listing
from ssinference.labeling.chances import LABEL_PROB
from ssinference.labeling.drawing import Choice, column_names
from ssinference.labeling.keys.numbering import ROW_NUMBER
from ssinference.labeling.reading import verbatim
from ssinference.labeling.sheets import blank_sheet, sheet_writer, with_earlier_labels
from ssinference.tables.columns import has_value
from ssinference.tables.files import scan_table
from ssinference.tables.sources import Source, as_source


def choose(given: dict[str, Any]) -> str:
    """Write the sheet, and return what to tell the user."""
    reading = flags.FILES.given(given)
    scan = scan_table(given["table"], **reading)
    table = as_source(scan, "unlabeled")
    write = sheet_writer(given["out"], scan.options)
    inputs = list(table.paths)
    earlier = None
    if "previous" in given:
        earlier = as_source(scan_table(given["previous"], **reading), "labeled")
        inputs += earlier.paths
    _check_output(given, inputs)

    by = listed_columns(given.get("by", []), table.columns)
    choice = Choice.read(table, given["n"], given.get("score"), by, given["seed"], scope={})
    shown = _shown_columns(given, table)
    labels = _label_names(given.get("label", []), table, earlier)
    chosen = choice.draw(
        table,
        shown,
        text=verbatim(name for name in shown if name not in choice.columns),
        chunk_size=given.get("chunk_size"),
        progress=given.get("progress"),
    )
    sheet = blank_sheet(chosen, labels)
    if earlier is not None:
        sheet = with_earlier_labels(sheet, earlier, labels)
    write(sheet)
    return _next_steps(sheet, labels, given)


def _shown_columns(given: dict[str, Any], table: Source) -> list[str]:
    names = listed_columns(given.get("columns", table.columns), table.columns)
    if ROW_NUMBER in table.columns:
        names.insert(0, ROW_NUMBER)
    return column_names(names, "columns", table)


def _label_names(values: list[str], table: Source, earlier: Source | None) -> list[str]:
    """Name the columns to fill in: those given, and all that labelers added to an earlier sheet."""
    names = listed_columns(values, table.columns)
    if {ROW_NUMBER, LABEL_PROB, ""} & set(names):
        raise DataError(f"--label needs a name other than {ROW_NUMBER} and {LABEL_PROB}.")
    taken = {*table.columns, ROW_NUMBER, LABEL_PROB}
    if earlier is not None:
        names += [name for name in earlier.columns if name.removeprefix("'") not in taken]
    if names:
        return list(dict.fromkeys(names))
    default = "label"
    while default in taken:
        default = f"true_{default}"
    return [default]


def _next_steps(sheet: pd.DataFrame, labels: list[str], given: dict[str, Any]) -> str:
    lowest = f"{sheet[LABEL_PROB].min():.2g}"
    highest = f"{sheet[LABEL_PROB].max():.2g}"
    chances = lowest if lowest == highest else f"{lowest} to {highest}"
    blanks = {name: int((~has_value(sheet[name])).sum()) for name in labels}
    fewest_blanks = min(blanks.values())
    # A column with more gaps than that was seldom filled in before, as one of notes is.
    to_fill = [name for name in labels if blanks[name] == fewest_blanks]
    return (
        f"Wrote {counted(len(sheet), 'row')} to {given['out']}, with chances of {chances}.\n"
        f"Fill in {listing(to_fill)} on {counted(fewest_blanks, 'row')}. Then fit the sheet "
        f"beside {given['table']}, with --key {ROW_NUMBER}."
    )


def _check_output(given: dict[str, Any], inputs: list[str]) -> None:
    """Refuse, before a long pass, a file that cannot or must not be written."""
    out = given["out"]
    require_writable("--out", out, inputs)
    path = os.path.realpath(out)
    table = os.path.realpath(os.path.expanduser(given["table"]))
    if path.startswith(table + os.sep) or PurePath(path).match(table):
        raise DataError(f"--out {out} would become a part of the table. Put it in another folder.")
    if os.path.exists(path) and not given["overwrite"]:
        raise DataError(
            f"--out {out} exists, and may hold labels. Give another name, with --previous {out} to "
            "keep them, or pass --overwrite."
        )
