"""What the files of statistical packages share: value labels become levels."""

from __future__ import annotations

from collections import Counter
from collections.abc import Collection, Iterator
from typing import Any

import pandas as pd

from ssinference.errors import listing, warn
from ssinference.readers.base import File
from ssinference.readers.cells.missing import is_code
from ssinference.readers.options import ReadOptions

CHUNK_CELLS = 2_000_000


class LabelledFile(File):
    """A file with value labels. They are applied here, as libraries' levels vary by chunk."""

    labels: dict[str, dict[Any, str]]

    def __init__(self, path: str, where: str, options: ReadOptions) -> None:
        self.path, self.where, self.options = path, where, options
        self.binary = {}

    def chunks(self, columns: list[str]) -> Iterator[pd.DataFrame]:
        """Yield one or more columns as they are stored."""
        raise NotImplementedError

    def read(self, columns: list[str], text: Collection[str], rows: int) -> Iterator[pd.DataFrame]:
        missing_codes = {name: self._missing_codes(name) for name in columns if name in self.labels}
        levels = {}
        if missing_codes and self.options.value_labels:
            levels = self._levels(missing_codes, text)
        self.factors = {*self.factors, *levels}
        for frame in self.chunks(columns or self.names[:1]):
            frame = frame[columns].reset_index(drop=True)
            for name in columns:
                if name in levels:
                    codes = pd.Index(list(levels[name])).get_indexer(frame[name])
                    frame[name] = pd.Categorical.from_codes(codes, list(levels[name].values()))
                elif missing_codes.get(name):
                    frame[name] = frame[name].mask(frame[name].isin(missing_codes[name]))
                elif pd.api.types.infer_dtype(frame[name]) == "string":
                    words = frame[name].str.strip()
                    frame[name] = words.mask(words == "")  # these packages' missing text
            yield frame

    def _missing_codes(self, name: str) -> list[Any]:
        """List the codes that `na_values` names by their labels."""
        return [code for code, label in self.labels[name].items() if label in self.options.na_words]

    def _levels(self, absent: dict[str, list], text: Collection[str]) -> dict[str, dict[Any, str]]:
        """Look through the file first, to see which columns have a label for every value."""
        columns = list(absent)
        seen = {name: set[Any]() for name in columns}
        for frame in self.chunks(columns):
            for name in columns:
                seen[name].update(frame[name].dropna().unique().tolist())
        levels = {}
        for name in columns:
            labels = {code: word.strip() for code, word in self.labels[name].items() if word}
            stored = pd.Index(sorted(seen[name] - {"", *absent[name]}))
            values = stored[~is_code(stored, self.options, None)].tolist()
            used = [labels[value] for value in values if value in labels]
            as_text = name in text or name in self.options.text or stored.dtype.kind == "O"
            if as_text or len(used) == len(values):
                bare = [_written(value) for value in values if value not in labels]
                repeats = Counter(used + bare)
                levels[name] = {
                    value: _level(value, labels.get(value), repeats) for value in values
                }
                if values and set(values) <= {0, 1}:
                    self.binary[name] = {word: int(value) for value, word in levels[name].items()}
            elif used:
                warn(
                    f"Only some values of {name!r} in {self.where} have labels ({listing(used)}), "
                    f"so it was read as numbers. Pass text=[{name!r}] for levels, or list codes "
                    "that mean missing in na_values=."
                )
        return levels


def _written(value: Any) -> str:
    if isinstance(value, str):
        return value
    return f"{value:.17g}" if value % 1 == 0 else str(value)


def _level(value: Any, label: str | None, repeats: Counter[str]) -> str:
    if label is None:
        return _written(value)
    return label if repeats[label] == 1 else f"{label} ({_written(value)})"
