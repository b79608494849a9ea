"""Least squares on the levels of some factors, from the sums of each cell that they make."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import LinearOperator, lsmr

from ssinference.core import Array
from ssinference.errors import DataError

_MOST_ITERATIONS = 20_000
_OUT_OF_ITERATIONS = 7  # the reason for stopping that lsmr then gives


def level_effects(codes: Sequence[Array], weights: Array, sums: Array) -> list[Array]:
    """Return each factor's effects, of shape (variables, levels).

    `codes` has each cell's level of each factor, `weights` (cells,) its weight, and `sums`
    (variables, cells) its weighted sums. The factor with most levels is taken out exactly, and the
    others by iteration on what it leaves.
    """
    cells = np.arange(len(weights))
    root = np.sqrt(weights)
    lengths = [np.sqrt(np.bincount(levels, weights)) for levels in codes]
    dummies = [  # weighted, with columns of length 1
        sparse.csr_array((root / length[levels], (cells, levels)))
        for levels, length in zip(codes, lengths, strict=True)
    ]
    largest = int(np.argmax([len(length) for length in lengths]))
    first = dummies.pop(largest)
    targets = sums / root
    effects = []
    if dummies:
        others = sparse.csr_array(sparse.hstack(dummies))
        solved = np.array([_solve(first, others, target) for target in targets])
        targets = targets - (others @ solved.T).T
        edges = np.cumsum([factor.shape[1] for factor in dummies])
        effects = np.split(solved, edges[:-1], axis=1)
    effects.insert(largest, (first.T @ targets.T).T)
    return [scaled / length for scaled, length in zip(effects, lengths, strict=True)]


def _solve(first: sparse.csr_array, others: sparse.csr_array, target: Array) -> Array:
    """Return the effects of the `others`' dummies on a target (cells,), beside the `first`'s."""

    def left_by_first(values: Array) -> Array:
        return np.asarray(values - first @ (first.T @ values))

    left = left_by_first(target)
    # A factor that is nested in the first leaves only rounding error, which must not be fitted.
    if not np.linalg.norm(others.T @ left) > 1e-13 * np.linalg.norm(target):
        return np.zeros(others.shape[1])
    operator = LinearOperator(
        others.shape,
        matvec=lambda effects: left_by_first(others @ effects),
        rmatvec=lambda values: others.T @ left_by_first(values),
        dtype=float,
    )
    effects, stop, *_ = lsmr(
        operator, left, atol=1e-13, btol=1e-13, conlim=1e12, maxiter=_MOST_ITERATIONS
    )
    if stop == _OUT_OF_ITERATIONS:
        raise DataError(
            "The fixed effects do not converge, as too few rows link the levels of one factor to "
            "those of another. Absorb fewer factors, or keep the best connected rows."
        )
    return np.asarray(effects)
