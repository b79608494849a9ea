"""What results are made of, whether they come from a fit or from a file."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from typing import Protocol

from ssinference.inference.balance import Balance
from ssinference.inference.infer import Inference


class Estimators(Protocol):
    """Our estimates and those that are shown beside them. A `Fit` computes each on first use."""

    @property
    def inference(self) -> Inference:
        """The semi-supervised estimates."""

    @property
    def supervised(self) -> Inference | None:
        """The labels-only estimates; None if `inference` is those."""

    @property
    def naive(self) -> Inference | None:
        """The estimates that take a machine's labels for true ones, if the model has them."""


@dataclass(frozen=True)
class StoredEstimators:
    """Estimators that are computed already."""

    inference: Inference
    supervised: Inference | None = None
    naive: Inference | None = None


@dataclass(frozen=True)
class Untransformed:
    """The estimators from which some were derived, such as the arms' means behind effects."""

    derived: Estimators

    @property
    def inference(self) -> Inference:
        """The semi-supervised estimates."""
        return self.derived.inference.source or self.derived.inference

    @property
    def supervised(self) -> Inference | None:
        """The labels-only estimates."""
        return self.derived.supervised and self.derived.supervised.source

    @property
    def naive(self) -> Inference | None:
        """The estimates that take a machine's labels for true ones."""
        return self.derived.naive and self.derived.naive.source


@dataclass(frozen=True)
class StoredDiagnostics:
    """What the checks said of a fit whose data are gone."""

    notes: list[str]
    balance: Balance | None


def map_estimators(
    estimators: Estimators, function: Callable[[Inference], Inference]
) -> StoredEstimators:
    """Apply a function to each estimator that there is."""
    return StoredEstimators(
        function(estimators.inference),
        estimators.supervised and function(estimators.supervised),
        estimators.naive and function(estimators.naive),
    )
