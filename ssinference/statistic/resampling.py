"""Resamples of a design's units, each given as the number of times that every unit is taken.

A unit is a cluster, or a row if there are none.
"""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np

from ssinference.core import Array


def bootstrap_counts(strata: Array, reps: int, seed: int) -> Iterator[Array]:
    """Yield `reps` counts (U,), for units that lie in these `strata` (U,), numbered from 0.

    Each stratum of n units sets one aside at random, and draws n times from the others. That is
    Hesterberg's bootknife. It gives a mean the unbiased variance, of which the plain bootstrap has
    (n - 1) / n, and so only half in a stratum of two. Only whole numbers are drawn, so a seed gives
    the same resamples on every processor.
    """
    rng = np.random.default_rng(seed)
    order = np.argsort(strata, kind="stable")
    sorted_strata = strata[order]
    sizes = np.bincount(strata)
    starts = (np.cumsum(sizes) - sizes)[sorted_strata]
    others = sizes[sorted_strata] - 1
    choices = np.maximum(others, 1) if len(sizes) > 1 else max(len(strata) - 1, 1)
    for _ in range(reps):
        set_aside = rng.integers(np.maximum(sizes, 1))[sorted_strata]
        picks = rng.integers(choices, size=len(strata))
        picks += (picks >= set_aside) & (others > 0)
        yield np.bincount(order[starts + picks], minlength=len(strata))


def jackknife_counts(units: int) -> Iterator[Array]:
    """Yield the counts (U,) that leave out each unit in turn."""
    yield from 1 - np.eye(units, dtype=int)


def deviations(replicates: Array) -> Array:
    """Return D (B, K), with D'D the covariance of B replicates. A NaN counts as no replicate."""
    usable = ~np.isnan(replicates)
    count = usable.sum(axis=0)
    # Measured from one replicate first, so that a constant's deviations are exactly zero.
    offsets = replicates - replicates[usable.argmax(axis=0), np.arange(len(count))]
    centred = np.where(usable, offsets - np.nansum(offsets, axis=0) / count, 0)
    return np.asarray(centred / np.sqrt(np.maximum(count - 1, 1)))


def unit_terms(counts: Array, spread: Array) -> Array:
    """Return each unit's influence u (U, K): the covariance of its count with the replicates.

    That is Efron's infinitesimal jackknife. `counts` is (B, U), and `spread` is D (B, K).
    """
    terms = np.zeros((counts.shape[1], spread.shape[1]))
    for start in range(0, len(counts), 50):  # all the counts as floats might not fit in memory
        terms += counts[start : start + 50].T @ spread[start : start + 50]
    return np.asarray(terms / np.sqrt(len(counts) - 1))


def satterthwaite_df(terms: Array, variances: Array, reps: int) -> Array:
    """Return 2 V^2 / var(V), the degrees of freedom of variances V (K,) with these terms (U, K).

    var(V) is the sum of (u^2 - mean of u^2)^2, less what the bootstrap's noise of V / B in each u
    adds to it. A statistic that rests on a few of the rows, such as a rare class's, has few.
    """
    squares = terms**2 / np.where(variances > 0, variances, np.inf)
    noise = 1 / reps
    signal = np.maximum(squares.sum(axis=0) - len(terms) * noise, 0)
    spread = len(terms) * (squares.var(axis=0) - 2 * noise**2) - 4 * noise * signal
    return np.asarray(2 / np.maximum(spread, 1e-12))


def jackknife_variances(changes: Array, strata: Array) -> Array:
    """Return CR3's variances (K,), from the change (G, K) when each of G clusters is left out."""
    changes = np.nan_to_num(changes)
    kept = 1 - 1 / len(changes)
    if not strata.any():
        return np.asarray(kept * np.sum(changes**2, axis=0))
    within = [changes[strata == stratum] for stratum in np.unique(strata)]
    variances = [len(part) * part.var(axis=0, ddof=1) for part in within if len(part) > 1]
    return np.asarray(kept**2 * np.sum(variances, axis=0))
