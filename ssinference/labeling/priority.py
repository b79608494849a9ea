"""Priority sampling (Duffield, Lund and Thorup, 2007), on arrays.

A row's share is 0.5 + 0.5 score / mean(score), and its key is a uniform over its share. The n
smallest keys are chosen, and with c the next key a row's chance is min(1, c share).
"""

from __future__ import annotations

from collections import Counter
from fractions import Fraction

import numpy as np
import pandas as pd

from ssinference.core import Array

# Data simulated from default_rng(seed) must not meet their own random numbers here.
_STREAM = (0x1ABE15,)
_DIGITS = 32  # of a score that go into the mean, in binary; int64 then sums 2**31 rows exactly
_POWERS = 4096  # more than there are exponents of a float


def uniforms(seed: int, first: int, count: int) -> Array:
    """Return the uniforms of some consecutive rows, which depend only on the rows' numbers."""
    generator = np.random.PCG64(np.random.SeedSequence(seed, spawn_key=_STREAM))
    generator.advance(first)
    return np.asarray(((generator.random_raw(count) >> np.uint64(12)) + 0.5) * 2.0**-52)


def exact_sums(scores: Array, groups: Array) -> Counter[int]:
    """Sum scores by group as fractions, since a sum of floats would depend on the chunks."""
    mantissas, exponents = np.frexp(scores)
    whole = pd.Series(np.rint(np.ldexp(mantissas, _DIGITS)).astype(np.int64))
    cells = groups.astype(np.int64) * _POWERS + exponents + _POWERS // 2
    sums = Counter[int]()
    for cell, total in whole.groupby(cells, sort=False).sum().items():
        group, power = divmod(int(cell), _POWERS)
        sums[group] += int(total) * Fraction(2) ** (power - _POWERS // 2 - _DIGITS)  # type: ignore[assignment]
    return sums


def shares(scores: Array, means: Array) -> Array:
    """Return each row's share. The even half bounds the harm that a bad score can do."""
    return np.asarray(0.5 + 0.5 * np.divide(scores, means, np.ones(len(scores)), where=means > 0))


def allocate(sizes: Array, n: int) -> Array:
    """Deal n labels out to the groups in turn, passing over those that have no rows left."""
    counts = np.zeros_like(sizes)
    while left := n - counts.sum():
        unfilled = np.flatnonzero(counts < sizes)[:left]
        counts[unfilled] = np.minimum(counts[unfilled] + left // len(unfilled), sizes[unfilled])
    return counts


def smallest(keys: Array, groups: Array, counts: Array) -> tuple[Array, Array]:
    """Return the places of each group's `counts` smallest keys, and their ranks in the group."""
    places = np.arange(len(keys))
    if len(counts) == 1 and counts[0] < len(keys):  # spares the sort of a whole block
        places = np.flatnonzero(keys <= np.partition(keys, counts[0])[counts[0]])
    places = places[np.lexsort((keys[places], groups[places]))]
    ordered = groups[places]
    ranks = np.arange(len(places)) - np.searchsorted(ordered, ordered)
    kept = ranks < counts[ordered]
    return places[kept], ranks[kept]
