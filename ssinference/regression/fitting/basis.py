"""The columns in which a model is solved: those of its design, standardised."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from scipy import linalg

from ssinference.core import Array
from ssinference.core.linear_fit import factorise, independent_columns
from ssinference.core.products import mix

_NEARLY_COLLINEAR = 1e-2
_FAR_FROM_ZERO = 100  # standard deviations


@dataclass(frozen=True)
class Basis:
    """Some of a design's columns, moved and scaled so that their sums of squares keep digits.

    With k columns, the basis on some rows is rotation @ (1, (design[kept] - centre) / scale).
    """

    kept: Array  # their places in the design; aliased ones are left out
    intercept: bool
    centre: Array
    scale: Array
    rotation: Array | None = None  # (k, k), for columns that are nearly collinear

    @classmethod
    def learn(cls, design: Array, columns: Array, intercept: bool, weights: Array) -> Basis:
        """Choose it from the labeled rows' design (p, n), among the places `columns`."""
        values = design[columns].T
        if intercept:
            fit = factorise(values, weights)
            (kept,) = fit.kept
            centre = fit.columns.means[0, kept]
            scale = fit.columns.scale[0, kept]
            inverse = linalg.block_diag(1, fit.factor[0, kept] * scale[:, None])
        else:
            shares = weights / weights.sum()
            kept = independent_columns(values) if len(columns) else columns
            centre = np.zeros(len(kept))
            scale = np.sqrt(shares @ values[:, kept] ** 2)
            triangle = np.linalg.qr(values[:, kept] / scale * np.sqrt(shares)[:, None], "r")
            inverse = np.linalg.inv(triangle)
        collinear = np.abs(np.diagonal(inverse)).max(initial=1) * _NEARLY_COLLINEAR > 1
        return cls(columns[kept], intercept, centre, scale, inverse.T if collinear else None)

    def __len__(self) -> int:
        return self.intercept + len(self.kept)

    @property
    def slopes(self) -> slice:
        """The places of the coefficients other than the intercept."""
        return slice(int(self.intercept), len(self))

    @property
    def to_design(self) -> Array:
        """The matrix (k, k) that turns coefficients of the basis into those of the design."""
        matrix = np.eye(len(self))
        matrix[self.slopes, self.slopes] = np.diag(1 / self.scale)
        if self.intercept:
            matrix[0, self.slopes] = -self.centre / self.scale
        return matrix if self.rotation is None else matrix @ self.rotation.T

    def unstandardised(self, design: Array) -> Array:
        """Return the columns (k, n) that have coefficients, as the design has them."""
        constant = np.ones((int(self.intercept), design.shape[1]))
        return np.vstack([constant, design[self.kept]])

    def combine(self, design: Array, standardised: Array) -> Array:
        """Return a linear predictor, without forming the basis if that would save no digits."""
        far_from_zero = (np.abs(self.centre) > _FAR_FROM_ZERO * self.scale).any()
        if self.rotation is not None or far_from_zero:
            return np.asarray(mix(standardised[None], self(design))[0])
        coefficients = self.to_design @ standardised
        slopes = np.zeros(len(design))
        slopes[self.kept] = coefficients[self.slopes]
        constant = coefficients[0] if self.intercept else 0
        return np.asarray(mix(slopes[None], design)[0] + constant)

    def __call__(self, design: Array, out: Array | None = None) -> Array:
        """Return the basis (k, n) on some rows of the design (p, n), in `out` if that is given."""
        if out is None:
            out = np.empty((len(self), design.shape[1]))
        if self.intercept:
            out[0] = 1
        count = len(self.kept)
        leading = count and self.kept[-1] == count - 1  # then they need no copy
        columns = design[:count] if leading else design[self.kept]
        np.subtract(columns, self.centre[:, None], out=out[self.slopes])
        out[self.slopes] *= 1 / self.scale[:, None]
        if self.rotation is not None:
            out[...] = mix(self.rotation, out)
        return out
