"""What a model must supply for each batch of labeled rows, and what it is given."""

from __future__ import annotations

from collections.abc import Callable, Collection
from dataclasses import dataclass, replace
from typing import Protocol, runtime_checkable

import numpy as np

from ssinference.core import Array
from ssinference.core.estimate import Estimate
from ssinference.core.grouping import Grouping
from ssinference.core.sample import TwoPhaseSample
from ssinference.core.working_regression import WorkingRegression
from ssinference.engine.options import Key, Options
from ssinference.errors import DataError
from ssinference.formula.covariates import WorkingModel
from ssinference.formula.features import Features
from ssinference.formula.matrix import Design
from ssinference.tables.rows import Rows


@dataclass(frozen=True)
class Batch:
    """The labeled rows of G groups that share their features, and so are fitted all at once.

    A group is a value of `by`, or all rows. One that learns features of its own, such as a
    spline's knots, is a batch by itself.

    Attributes
    ----------
    keys, groups
        The groups, and each row's. Its weight is the sampling weight over the probability of a
        label.
    members : (n,)
        The rows' places among all labeled rows.
    clusters : (n,), optional
        None until `fit` names them.
    design
        With known means, the one that all groups and arms must share.
    """

    keys: list[Key]
    groups: Grouping
    members: Array
    rows: Rows
    responses: Array
    response_names: list[str]
    clusters: Array | None
    working_model: WorkingModel
    design: Design | None
    options: Options

    @property
    def weights(self) -> Array:
        """Each row's weight in a fit."""
        return self.groups.weights

    @property
    def key(self) -> Key:
        """The group of a batch that has only one."""
        (key,) = self.keys
        return key

    @property
    def place(self) -> str:
        """That group for a message: " of the group g=1", or nothing."""
        return self.options.place(self.key)

    def in_groups(self, keys: list[Key], codes: Array) -> Batch:
        """Return the rows as these groups, given each row's place (n,) among them."""
        rows = replace(self.rows, cells={"group": codes} if len(keys) > 1 else {})
        return replace(self, keys=keys, groups=Grouping(codes, len(keys), self.weights), rows=rows)

    def as_one_group(self, key: Key = ()) -> Batch:
        """Return all the rows as one group."""
        return self.in_groups([key], np.zeros(len(self.members), np.intp))

    def split(self) -> list[Batch]:
        """Return each group as a batch by itself."""
        if len(self.keys) == 1:
            return [self]
        pairs = zip(self.keys, self.groups.members, strict=True)
        return [self._take(rows).as_one_group(key) for key, rows in pairs]

    def without(self, keys: Collection[Key]) -> Batch:
        """Leave out some of the groups."""
        kept = np.array([key not in keys for key in self.keys])
        rest = self._take(np.flatnonzero(kept[self.groups.codes]))
        codes = (np.cumsum(kept) - 1)[rest.groups.codes]
        return rest.in_groups([key for key in self.keys if key not in keys], codes)

    def _take(self, rows: Array) -> Batch:
        return replace(
            self,
            groups=self.groups.take(rows),
            members=self.members[rows],
            rows=self.rows.take(rows),
            responses=self.responses[rows],
            clusters=None if self.clusters is None else self.clusters[rows],
        )

    def refuse(self, marked: Array, error_of: Callable[[int, str], DataError]) -> None:
        """Refuse the marked groups (G,), given each one's error from its number and place."""
        errors = {
            self.keys[group]: error_of(group, self.options.place(self.keys[group]))
            for group in np.flatnonzero(marked).tolist()
        }
        if errors:
            raise RefusedGroups(errors) if len(self.keys) > 1 else errors[self.key]


class RefusedGroups(DataError):
    """The refusals of some groups of a batch, whose other groups may be fitted without them."""

    def __init__(self, errors: dict[Key, DataError]) -> None:
        super().__init__(*next(iter(errors.values())).args)
        self.errors = errors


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

    def estimate(self, sample: TwoPhaseSample) -> Estimate | Pass:
        """Return the estimates with their influence terms, or ask for another pass."""


class Estimand(Pass, Protocol):
    """What is estimated in a batch. It is learned from the labeled rows, and is its first pass.

    Attributes
    ----------
    names
        The names of the reported estimates, without their group.
    regressions
        The working regression of each arm, on `features`. Checks and diagnostics read them.
    details
        Lines for the summary, for each of those regressions and then each group.
    """

    names: list[str]
    regressions: list[WorkingRegression]
    details: list[list[list[str]]]

    def labels_only(self, sample: TwoPhaseSample) -> Estimate:
        """Return the same estimates from the labeled rows alone."""


@runtime_checkable
class Provisional(Protocol):
    """An estimand that has more to learn from its first pass, as a penalised one has."""

    def finished(self, sample: TwoPhaseSample) -> Estimand:
        """Return the estimand that takes its place. With other features, it gets a pass anew."""
