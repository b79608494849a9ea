"""The average of ridge regressions over a grid of penalties.

With Z = (Z1, Z2) the plain and the curved columns, each pair of penalties l1 <= l2 has the inverse

    G = (Z'Z + diag(l1, l2))^-1

and a leave-one-out error PRESS. The G's are averaged with weights PRESS^(-n/4).

No inverse is formed. Turn Z1 so that Z1'Z1 = diag(d1), and let C = (d1 + l1)^-1 Z1'Z2 be the ridge
slopes of Z2 on Z1. Turn Z2 so that Z2'(Z2 - Z1 C) = diag(d2). Then G = F F', where

    F = | (d1 + l1)^-1/2    -C (d2 + l2)^-1/2 |
        | 0                    (d2 + l2)^-1/2 |

Rows are times the roots of their shares of the weight, so each penalty is divided by n.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
from scipy import special

from ssinference.core import Array
from ssinference.core.hat import AdjustedResiduals, Hat

PENALTIES = np.array([0, 0.3, 1, 3, 10, 30, 100, 300, 1000, np.inf])
_ROUNDING_VARIANCE = 1e-13  # of a standardised column


class _Axes(NamedTuple):
    """Directions that a penalty l shrinks one by one, each by 1 / (variance + l)."""

    directions: Array  # (q, k), among the columns of Z
    scores: Array  # (n, k), Z @ directions
    variances: Array  # (k,), the d's

    def shrunken(self, penalty: float) -> Array:
        """Return their columns of Z F, (n, k)."""
        return np.asarray(self.scores / np.sqrt(self.variances + penalty))


class RidgeGrid:
    """The ridge fits for every pair of penalties. Every row is times the root of its share.

    Parameters
    ----------
    free : (n, k)
        An orthonormal basis of the constant and the free columns.
    plain, curved : (n, p1), (n, p2)
        Z1 and Z2, less their fit on those.
    responses : (n, r)
        Centred.
    clusters : (n,), optional
        These are left out whole, as the rows of one would predict each other.
    """

    def __init__(
        self, free: Array, plain: Array, curved: Array, responses: Array, clusters: Array | None
    ) -> None:
        self._nobs = len(free)
        self._penalties = PENALTIES / self._nobs
        if clusters is not None:
            blocks, clusters = _compressed([free, plain, curved, responses], clusters)
            free, plain, curved, responses = blocks
        self._free = free
        self._responses = responses
        self._clusters = clusters
        # There may be more columns than rows, so work within the rows' span, of at most n axes.
        self._plain = _principal_axes(plain)
        self._curved = _principal_axes(curved)
        self._curved_given_plain = [self._given_plain(penalty) for penalty in self._penalties]

    def _given_plain(self, plain_penalty: float) -> _Axes:
        """Return the axes of the curved columns, less their ridge fit on the plain ones."""
        plain = self._plain
        curved = self._curved.scores
        slopes = plain.scores.T @ curved / (plain.variances + plain_penalty)[:, None]  # C
        unexplained = curved - plain.scores @ slopes
        variances, turn = np.linalg.eigh(curved.T @ unexplained)
        real = variances > _ROUNDING_VARIANCE
        turn = turn[:, real]
        return _Axes(np.vstack([-slopes @ turn, turn]), unexplained @ turn, variances[real])

    def _pairs(self) -> list[tuple[int, int]]:
        """List the places of l1 and l2 among the penalties. A kind with no column has just one."""
        places = range(len(PENALTIES))
        if not len(self._curved.variances):
            return [(place, places[-1]) for place in places]
        if not len(self._plain.variances):
            return [(0, place) for place in places]
        return [(first, second) for first in places for second in places[first:]]

    def press(self) -> Array:
        """Return PRESS (pairs, r): the mean squared error when each row or cluster is left out.

        It is infinite if a penalty of zero leaves some unit that the others cannot predict.
        """
        unavoidable = len(self._left_out(self._free).exact_directions)
        pairs = self._pairs()
        press = np.full((len(pairs), self._responses.shape[1]), np.inf)
        for index, (first, second) in enumerate(pairs):
            plain = self._plain.shrunken(self._penalties[first])
            curved = self._curved_given_plain[first].shrunken(self._penalties[second])
            errors = self._left_out(np.hstack([self._free, plain, curved]))
            if len(errors.exact_directions) <= unavoidable:
                press[index] = (errors.values**2).sum(axis=0)
        rounding = 1e-20 * (self._responses**2).sum(axis=0) + np.finfo(float).tiny
        return np.asarray(press + rounding)

    def _left_out(self, basis: Array) -> AdjustedResiduals:
        """Return the jackknife's residuals under the hat matrix basis @ basis.T."""
        residuals = self._responses - basis @ (basis.T @ self._responses)
        return Hat.of(basis, root=np.ones(len(basis))).adjusted(residuals, 1, self._clusters)

    def averaged_factor(self, press: Array) -> Array:
        """Return F, (p1 + p2, k), with F F' the average of the G's, given their PRESS (pairs,)."""
        weights = special.softmax(-self._nobs / 4 * np.log(press))
        plain = self._plain
        curved = self._curved
        # F F' is a sum over axes, so average each axis's 1 / (variance + l).
        plain_inverses = np.zeros(len(plain.variances))
        curved_inverses = [np.zeros(len(axes.variances)) for axes in self._curved_given_plain]
        for weight, (first, second) in zip(weights, self._pairs(), strict=True):
            variances = self._curved_given_plain[first].variances
            plain_inverses += weight / (plain.variances + self._penalties[first])
            curved_inverses[first] += weight / (variances + self._penalties[second])
        plain_count = len(plain.variances)
        blocks = [
            np.eye(plain_count + len(curved.variances), plain_count) * np.sqrt(plain_inverses)
        ]
        for axes, inverses in zip(self._curved_given_plain, curved_inverses, strict=True):
            blocks.append(axes.directions * np.sqrt(inverses))
        factor = np.hstack(blocks)
        if len(curved.variances):  # R' of its transpose has the same F F', in fewer columns
            factor = np.linalg.qr(factor.T)[1].T
        return np.vstack(
            [plain.directions @ factor[:plain_count], curved.directions @ factor[plain_count:]]
        )


def _compressed(blocks: list[Array], clusters: Array) -> tuple[list[Array], Array]:
    """Replace each large cluster's rows of some matrices, side by side, by the R of their QR.

    That is a rotation within the cluster, so no fit and no PRESS changes.
    """
    matrix = np.hstack(blocks)
    width = matrix.shape[1]
    sizes = np.bincount(clusters)
    small = sizes[clusters] <= width
    rows = [matrix[small]]
    codes = [clusters[small]]
    order = np.argsort(clusters, kind="stable")
    stops = np.cumsum(sizes)
    for code in np.flatnonzero(sizes > width):
        members = order[stops[code] - sizes[code] : stops[code]]
        rows.append(np.linalg.qr(matrix[members], mode="r"))
        codes.append(np.full(width, code))
    edges = np.cumsum([block.shape[1] for block in blocks[:-1]])
    return np.hsplit(np.vstack(rows), edges), np.concatenate(codes)


def _principal_axes(columns: Array) -> _Axes:
    """Return the axes along which columns (n, p) are uncorrelated and not constant."""
    left, singular_values, right = np.linalg.svd(columns, full_matrices=False)
    real = singular_values**2 > _ROUNDING_VARIANCE
    lengths = singular_values[real]
    return _Axes(right[real].T, left[:, real] * lengths, lengths**2)
