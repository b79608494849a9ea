"""The package's error and warning, and the helpers that word and raise them."""

from __future__ import annotations

import importlib
import numbers
import os
import sys
import warnings
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from types import FrameType, ModuleType
from typing import Any

_PACKAGE_FOLDER = os.path.dirname(__file__) + os.sep
_held_warnings: ContextVar[list[str] | None] = ContextVar("held_warnings", default=None)


class DataError(ValueError):
    """The data, the formula or the options cannot give a valid estimate.

    Examples
    --------
    >>> from ssinference import DataError, SSMean, datasets
    >>> posts = datasets.judged_posts(seed=0)
    >>> try:
    ...     SSMean.from_formula("spam ~ judge", posts[:1], posts[1:]).fit()
    ... except DataError:
    ...     print("One label is too few.")
    One label is too few.
    """


class DataWarning(UserWarning):
    """An estimate was made, but something about the data bears on how to read it.

    Examples
    --------
    To stop a script at any such warning, make it an error.

    >>> import warnings
    >>> from ssinference import DataWarning
    >>> warnings.simplefilter("error", DataWarning)
    """


def warn(message: str) -> None:
    """Issue a DataWarning that points at the user's line, however deep the call is."""
    held = _held_warnings.get()
    if held is not None:
        held.append(message)
        return
    level = 1
    frame: FrameType | None = sys._getframe()
    while frame is not None and frame.f_code.co_filename.startswith(_PACKAGE_FOLDER):
        frame = frame.f_back
        level += 1
    warnings.warn(message, DataWarning, stacklevel=level)


@contextmanager
def holding_warnings() -> Iterator[list[str]]:
    """Collect the messages that `warn` is given, here and in threads that copy this context."""
    messages: list[str] = []
    token = _held_warnings.set(messages)
    try:
        yield messages
    finally:
        _held_warnings.reset(token)


def import_extra(module: str, extra: str, purpose: str) -> ModuleType:
    """Import an optional dependency, or say how to install it."""
    try:
        return importlib.import_module(module)
    except ImportError as error:
        package = module.split(".")[0]
        raise ImportError(
            f'{purpose} needs {package}. In a clone of ssinference, run: pip install ".[{extra}]"'
        ) from error


def listing(items: Iterable[object], limit: int = 6) -> str:
    """Quote the first few items for a message."""
    # str() first, since the repr of numpy's own strings names their type.
    texts = [repr(str(item)) if isinstance(item, str) else str(item) for item in items]
    shown = ", ".join(texts[:limit])
    if len(texts) <= limit:
        return shown
    return f"{shown} and {len(texts) - limit:,} more"


def counted(count: int, noun: str) -> str:
    """Write a count with its noun in the right number."""
    ending = "" if count == 1 else "s"
    return f"{count:,} {noun}{ending}"


def whole_number(name: str, value: Any, least: int) -> int:
    """Return a size as an int, so that 1e6 will do, or refuse it."""
    is_real = isinstance(value, numbers.Real) and not isinstance(value, bool)
    if not (is_real and float(value).is_integer() and value >= least):
        raise DataError(f"{name} must be a whole number, {least} or more, not {value!r}.")
    return int(value)
