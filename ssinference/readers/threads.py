"""Work on the items of a stream in a few threads, and keep their order."""

from __future__ import annotations

import contextvars
import itertools
from collections import deque
from collections.abc import Callable, Generator, Iterator
from typing import TypeVar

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
