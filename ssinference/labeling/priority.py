"""Priority sampling (Duffield, Lund and Thorup, 2007), on arrays.

A row's share is 0.5 + 0.5 score / mean(score), and its key is a uniform over its share. The n
smallest keys are chosen, and with c the next key a row's chance is min(1, c share).
"""

from __future__ import annotations

from collections import defaultdict
from fractions import Fraction

import numpy as np
import pandas as pd

from ssinference.core import Array

# Data simulated from default_rng(seed) must not meet their own random numbers here.
_STREAM = (0x1ABE15,)
_DIGITS = 32  # of a score that go into the mean, in binary; int64 then sums 2**31 rows exactly
_POWERS = 4096  # more than there are exponents of a float


def uniforms(seed: int, first: int, count: int) -> Array:
    """Return the (count,) uniforms of consecutive rows, which depend only on the rows' numbers."""
    generator = np.random.PCG64(np.random.SeedSequence(seed, spawn_key=_STREAM))
    generator.advance(first)
    top_52_bits = generator.random_raw(count) >> np.uint64(12)
    return np.asarray((top_52_bits + 0.5) * 2.0**-52)


def exact_sums(scores: Array, groups: Array) -> dict[int, Fraction]:
    """Sum scores by group as fractions, since a sum of floats would depend on the chunks.

    Both arrays are (rows,). A score is m 2^e, and the whole numbers m 2^32 are summed for each
    pair of a group and an exponent e.
    """
    mantissas, exponents = np.frexp(scores)
    whole_mantissas = np.rint(np.ldexp(mantissas, _DIGITS)).astype(np.int64)
    pairs = groups.astype(np.int64) * _POWERS + exponents + _POWERS // 2
    totals = pd.Series(whole_mantissas).groupby(pairs, sort=False).sum()
    sums: dict[int, Fraction] = defaultdict(Fraction)
    for pair, total in totals.items():
        group, shifted_exponent = divmod(int(pair), _POWERS)
        exponent = shifted_exponent - _POWERS // 2
        sums[group] += int(total) * Fraction(2) ** (exponent - _DIGITS)
    return sums


def shares(scores: Array, means: Array) -> Array:
    """Return 0.5 + 0.5 score / mean, or 1 where the mean is 0. All three are (rows,).

    The even half bounds the harm that a bad score can do.
    """
    relative_scores = np.divide(scores, means, out=np.ones(len(scores)), where=means > 0)
    return np.asarray(0.5 + 0.5 * relative_scores)


def allocate(sizes: Array, n: int) -> Array:
    """Deal n labels out to the groups in turn, passing over those that have no rows left.

    `sizes` and the result are (groups,).
    """
    counts = np.zeros_like(sizes)
    while counts.sum() < n:
        remaining = n - counts.sum()
        unfilled = np.flatnonzero(counts < sizes)[:remaining]
        portion = remaining // len(unfilled)
        counts[unfilled] = np.minimum(counts[unfilled] + portion, sizes[unfilled])
    return counts


def ranks_in_groups(sorted_groups: Array) -> Array:
    """Count rows from 0 within their groups, given the (rows,) codes of the groups in order."""
    group_starts = np.searchsorted(sorted_groups, sorted_groups)
    return np.arange(len(sorted_groups)) - group_starts


def smallest(keys: Array, groups: Array, counts: Array) -> Array:
    """Return the rows that have each group's smallest keys, in order of group and then of key.

    `keys` and `groups` are (rows,), and `counts` is (groups,).
    """
    rows = np.arange(len(keys))
    if len(counts) == 1 and counts[0] < len(keys):  # spares the sort of a whole block
        cutoff = np.partition(keys, counts[0])[counts[0]]
        rows = np.flatnonzero(keys <= cutoff)
    rows = rows[np.lexsort((keys[rows], groups[rows]))]
    sorted_groups = groups[rows]
    return rows[ranks_in_groups(sorted_groups) < counts[sorted_groups]]
