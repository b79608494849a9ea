"""Which directions among a working regression's p columns are penalised, and on what scale.

A direction is a vector d of slopes, which stands for the column x @ d. There are three kinds:

- Free columns have no penalty.
- Plain directions are standardised over all rows.
- Curved directions are what the others leave unexplained, made orthonormal over all rows. One that
  is small among the labels and large elsewhere, such as a spline's tail, is then damped most.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from ssinference.core import Array

_ROUNDING_VARIANCE = 1e-11  # of a combination of standardised columns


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
    return np.asarray(directions / np.sqrt(np.where(variances > _ROUNDING_VARIANCE, variances, 1)))


def _orthonormal(directions: Array, covariance: Array) -> Array:
    """Return D with D' covariance D = I, which spans all of `directions` that has any variance."""
    variances, axes = np.linalg.eigh(directions.T @ covariance @ directions)
    real = variances > _ROUNDING_VARIANCE
    return np.asarray(directions @ axes[:, real] / np.sqrt(variances[real]))
