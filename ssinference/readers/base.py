"""What every reader of one file provides, and the errors that they share."""

from __future__ import annotations

from collections.abc import Collection, Iterator
from contextlib import contextmanager

import pandas as pd

from ssinference.errors import DataError

# Whole numbers from here on lose digits as floats.
EXACT_IN_FLOAT = 2**53


class File:
    """One opened file."""

    names: list[str]
    rows: int | None = None
    # The columns whose levels have an order of their own in the file.
    factors: Collection[str] = ()
    # For each column read whose levels are labels of 0 and 1, the number behind each level.
    binary: dict[str, dict[str, int]] = {}

    def read(self, columns: list[str], text: Collection[str], rows: int) -> Iterator[pd.DataFrame]:
        """Yield the columns, each of which is in `names` once, about `rows` rows at a time."""
        raise NotImplementedError


class EmptyFileError(DataError):
    """A file has neither rows nor column names, which is allowed in one part of a table."""


def empty(where: str) -> EmptyFileError:
    """Word the error for a file with nothing in it."""
    return EmptyFileError(f"There is nothing in {where}, not even column names.")


def damaged(where: str, cause: object) -> DataError:
    """Word the error for a file that its parser gave up on."""
    reason = first_line(cause)[:300] or type(cause).__name__
    return DataError(
        f"Cannot read {where}: it may be cut short or damaged ({reason.rstrip('.')}). Copy or "
        "export it again."
    )


def first_line(error: object) -> str:
    """Give the first line of a library's message."""
    return str(error).strip().split("\n")[0]


@contextmanager
def parsing(where: str) -> Iterator[None]:
    """Name the file in whatever a library's parser raises, as they have no common class."""
    try:
        yield
    except (DataError, ImportError, Warning):
        raise
    except Exception as error:
        raise damaged(where, error) from error
