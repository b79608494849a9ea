"""Work on the items of a stream in a few threads, and keep their order."""

from __future__ import annotations

import contextvars
import itertools
import warnings
from collections import deque
from collections.abc import Callable, Generator, Iterator
from contextlib import ExitStack
from typing import TypeVar

from ssinference.errors import holding_warnings, warn

Item = TypeVar("Item")
Result = TypeVar("Result")


def in_order(
    work: Callable[[Item], Result], items: Iterator[Item], threads: int
) -> Generator[tuple[Item, Result]]:
    """Yield each item with its result, reading only a little ahead."""
    opening = deque(itertools.islice(items, 2 if threads > 1 else 0))
    if len(opening) < 2:
        for item in itertools.chain(opening, items):
            yield item, work(item)
        return

    from concurrent.futures import Future, ThreadPoolExecutor

    running: deque[tuple[Item, Future[Result]]] = deque()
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
