"""Limits far above real use, so that a small file cannot take unbounded time or memory."""

from __future__ import annotations

import zipfile

from ssinference.errors import DataError

LINE_BYTES = 32 << 20
BLANK_BYTES = 2 << 20
COLUMNS = 200_000
JSON_FIELDS = 10_000
JSON_VALUE_BYTES = 256 << 20
JSON_NAME_LETTERS = 1_000
SHEET_ROWS = 1_048_576
SHEET_CELLS = 50_000_000
# A workbook is refused if it unpacks to more than both of these: bytes, and times its own size.
UNPACKED_BYTES = 100 << 20
UNPACKED_RATIO = 200


def check_columns(count: int, limit: int, where: str) -> None:
    """Refuse a table with too many columns."""
    if count > limit:
        raise DataError(
            f"There are over {limit:,} columns in {where}, which is the limit. Check that its "
            "rows are on separate lines, or save the columns that you need as Parquet."
        )


def check_cells(count: int, place: str, where: str) -> None:
    """Refuse a sheet that spans too many cells, empty ones included."""
    if count > SHEET_CELLS:
        raise DataError(
            f"The sheet of {where} passes the limit of {SHEET_CELLS:,} cells, empty ones included, "
            f"at {place}. Delete the columns beyond the table, or save it as CSV."
        )


def check_unpacked(archive: zipfile.ZipFile, where: str) -> None:
    """Refuse a workbook that is far larger within than any that holds data."""
    size = sum(part.file_size for part in archive.infolist())
    packed = sum(part.compress_size for part in archive.infolist())
    if size > max(UNPACKED_BYTES, UNPACKED_RATIO * packed):
        raise DataError(
            f"The workbook of {where} unpacks to {size >> 20:,} MB, over the limit of "
            f"{UNPACKED_RATIO} times its size. Save the sheet as CSV."
        )
