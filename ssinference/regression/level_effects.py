"""Least squares on the levels of some factors, from the sums of each cell that they make."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import LinearOperator, lsmr

from ssinference.core import Array
from ssinference.errors import DataError

_MOST_ITERATIONS = 20_000


def level_effects(codes: Sequence[Array], weights: Array, sums: Array) -> list[Array]:
    """Return each factor's effects: a row for each variable, a column for each level.

    `codes` has each cell's level of each factor, and `sums` a row of weighted sums a variable. The
    factor with most levels is taken out exactly, and the others by iteration on what it leaves.
    """
    cells, root = np.arange(len(weights)), np.sqrt(weights)
    totals = [np.bincount(levels, weights) for levels in codes]
    dummies = [  # weighted, with columns of length 1
        sparse.csr_array((root / np.sqrt(total)[levels], (cells, levels)))
        for levels, total in zip(codes, totals, strict=True)
    ]
    largest = int(np.argmax([len(total) for total in totals]))
    first, targets = dummies.pop(largest), sums / root
    effects = []
    if dummies:
        others = sparse.csr_array(sparse.hstack(dummies))
        solved = np.array([_solve(first, others, target) for target in targets])
        targets = targets - (others @ solved.T).T
        effects = np.split(solved, np.cumsum([each.shape[1] for each in dummies])[:-1], axis=1)
    effects.insert(largest, (first.T @ targets.T).T)
    return [each / np.sqrt(total) for each, total in zip(effects, totals, strict=True)]


def _solve(first: sparse.csr_array, others: sparse.csr_array, target: Array) -> Array:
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
    effects, stop = lsmr(operator, left, 0, 1e-13, 1e-13, 1e12, _MOST_ITERATIONS)[:2]
    if stop == 7:
        raise DataError(
            "The fixed effects do not converge, as too few rows link the levels of one factor to "
            "those of another. Absorb fewer factors, or keep the best connected rows."
        )
    return np.asarray(effects)
