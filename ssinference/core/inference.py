"""Estimates with their guarded interval, and functions of them."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from ssinference.core import Array
from ssinference.core.estimates import Estimates
from ssinference.core.guarded import Guard
from ssinference.core.matrices import diagonal_matrix
from ssinference.core.transforms import Linear, Linearization, Transform
from ssinference.errors import DataError, listing


@dataclass(frozen=True)
class Inference:
    """Estimates, their guarded interval, and the way by which they came from the influences."""

    estimates: Estimates
    guard: Guard | str  # or the reason why there is none
    source: Inference | None = None  # the estimates of which these are a function
    transform: Transform | None = None
    function: Linearization | None = None  # the transform at those estimates

    def transformed(self, transform: Transform) -> Inference:
        """Return the inference on a function of the estimates."""
        with np.errstate(all="ignore"):
            function = self.estimates.linearize(transform)
            estimates = self.estimates.mapped(transform.names, function)
            guard = self.guard if isinstance(self.guard, str) else self.guard.transformed(transform)
        return Inference(estimates, guard, self, transform, function)

    def require_finite(self) -> Inference:
        """Return these estimates, or refuse the function that made them if it is not smooth."""
        if self.source and not np.isfinite([self.estimates.params, self.estimates.bse]).all():
            at = listing(self.source.estimates.params)
            raise DataError(f"The function is not finite and smooth at {at}.")
        return self

    def rescaled(self, names: list[str], scale: Array, shift: Array) -> Inference:
        """Return the inference on shift + scale * params."""
        transform = Linear(names, diagonal_matrix(scale), shift)
        guard = (
            self.guard if isinstance(self.guard, str) else self.guard.rescaled(names, scale, shift)
        )
        estimates = self.estimates.rescaled(names, scale, shift)
        return Inference(estimates, guard, self, transform, self.estimates.linearize(transform))

    def steps(self) -> list[Inference]:
        """List the transforms that led here, from the first."""
        return [] if self.source is None else [*self.source.steps(), self]

    def guarded_ratio(self) -> Array:
        """Return the length of each 95% guarded interval over that of the default one."""
        if isinstance(self.guard, str):
            return np.ones(len(self.estimates.names))
        guarded, default = (
            upper - lower
            for lower, upper in (self.guard.interval(0.025, 0.05), self.estimates.interval(0.025))
        )
        return length_ratio(guarded, default, self.estimates.params)


def length_ratio(guarded: Array, default: Array, params: Array) -> Array:
    """Return one interval's length over another's, or 1 if it is not the longer."""
    # An exact fit's intervals differ by rounding error alone.
    longer = guarded > np.maximum(default, 1e-12 * np.abs(params))
    with np.errstate(all="ignore"):
        return np.where(longer, guarded / default, 1)
