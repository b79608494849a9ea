"""Moments: sums over rows, which are all that a pass keeps of them.

A row has the weight w and p features x, and z = (1, x). Sums merge by addition across chunks,
threads and machines.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import pandas as pd

from ssinference.arrays import Array
from ssinference.arrays.grouping import cross_sums_by_code, numbered, sums_by_code

_SUMS = ("count", "total", "squares", "gram", "scatter")
_WORTH_MERGING = 4_000_000  # numbers
_OVERHEAD = 1_000  # of a part, in numbers


@dataclass(frozen=True)
class Moments:
    """Sums over c sets of rows. The rows of a set share their keys.

    Attributes
    ----------
    keys : mapping of (c,)
        Codes, such as of a group, a cluster, a block or an arm. A key that is absent is 0.
    count, total : (c,), (c, p + 1)
        The number of rows, and the sum of w z.
    squares : (c, s), optional
        The sum of (w z)^2 for the first s elements of z.
    gram, scatter : (c, p + 1, p + 1), optional
        The sums of w z z' and of (w z)(w z)'.
    ids
        For a key whose codes differ from one block of rows to the next, what each stands for.
    """

    keys: Mapping[str, Array]
    count: Array
    total: Array
    squares: Array | None = None
    gram: Array | None = None
    scatter: Array | None = None
    ids: Mapping[str, Array] = field(default_factory=dict)

    @classmethod
    def of_rows(
        cls, keys: Mapping[str, Array], features: Array, weights: Array | None, squares: int = 0
    ) -> Moments:
        """Return each row of `features` (m, p) as a set, with `squares` of its z squared."""
        total = np.empty((len(features), features.shape[1] + 1), order="F")
        total[:, 0] = 1
        total[:, 1:] = features
        if weights is not None:
            total *= weights[:, None]
        return cls(keys, np.ones(len(total)), total, total[:, :squares] ** 2 if squares else None)

    @classmethod
    def with_grams(
        cls,
        keys: Mapping[str, Array],
        features: Array,
        weights: Array | None,
        scatter: bool = False,
    ) -> Moments:
        """Sum the rows of `features` (m, p) by their keys, with their cross-products.

        Without weights the scatter is the gram, and is left out.
        """
        codes, examples = _sets(keys, len(features))
        count = _sizes(codes, len(examples))
        gram = _grams(codes, count, features, weights)
        squared = None
        if scatter and weights is not None:
            squared = _grams(codes, count, features, weights**2)
        keys = {name: values[examples] for name, values in keys.items()}
        return cls(keys, count, gram[:, 0], None, gram, squared)

    @classmethod
    def joined(cls, parts: Sequence[Moments]) -> Moments:
        """Return the sets of several parts, one part after another."""
        first = parts[0]
        if len(parts) == 1:
            return first
        keys = {}
        ids = {}
        for name in dict.fromkeys(name for part in parts for name in part.keys):
            codes = [part.key(name) for part in parts]
            if name in first.ids:
                codes, ids[name] = _in_common(codes, [part.ids[name] for part in parts])
            keys[name] = np.concatenate(codes)
        sums = {name: _stacked([getattr(part, name) for part in parts]) for name in _SUMS}
        return cls(keys, ids=ids, **sums)

    def key(self, name: str) -> Array:
        """Return each set's code of one key."""
        return self.keys[name] if name in self.keys else np.zeros(len(self.count), np.intp)

    def take(self, sets: Array) -> Moments:
        """Select some of the sets."""
        keys = {name: codes[sets] for name, codes in self.keys.items()}
        return self._mapped(keys, lambda values: values.T.take(sets, axis=-1).T)

    def sum_by(self, *names: str) -> Moments:
        """Add up the sets that agree in these keys, and drop the other keys."""
        keys = {name: self.keys[name] for name in names if name in self.keys}
        codes, examples = _sets(keys, len(self.count))
        if len(examples) == len(codes):
            return self._mapped(keys, lambda values: values)
        keys = {name: values[examples] for name, values in keys.items()}
        return self._mapped(keys, lambda values: sums_by_code(codes, values, len(examples)))

    def merged(self) -> Moments:
        """Return one set for each combination of the keys."""
        return self.sum_by(*self.keys)

    def by_code(self, name: str, count: int) -> Moments:
        """Return one set for each of a key's `count` codes, in order, even where it has no row."""
        codes = self.key(name)
        keys = {name: np.arange(count)}
        return self._mapped(keys, lambda values: sums_by_code(codes, values, count))

    def _mapped(self, keys: Mapping[str, Array], function: Callable[[Array], Array]) -> Moments:
        sums = {name: function(values) for name, values in self._sums().items()}
        ids = {name: values for name, values in self.ids.items() if name in keys}
        return replace(self, keys=keys, ids=ids, **sums)

    def _sums(self) -> dict[str, Array]:
        return {name: getattr(self, name) for name in _SUMS if getattr(self, name) is not None}

    @property
    def size(self) -> int:
        """How many numbers it holds."""
        return sum(values.size for values in self._sums().values()) + _OVERHEAD

    @property
    def most_sets(self) -> int:
        """How many combinations of the keys there may be."""
        return math.prod(int(codes.max(initial=0)) + 1 for codes in self.keys.values())


