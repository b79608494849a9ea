"""What every reader of one file provides, and the errors that they share."""

from __future__ import annotations

import re
from collections.abc import Collection, Iterator
from contextlib import contextmanager

import pandas as pd

from ssinference.errors import DataError

# Whole numbers from here on lose digits as floats.
EXACT_IN_FLOAT = 2**53
# The words of libraries in C, which raise errors of their own, and of the operating system.
_NO_MEMORY = re.compile("out of memory|(unable to|cannot) allocate memory", re.IGNORECASE)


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


def damaged(where: str, cause: object) -> DataError | MemoryError:
    """Word the error for a file that its parser gave up on, unless memory was what it lacked."""
    reason = first_line(cause)[:300] or type(cause).__name__
    if isinstance(cause, MemoryError) or _NO_MEMORY.search(reason):
        return MemoryError(
            f"There is not enough memory to read {where} ({reason.rstrip('.')}). Read fewer "
            "columns, or save it in smaller parts."
        )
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
