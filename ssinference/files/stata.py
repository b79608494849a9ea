"""Stata files, with value labels as levels."""

from __future__ import annotations

import os
import struct
from collections import Counter
from collections.abc import Collection, Iterator
from contextlib import contextmanager
from typing import Any

import numpy as np
import pandas as pd

from ssinference.errors import DataError, listing, warn
from ssinference.files.options import Options
from ssinference.tables.checks import positions

# pandas reads every column of a row, whichever are asked for.
_CHUNK_CELLS = 2_000_000


class StataFile:
    """One .dta file. Labels are applied here, as pandas' levels vary from chunk to chunk."""

    rows: int | None = None

    def __init__(self, path: str, where: str, options: Options) -> None:
        self.path, self.where, self.options = path, where, options
        with self._open() as reader:
            self.names = list(reader.variable_labels())
            sets = reader.value_labels()
            # pandas has no public link from a variable to its set of labels.
            pairs = zip(self.names, reader._lbllist, strict=True)
            self.labels = {name: sets[key] for name, key in pairs if key in sets}
        self.factors = set(self.labels)

    @contextmanager
    def _open(self) -> Iterator[Any]:
        try:
            with open(self.path, "rb") as file:
                if file.read(11) == b"<stata_dta>":
                    file.seek(max(os.path.getsize(self.path) - 64, 0))
                    if b"</stata_dta>" not in file.read():
                        raise EOFError("its closing tag is missing")
            with pd.read_stata(
                self.path, iterator=True, convert_categoricals=False, preserve_dtypes=False
            ) as reader:
                yield reader
        except (ValueError, KeyError, OSError, EOFError, struct.error) as error:
            raise DataError(
                f"Cannot read {self.where}; it may be cut short or damaged: {error}"
            ) from error

    def _chunks(self, columns: list[str]) -> Iterator[pd.DataFrame]:
        rows = max(_CHUNK_CELLS // len(self.names), 100)
        with self._open() as reader:
            while True:
                try:
                    frame = reader.read(rows, columns=columns or self.names[:1])
                except StopIteration:
                    return
                yield frame[columns].reset_index(drop=True)
                if len(frame) < rows:
                    return

    def read(self, columns: list[str], text: Collection[str], rows: int) -> Iterator[pd.DataFrame]:
        positions(self.names, columns, self.where)
        levels = self._levels([name for name in columns if name in self.labels], text)
        for frame in self._chunks(columns):
            for name in columns:
                if name in levels:
                    codes = pd.Index(list(levels[name]), dtype=float).get_indexer(frame[name])
                    frame[name] = pd.Categorical.from_codes(codes, list(levels[name].values()))
                elif pd.api.types.is_string_dtype(frame[name]):
                    words = frame[name].str.strip()
                    frame[name] = words.mask(words == "")  # Stata's missing text
            yield frame

    def _levels(self, columns: list[str], text: Collection[str]) -> dict[str, dict[float, str]]:
        """Look through the file first, to see which columns have a label for every value."""
        seen = {name: np.empty(0) for name in columns}
        for frame in self._chunks(columns) if columns else ():
            for name in columns:
                seen[name] = np.union1d(seen[name], frame[name].dropna())
        levels = {}
        for name, found in seen.items():
            labels = {code: label.strip() for code, label in self.labels[name].items()}
            values = np.setdiff1d(found, self.options.na_numbers).tolist()
            used = [labels[value] for value in values if value in labels]
            if len(used) == len(values) or name in text or name in self.options.text:
                repeats = Counter(used)
                levels[name] = {
                    value: labels[value]
                    if repeats[labels.get(value)] == 1
                    else f"{labels[value]} ({value:.15g})"
                    if value in labels
                    else f"{value:.15g}"
                    for value in values
                }
            elif used:
                warn(
                    f"Only some values of {name!r} in {self.where} have labels ({listing(used)}), "
                    f"so it was read as numbers. Pass text=[{name!r}] for levels, or list codes "
                    "that mean missing in na_values=."
                )
        return levels
