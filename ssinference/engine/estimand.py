"""What a model must supply for each group of labeled rows, and what it is given."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Protocol, runtime_checkable

from ssinference.core import Array
from ssinference.core.group_estimates import GroupEstimates
from ssinference.core.sample import TwoPhaseSample
from ssinference.core.working_regression import WorkingRegression
from ssinference.engine.options import Key
from ssinference.errors import DataError
from ssinference.formula.covariates import WorkingModel
from ssinference.formula.features import Features
from ssinference.formula.matrix import Design
from ssinference.tables.rows import Rows


@dataclass(frozen=True)
class LabeledGroup:
    """The labeled rows of one value of `by`, or all of them."""

    key: Key
    members: Array  # their places among all labeled rows
    rows: Rows
    responses: Array
    response_names: list[str]
    weights: Array  # sampling weights divided by the chance of a label
    clusters: Array | None  # None until `fit` names them
    working_model: WorkingModel
    design: Design | None  # with known means, the one that all groups and arms must share
    place: str  # for messages: " of the group g=1", or nothing


class GroupError(DataError):
    """A refusal of one group's labeled rows. Its `reason` names no group, so it can be shared."""

    def __init__(self, message: str, reason: str = "") -> None:
        super().__init__(message)
        self.reason = reason

    @classmethod
    def of(cls, error: DataError, place: str) -> GroupError:
        """Return an error as that of the group at `place`, if it is not one already."""
        if isinstance(error, GroupError):
            return error
        return cls(f"Among the rows{place}: {error}", str(error).rstrip("."))


class Pass(Protocol):
    """One reading of the unlabeled rows: the features to sum, and what to make of the sums."""

    @property
    def features(self) -> Features:
        """The features to sum, with their values on the labeled rows."""

    def estimate(self, sample: TwoPhaseSample) -> GroupEstimates | Pass:
        """Return the estimates with their influence terms, or ask for another pass."""


class Estimand(Pass, Protocol):
    """What is estimated in one group. It is learned from the labeled rows, and is its first pass.

    Attributes
    ----------
    names
        The names of the reported estimates, without their group.
    regressions
        The working regression of each arm, on `features`. Checks and diagnostics read them.
    details
        Lines for the summary, for each of those regressions.
    """

    names: list[str]
    regressions: list[WorkingRegression]
    details: list[list[str]]

    def labels_only(self, sample: TwoPhaseSample) -> GroupEstimates:
        """Return the same estimates from the labeled rows alone."""


@runtime_checkable
class Provisional(Protocol):
    """An estimand that has more to learn from its first pass, as a penalised one has."""

    def finished(self, sample: TwoPhaseSample) -> Estimand:
        """Return the estimand that takes its place. With other features, it gets a pass anew."""
