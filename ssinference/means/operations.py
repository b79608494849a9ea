"""What the results of means and treatment effects can do beyond those of any model."""

from __future__ import annotations

from typing import Any

from ssinference.core import Array
from ssinference.core.inference import Inference
from ssinference.means.bootstrap import bootstrap_limits
from ssinference.results.operations import Operations


class MeanOperations(Operations):
    """Adds the bootstrap, for a model whose estimand is `Means`."""

    def bootstrap(
        self, inference: Inference, labels_only: bool, tail: float, reps: int, seed: Any
    ) -> tuple[Array, Array]:
        return bootstrap_limits(self.fit, labels_only, inference, tail, reps, seed)