@dataclass
class Accumulator:
    """Moments that grow during a pass. They are held in parts until those are worth adding up."""

    parts: list[Moments] = field(default_factory=list)
    _pending: int = 0  # the size of the parts after the first

    def add(self, part: Moments) -> None:
        """Add some rows."""
        if part.gram is None and 2 * part.most_sets <= len(part.count):
            part = part.merged()  # while its rows are still in the processor's cache
        self._pending += part.size if self.parts else 0
        self.parts.append(part)
        # Adding up only once the rest has outgrown the first part keeps the cost linear.
        if self._pending > max(self.parts[0].size, _WORTH_MERGING):
            self.parts = [self.total().merged()]
            self._pending = 0

    def merge(self, other: Accumulator) -> None:
        """Add another's rows to these."""
        for part in other.parts:
            self.add(part)

    def total(self) -> Moments:
        """Return the sums. Several sets may still have the same keys."""
        self.parts = [Moments.joined(self.parts)]
        return self.parts[0]


def _sets(keys: Mapping[str, Array], size: int) -> tuple[Array, Array]:
    """Return the set of each of `size` rows, and one row of each set."""
    if keys:
        return numbered(*keys.values())
    return np.broadcast_to(0, size), np.zeros(min(size, 1), np.intp)


def _sizes(codes: Array, count: int) -> Array:
    return np.full(1, float(len(codes))) if count == 1 else np.bincount(codes).astype(float)


def _grams(codes: Array, sizes: Array, features: Array, weights: Array | None) -> Array:
    """Return the sum of w z z' in each set, given the sets' numbers of rows."""
    count = len(sizes)
    width = features.shape[1] + 1
    weighted = features if weights is None else features * weights[:, None]
    grams = np.empty((count, width, width))
    grams[:, 0, 0] = sizes if weights is None else sums_by_code(codes, weights, count)
    grams[:, 0, 1:] = grams[:, 1:, 0] = sums_by_code(codes, weighted, count)
    grams[:, 1:, 1:] = cross_sums_by_code(codes, weighted, features, count, symmetric=True)
    return grams


def _stacked(sums: list[Any]) -> Any:
    """Put one part's sums after another's, keeping the columns of a matrix contiguous."""
    if sums[0] is None:
        return None
    return np.hstack([part.T for part in sums]).T if sums[0].ndim == 2 else np.concatenate(sums)


def _in_common(codes: list[Array], ids: list[Array]) -> tuple[list[Array], Array]:
    """Recode some parts, each with its own IDs, to one list of IDs."""
    distinct = {id(values): values for values in ids}  # the chunks of a block share theirs
    if len(distinct) == 1:
        return codes, ids[0]
    places, common = pd.factorize(np.concatenate(list(distinct.values())))
    ends = np.cumsum([len(values) for values in distinct.values()])
    new_codes = dict(zip(distinct, np.split(places, ends[:-1]), strict=True))
    return [new_codes[id(values)].take(own) for own, values in zip(codes, ids, strict=True)], common
