"""Estimates with their guarded interval, and functions of them."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from ssinference.core import Array
from ssinference.core.estimates import Estimates
from ssinference.core.guarded import Guard, MissingGuard
from ssinference.core.matrices import diagonal_matrix
from ssinference.core.transforms import Linear, Linearization, Transform
from ssinference.errors import DataError, listing


@dataclass(frozen=True)
class Inference:
    """Estimates, their guarded interval, and the way by which they came from the influences."""

    estimates: Estimates
    guard: Guard | MissingGuard
    source: Inference | None = None  # the estimates of which these are a function
    transform: Transform | None = None
    function: Linearization | None = None  # the transform at those estimates

    def require_guard(self) -> Guard:
        """Return what the guarded interval needs, or say why these estimates lack it."""
        if isinstance(self.guard, MissingGuard):
            raise DataError(self.guard.reason)
        return self.guard

    def transformed(self, transform: Transform) -> Inference:
        """Return the inference on a function of the estimates."""
        with np.errstate(all="ignore"):
            function = self.estimates.linearize(transform)
            estimates = self.estimates.mapped(transform.names, function)
            guard = self.guard.transformed(transform)
        return Inference(estimates, guard, self, transform, function)

    def require_finite(self) -> Inference:
        """Return these estimates, or refuse the function that made them if it is not smooth."""
        if self.source and not np.isfinite([self.estimates.params, self.estimates.bse]).all():
            arguments = listing(self.source.estimates.params)
            raise DataError(f"The function is not finite and smooth at {arguments}.")
        return self

    def rescaled(self, names: list[str], scale: Array, shift: Array) -> Inference:
        """Return the inference on shift + scale * params."""
        transform = Linear(names, diagonal_matrix(scale), shift)
        estimates = self.estimates.rescaled(names, scale, shift)
        guard = self.guard.rescaled(names, scale, shift)
        return Inference(estimates, guard, self, transform, self.estimates.linearize(transform))

    def steps(self) -> list[Inference]:
        """List the transforms that led here, from the first."""
        return [] if self.source is None else [*self.source.steps(), self]

    def guarded_ratio(self) -> Array:
        """Return the length of each 95% guarded interval over that of Wald's."""
        if isinstance(self.guard, MissingGuard):
            return np.ones(len(self.estimates.names))
        lower, upper = self.guard.interval(0.025, 0.05)
        wald_lower, wald_upper = self.estimates.interval(0.025)
        return length_ratio(upper - lower, wald_upper - wald_lower, self.estimates.params)


def length_ratio(guarded: Array, wald: Array, params: Array) -> Array:
    """Return one interval's length over another's, or 1 if it is not the longer."""
    # An exact fit's intervals differ by rounding error alone.
    longer = guarded > np.maximum(wald, 1e-12 * np.abs(params))
    with np.errstate(all="ignore"):
        return np.where(longer, guarded / wald, 1)
