"""What the readers share: the `File` that each provides, errors, options and threads."""

from __future__ import annotations

import contextvars
import itertools
import re
import warnings
from collections import deque
from collections.abc import Callable, Collection, Generator, Iterable, Iterator
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass, replace
from typing import Any, TypeVar

import pandas as pd

from ssinference.errors import DataError, holding_warnings, warn

# Whole numbers from here on lose digits as floats.
EXACT_IN_FLOAT = 2**53
# The column that numbers the rows of a labeling sheet.
ROW_NUMBER = "row_number"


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


# Errors.

# The words of libraries in C, which raise errors of their own, and of the operating system.
_NO_MEMORY = re.compile("out of memory|(unable to|cannot) allocate memory", re.IGNORECASE)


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


# Options.

_SEPARATOR = re.compile(r'(?!["\r\n])[\x01-\x7f]')


@dataclass(frozen=True)
class ReadOptions:
    """The checked options of `read_table`; None leaves the choice to the file."""

    sep: str | None = None
    decimal: str | None = None
    thousands: str | None = None
    encoding: str | None = None
    header: int | None = None
    sheet: str | None = None
    na_values: tuple[str | float, ...] = ()
    text: tuple[str, ...] = ()
    dayfirst: bool | None = None
    value_labels: bool = True

    def __post_init__(self) -> None:
        self._check_marks()
        is_line = pd.api.types.is_integer(self.header) and (self.header or 0) >= 1
        if self.header is not None and not is_line:
            raise DataError(
                "header is the line that holds the column names, counted from 1 as in an editor, "
                f"so it cannot be {self.header!r}."
            )
        if self.dayfirst not in (None, True, False):
            raise DataError(f"dayfirst must be True or False, not {self.dayfirst!r}.")
        if self.value_labels not in (True, False):
            raise DataError(f"value_labels must be True or False, not {self.value_labels!r}.")
        try:
            "a".encode(self.encoding or "utf-8")
        except (LookupError, TypeError, UnicodeError):
            raise DataError(
                f'encoding={self.encoding!r} is not known. Use a name such as "utf-8" or "cp1252".'
            ) from None

    def _check_marks(self) -> None:
        sep, thousands = self.sep, self.thousands
        if sep is not None and not (isinstance(sep, str) and _SEPARATOR.fullmatch(sep)):
            raise DataError(f'sep must be one character, such as ";" or "\\t", not {sep!r}.')
        if self.decimal not in (None, ".", ","):
            raise DataError(f'decimal must be "." or ",", not {self.decimal!r}.')
        if thousands not in (None, ".", ",", " ", "'", "\xa0", "\u202f", "\u2019"):
            raise DataError(f'thousands must be ",", ".", " " or "\'", not {thousands!r}.')
        if thousands is not None and thousands == self.decimal:
            raise DataError(f"decimal and thousands cannot both be {thousands!r}. Pass only one.")

    @property
    def decimal_mark(self) -> str | None:
        """The decimal mark, if either option gives it."""
        return self.decimal or {".": ",", ",": "."}.get(self.thousands or "")

    @property
    def na_words(self) -> list[str]:
        """`na_values` as they would be written in a cell."""
        return [str(value) for value in self.na_values]

    def for_column(self, name: str) -> ReadOptions:
        """Give the options of one column. No code for missing can be meant of a row's number."""
        return replace(self, na_values=()) if name == ROW_NUMBER else self


def _listed(given: Any, option: str) -> list[Any]:
    """Take one value or several for an option."""
    if isinstance(given, dict):
        raise DataError(f"{option} must be a value or a list of them, not a dict.")
    if given is None:
        return []
    if isinstance(given, Iterable) and not isinstance(given, str):
        return list(given)
    return [given]


def strings(given: Any, option: str) -> tuple[str, ...]:
    """Take one name or several for an option."""
    return tuple(map(str, _listed(given, option)))


def codes(given: Any) -> tuple[str | float, ...]:
    """Take `na_values`. Numbers stay numbers, as their text would depend on the decimal mark."""
    return tuple(map(_code, _listed(given, "na_values")))


def _code(given: Any) -> str | float:
    if pd.api.types.is_integer(given):
        return int(given)
    if pd.api.types.is_float(given):
        return float(str(given))  # through text, so that a float32's -9.9 stays -9.9
    return str(given).strip()


# Threads.

_Item = TypeVar("_Item")
_Result = TypeVar("_Result")


def map_ahead(
    work: Callable[[_Item], _Result], items: Iterator[_Item], threads: int
) -> Generator[tuple[_Item, _Result]]:
    """Yield each item with its result, reading only a little ahead."""
    opening = deque(itertools.islice(items, 2 if threads > 1 else 0))
    if len(opening) < 2:
        for item in itertools.chain(opening, items):
            yield item, work(item)
        return

    from concurrent.futures import Future, ThreadPoolExecutor

    running: deque[tuple[_Item, Future[_Result]]] = deque()
    pool = ThreadPoolExecutor(threads, thread_name_prefix="ssinference")
    try:
        for item in itertools.chain((opening.popleft() for _ in range(2)), items):
            context = contextvars.copy_context()  # carries numpy's error state
            running.append((item, pool.submit(context.run, work, item)))
            if len(running) > threads + 1:
                item, future = running.popleft()
                yield item, future.result()
        for item, future in running:
            yield item, future.result()
    finally:
        pool.shutdown(cancel_futures=True)


class WarningGuard:
    """Guards the warnings around work that runs threads, and gives the messages that are waiting.

    pandas enters `warnings.catch_warnings` in many calls, and that swaps the filters of the whole
    process. While one thread is within it, another's warning may be ignored. If two overlap, the
    wrong filters stay. So our warnings wait until the threads have ended, and the filters are then
    put back. This goes around a whole pass, since the threads of its stages overlap.
    """

    def __enter__(self) -> list[str]:
        self._stack = ExitStack()
        self._stack.enter_context(warnings.catch_warnings())
        self._messages = self._stack.enter_context(holding_warnings())
        return self._messages

    def __exit__(self, *error: object) -> None:
        self._stack.close()
        # From a generator's context manager, these would point at contextlib and not at the user.
        for message in dict.fromkeys(self._messages):
            warn(message)
