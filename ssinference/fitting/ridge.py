"""The averaged ridge regression of `penalty="auto"`, in one group.

The average G of many ridge inverses stands where the inverse of X'X stood, as the factor F of a
`LinearFit` with G = F F'. That is one ridge fit, whose penalty is the matrix G^-1 - X'X. So HC3 and
CR3 are its jackknife with that penalty held, and the bootstrap holds it too.

A direction is a vector d of slopes, which stands for the column x @ d. There are three kinds:

- Free columns have no penalty.
- Plain directions are standardised over all rows.
- Curved directions are what the others leave unexplained, made orthonormal over all rows. One that
  is small among the labels and large elsewhere, such as a spline's tail, is then damped most.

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

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy import special

from ssinference.arrays import Array
from ssinference.arrays.grouping import Grouping, ratio
from ssinference.errors import DataError
from ssinference.fitting.hat import AdjustedResiduals, Hat
from ssinference.fitting.least_squares import Columns, LinearFit, factorise, standardise

_MOST_DUMMY_CELLS = 30_000_000
_ROUNDING_IN_COMBINATION = 1e-11  # of a combination of standardised columns
PENALTIES = np.array([0, 0.3, 1, 3, 10, 30, 100, 300, 1000, np.inf])
_ROUNDING_VARIANCE = 1e-13  # of a standardised column


@dataclass(frozen=True)
class Ridge:
    """The data of a ridge regression. Its methods return a fit for each set of responses.

    Attributes
    ----------
    deviations, responses : (n, p), (n, r)
        X in the columns' own units, with each row times the root of its share; and y, centred.
    levels
        Those whose means were taken off. Their intercepts count in the leverages.
    """

    columns: Columns
    deviations: Array
    responses: Array
    penalty: Penalty
    levels: Grouping | None

    @classmethod
    def of(
        cls,
        endog: Array,
        exog: Array,
        by: Grouping,
        penalty: Penalty,
        size: Array,
        absorb: Grouping | None = None,
    ) -> Ridge:
        """Centre the data. The arguments are those of `fit_linear`."""
        columns, matrix = standardise(exog, by, size, absorb=absorb)
        matrix *= columns.spread
        return cls(columns, matrix, (absorb or by).demean(endog)[1], penalty, absorb)

    def unpenalised(self) -> list[LinearFit]:
        """Return the fits under an infinite penalty, which have only the free columns."""
        return [self._fit(self._free_factor, span) for span in self.penalty.responses]

    def averaged(self, covariance: Array | None, clusters: Array | None) -> list[LinearFit]:
        """Return the averages over the grid of penalties.

        `covariance` (p, p) is that of the columns over all rows; without it the labeled rows stand
        for them. `clusters` (n,) are left out whole.
        """
        if covariance is None:
            covariance = self.deviations.T @ self.deviations
        fits, errors = self._averaged(covariance, clusters)
        # One penalty cannot suit both a strong column and many weak ones. So the strongest is freed
        # while that gains more than the best of so many would by chance (Foster and George, 1994).
        ridge = self
        while (freed := ridge._with_strongest_free()) is not None:
            others, other_errors = freed._averaged(covariance, clusters)
            gain = len(self.responses) * np.log(errors / other_errors).max()
            if gain <= 2 * np.log(len(covariance)):
                break
            ridge, fits, errors = freed, others, other_errors
        return fits

    def _with_strongest_free(self) -> Ridge | None:
        """Free the plain column that best explains what the free ones leave, if it has rivals."""
        penalty = self.penalty
        plain = np.flatnonzero(~penalty.free & ~penalty.curved)
        if len(plain) < 2:
            return None
        free = self.deviations @ self._free_factor
        left = self.deviations[:, plain] - free @ (free.T @ self.deviations[:, plain])
        responses = self.responses * self.columns.root[:, None]
        squares = ratio((left.T @ responses) ** 2, np.sum(responses**2, axis=0)).max(axis=1)
        strongest = plain[ratio(squares, np.sum(left**2, axis=0)).argmax()]
        marks = penalty.free | (np.arange(len(penalty.free)) == strongest)
        return replace(self, penalty=replace(penalty, free=marks))

    def _averaged(self, covariance: Array, clusters: Array | None) -> tuple[list[LinearFit], Array]:
        """Return the average for each set of responses, and the least PRESS of each response."""
        deviations = self.deviations
        plain, curved = self.penalty.directions(covariance, self.columns.scale[0])

        # Take from each direction its labeled fit on the free columns (Frisch, Waugh and Lovell).
        free_factor = self._free_factor
        free = deviations @ free_factor
        on_free = free.T @ deviations
        plain = plain - free_factor @ (on_free @ plain)
        curved = curved - free_factor @ (on_free @ curved)

        intercepts = self._intercepts()
        free = np.hstack([intercepts, free])
        centred = self.responses * self.columns.root[:, None]
        grid = RidgeGrid(free, deviations @ plain, deviations @ curved, centred, clusters)
        press = grid.press()
        directions = np.hstack([plain, curved])
        fits = []
        for span in self.penalty.responses:
            factor = directions @ grid.averaged_factor(press[:, span].sum(axis=1))
            fits.append(self._fit(np.hstack([free_factor, factor]), span, intercepts.shape[1] - 1))
        return fits, press.min(axis=0)

    def under_penalty_of(self, originals: list[LinearFit]) -> list[LinearFit]:
        """Return the fits to this resample, each under the penalty of its original.

        Choosing it again would favour small penalties, as a row's copies would predict it. With
        S = X F, and S* the same on the resample, G* = F (I - S'S + S*'S*)^-1 F'.
        """
        fits = []
        for span, original in zip(self.penalty.responses, originals, strict=True):
            scores = original.basis[:, 1:]
            new_scores = self.deviations @ original.factor[0]
            change = new_scores.T @ new_scores - scores.T @ scores
            eigenvalues, axes = np.linalg.eigh(np.eye(len(change)) + change)
            real = eigenvalues > 1e-10  # a resample may lack a column that has no penalty
            factor = original.factor[0] @ axes[:, real] / np.sqrt(eigenvalues[real])
            fits.append(self._fit(factor, span))
        return fits

    def _fit(self, factor: Array, span: slice, absorbed: int = 0) -> LinearFit:
        """Return the fit with the factor F (p, q), beside `absorbed` further intercepts.

        With M = I - H, its rank is n - tr(M^2), so that the residuals' sum of squares over n - rank
        is not too small. Their degrees of freedom are Satterthwaite's tr(M^2)^2 / tr(M^4). Both
        are rounded. The absorbed intercepts leave no residual, so they are kept out of the traces.
        """
        varies = np.isfinite(self.columns.scale)
        fit = LinearFit.of_factor(self.columns, varies, factor[None], self.deviations @ factor)
        dimensions = len(fit.basis) - absorbed
        of_h = np.linalg.eigvalsh(fit.basis.T @ fit.basis)[-dimensions:]
        squares = np.concatenate([1 - of_h, np.ones(dimensions - len(of_h))]) ** 2
        left = float(squares.sum())
        rank = dimensions - (0 if left < 1e-20 else max(round(left), 1))
        df_resid = round(left**2 / max(squares @ squares, 1e-300)) + absorbed
        fit = replace(fit, rank=np.array([rank]), df_resid=np.array([df_resid]))
        return fit.projected(self.responses[:, span])

    @cached_property
    def _free_factor(self) -> Array:
        """F (p, q) of least squares on the free columns."""
        columns = self.columns
        free = np.flatnonzero(self.penalty.free & np.isfinite(columns.scale[0]))
        values = self.deviations[:, free] / columns.root[:, None]
        (of_free,) = factorise(values, columns.groups.weights).factor
        factor = np.zeros((self.deviations.shape[1], of_free.shape[1]))
        factor[free] = of_free
        return factor

    def _intercepts(self) -> Array:
        """Return an orthonormal basis of the levels' dummies, or else of the constant."""
        root = self.columns.root
        if self.levels is None:
            return root[:, None]
        present = np.flatnonzero(self.levels.sizes)
        if len(root) * len(present) > _MOST_DUMMY_CELLS:
            raise DataError(
                f"penalty= cannot be used with {len(present):,} blocks and {len(root):,} labeled "
                "rows in one arm, as it would need too much memory. With so many labels, leave it "
                "out."
            )
        dummies = root[:, None] * (self.levels.codes[:, None] == present)
        return np.asarray(dummies / np.linalg.norm(dummies, axis=0))


