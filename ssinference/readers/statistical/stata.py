"""Stata files, which pandas reads with no extra."""

from __future__ import annotations

import os
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import pandas as pd

from ssinference.readers.base import parsing
from ssinference.readers.options import ReadOptions
from ssinference.readers.statistical import labels


def label_set_names(reader: Any) -> list[str]:
    """Name each variable's set of labels. This is our one use of a private member of pandas."""
    return list(reader._lbllist)


class StataFile(labels.LabelledFile):
    """One .dta file."""

    def __init__(self, path: str, where: str, options: ReadOptions) -> None:
        super().__init__(path, where, options)
        with self._open() as reader:
            self.names = list(reader.variable_labels())
            sets = reader.value_labels()
            pairs = zip(self.names, label_set_names(reader), strict=True)
            self.labels = {name: sets[key] for name, key in pairs if key in sets}

    @contextmanager
    def _open(self) -> Iterator[Any]:
        with parsing(self.where), open(self.path, "rb") as file:
            if file.read(11) == b"<stata_dta>":
                file.seek(max(os.path.getsize(self.path) - 64, 0))
                if b"</stata_dta>" not in file.read():
                    raise EOFError("its closing tag is missing")
            with pd.read_stata(
                self.path, iterator=True, convert_categoricals=False, preserve_dtypes=False
            ) as reader:
                yield reader

    def chunks(self, columns: list[str]) -> Iterator[pd.DataFrame]:
        # pandas reads every column of a row, whichever are asked for.
        rows = max(labels.CHUNK_CELLS // len(self.names), 100)
        with self._open() as reader:
            while True:
                try:
                    frame = reader.read(rows, columns=columns)
                except StopIteration:
                    return
                yield frame
                if len(frame) < rows:
                    return
