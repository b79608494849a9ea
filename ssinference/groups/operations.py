"""What the results of pooled groups cannot do, as no group has a regression of its own."""

from __future__ import annotations

from typing import Any, NoReturn

from ssinference.core.inference import Inference
from ssinference.errors import DataError
from ssinference.results.operations import Operations

_SEE_DIAGNOSTICS = "diagnostics() has the pooled slopes."


class PooledOperations(Operations):
    """Refusals, each with what to do instead."""

    def bootstrap(
        self, inference: Inference, labels_only: bool, tail: float, reps: int, seed: Any
    ) -> NoReturn:
        raise DataError('The bootstrap cannot be used with pool=. Use method="guarded".')

    def ols_results(self) -> NoReturn:
        raise DataError(f"ols_results cannot be used with pool=. {_SEE_DIAGNOSTICS}")

    def predict(self, coefficients: Inference | None, data: Any) -> NoReturn:
        raise DataError(f"predict() cannot be used with pool=. {_SEE_DIAGNOSTICS}")
