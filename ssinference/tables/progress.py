"""A one-line progress bar on stderr."""

from __future__ import annotations

import sys
import time

_QUIET_SECONDS = 1.0
_REDRAW_SECONDS = 0.1
_WIDTH = 24


class Progress:
    """Count work done. With `show=None`, draw only on a terminal and once the pass is long."""

    def __init__(self, label: str, total: int | None, unit: str, show: bool | None) -> None:
        self.label, self.total, self.unit = label, total, unit
        self.show = show
        self.done = 0
        self.next_draw = time.monotonic() + (0 if show else _QUIET_SECONDS)
        self.drawn = False

    def __enter__(self) -> Progress:
        return self

    def __exit__(self, *exception: object) -> None:
        if self.drawn:
            self._draw("\n")

    def wanted(self) -> bool:
        if self.show is None:
            self.show = sys.stderr is not None and sys.stderr.isatty()
        return self.show

    def advance(self, amount: int) -> None:
        self.done += amount
        if time.monotonic() >= self.next_draw and self.wanted():
            self._draw("")

    def _draw(self, end: str) -> None:
        status = f"{self.done:,} {self.unit}"
        if self.total:
            share = min(self.done / self.total, 1.0)
            status = f"[{'#' * int(share * _WIDTH):<{_WIDTH}}] {share:4.0%} {status}"
        sys.stderr.write(f"\r{self.label} {status}{end}")
        sys.stderr.flush()
        self.drawn = True
        self.next_draw = time.monotonic() + _REDRAW_SECONDS