@dataclass(frozen=True)
class Penalty:
    """The kinds of a working regression's columns, and the responses that share a penalty.

    Attributes
    ----------
    free, curved : (p,)
        Whether each column is of that kind. The others are plain.
    straight_parts : (p, s)
        Directions among the curved columns that count as plain, such as x within bs(x).
    responses
        The responses of each fit. The classes of one factor are fitted together, so that their
        shares sum to 1.
    """

    free: Array
    curved: Array
    straight_parts: Array
    responses: Sequence[slice]

    def carried_over(self, old: Array, new: Array) -> Penalty:
        """Return the penalty on the features `new`, when this is on `old`. Added ones are free."""
        places = {feature: place for place, feature in enumerate(old.tolist())}
        added = len(old)
        order = [places.get(feature, added) for feature in new.tolist()]
        return replace(
            self,
            free=np.append(self.free, True)[order],
            curved=np.append(self.curved, False)[order],
            straight_parts=np.pad(self.straight_parts, [(0, 1), (0, 0)])[order],
        )

    def directions(self, covariance: Array, scale: Array) -> tuple[Array, Array]:
        """Return the plain and the curved directions, each of shape (p, as many as there are).

        `covariance` (p, p) is that of the columns over all rows. `scale` (p,) has their labeled
        standard deviations, with infinity for a constant column, which is left out.
        """
        varies = np.isfinite(scale)
        columns = np.diag(1 / scale)
        straight_parts = self.straight_parts * varies[:, None]
        plain = np.hstack([columns[:, varies & ~self.free & ~self.curved], straight_parts])
        plain = _standardised(plain, covariance)
        curved = _standardised(columns[:, self.curved & varies], covariance)
        if curved.shape[1]:
            free = _standardised(columns[:, self.free & varies], covariance)
            others = _orthonormal(np.hstack([free, plain]), covariance)
            unexplained = curved - others @ (others.T @ covariance @ curved)
            curved = _orthonormal(unexplained, covariance)
        return plain, curved


def _standardised(directions: Array, covariance: Array) -> Array:
    """Rescale directions (p, q) from a labeled variance of 1 to one of 1 over all rows.

    One that is constant in a separate population stays as it is.
    """
    variances = np.einsum("ij,ij->j", directions, covariance @ directions)
    return np.asarray(
        directions / np.sqrt(np.where(variances > _ROUNDING_IN_COMBINATION, variances, 1))
    )


def _orthonormal(directions: Array, covariance: Array) -> Array:
    """Return D with D' covariance D = I, which spans all of `directions` that has any variance."""
    variances, axes = np.linalg.eigh(directions.T @ covariance @ directions)
    real = variances > _ROUNDING_IN_COMBINATION
    return np.asarray(directions @ axes[:, real] / np.sqrt(variances[real]))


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
        unavoidable = len(self._left_out(self._free).leverage_one)
        pairs = self._pairs()
        press = np.full((len(pairs), self._responses.shape[1]), np.inf)
        for index, (first, second) in enumerate(pairs):
            plain = self._plain.shrunken(self._penalties[first])
            curved = self._curved_given_plain[first].shrunken(self._penalties[second])
            errors = self._left_out(np.hstack([self._free, plain, curved]))
            if len(errors.leverage_one) <= unavoidable:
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
