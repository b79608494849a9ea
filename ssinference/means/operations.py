"""What the results of means and treatment effects can do beyond those of any model."""

from __future__ import annotations

from typing import Any

from ssinference.core import Array
from ssinference.core.inference import Inference
from ssinference.means.bootstrap import bootstrap_limits
from ssinference.means.totals import weighted_totals
from ssinference.results.operations import Operations


class MeanOperations(Operations):
    """Adds the bootstrap and totals, for a model whose estimand is `Means`."""

    def bootstrap(
        self, inference: Inference, labels_only: bool, tail: float, reps: int, seed: Any
    ) -> tuple[Array, Array]:
        return bootstrap_limits(self.fit, labels_only, inference, tail, reps, seed)

    def weighted_totals(self, dropped: int) -> Inference:
        if self.fit.specification.treatment is not None or self.fit.inference.source is not None:
            return super().weighted_totals(dropped)
        return weighted_totals(self.fit, dropped)
