"""Working regressions as the checks and the diagnostics read them: one by one, or many at once."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Iterable, Sequence
from typing import Any, NamedTuple

import numpy as np

from ssinference.core import Array
from ssinference.core.group_estimates import Adjustment
from ssinference.core.grouping import Grouping
from ssinference.core.sample import TwoPhaseSample
from ssinference.core.sampling_design import SamplingDesign
from ssinference.core.working_regression import WorkingRegression
from ssinference.engine.estimand import LabeledGroup
from ssinference.engine.options import Key
from ssinference.formula.features import Features
from ssinference.tables.rows import Tally


class WorkingFit(ABC):
    """The working regressions of some labeled rows, one an arm, with the other rows' moments.

    The rows are one group's, or those of all groups if their slopes are pooled.
    """

    labeled: LabeledGroup
    sample: TwoPhaseSample
    events: Tally  # among the other rows, such as levels that no labeled row has
    other_rows: int  # unlabeled ones, or the population's

    @property
    @abstractmethod
    def features(self) -> Features:
        """The features of `sample`."""

    @property
    @abstractmethod
    def regressions(self) -> Sequence[WorkingRegression]:
        """The regression of each arm."""

    @property
    @abstractmethod
    def adjustments(self) -> Iterable[Adjustment]:
        """How the regressions moved each estimate."""

    def compared_columns(self) -> Array:
        """Return the features on which the balance of the rows is judged."""
        regression = self.regressions[0]
        return np.delete(regression.used, regression.fit.regressors.aliased)


class UnseenLevels(NamedTuple):
    """One group's rows at levels that its regressions never saw, out of `size` rows."""

    key: Key
    arms: Sequence[Any]  # of the regressions, by the part that each event names
    events: Tally
    size: int


class ComparedRows(NamedTuple):
    """All the labeled rows of G groups, of whatever arm, with c of their features.

    Attributes
    ----------
    deviations : (n, c)
        The labeled features, less their group's labeled mean.
    other_rows : (G,)
        The number of each group's other rows.
    """

    grouping: Grouping
    design: SamplingDesign
    deviations: Array
    other_rows: Array


class RegressionSet(ABC):
    """G working regressions on the same p features and r responses, with n labeled rows in all.

    A check that is written on these arrays sees every regression, and costs little for each. One
    that loops over `Fit.groups` sees them all too, but makes many groups slow.

    Attributes
    ----------
    keys, arm
        The group of each regression, and the arm that they share.
    grouping, responses, residuals : Grouping, (n, r), (n, r)
        The regression of each row, and its values.
    rsquared, ranks, sizes : (G, r), (G,), (G,)
        The ranks count the constant. The sizes count all the group's rows, labeled or not.
    names, terms : (p,)
        The features' names, and the formula's term behind each.
    used, compared : (G, p)
        Marks of each regression's features, and of those on which balance is judged.
    has_aliases : (G,)
        Whether a regression has a column that its earlier ones explain.
    tests_spread
        False where the other rows' variances are unknown, and for each arm after the first.
    """

    keys: Sequence[Key]
    arm: Any = None
    grouping: Grouping
    responses: Array
    residuals: Array
    rsquared: Array
    ranks: Array
    sizes: Array
    names: Sequence[str]
    terms: Sequence[str]
    used: Array
    compared: Array
    has_aliases: Array
    tests_spread: bool

    @abstractmethod
    def press(self) -> Array:
        """Return the mean squared errors (G, r) when each row is left out of its fit."""

    @abstractmethod
    def values(self, columns: Array) -> Array:
        """Return c features on the regressions' rows: (n, c)."""

    @abstractmethod
    def gaps(self, columns: Array) -> Array:
        """Return their means over all rows, less those over the regressions' rows: (G, c)."""

    @abstractmethod
    def compared_rows(self, columns: Array) -> ComparedRows:
        """Return the labeled rows of the regressions' groups, with these features."""

    @abstractmethod
    def variances(self, columns: Array) -> tuple[Array, Array]:
        """Return their variances (G, c) over the other rows, and over all rows."""

    @abstractmethod
    def regression(self, index: int) -> tuple[WorkingFit, WorkingRegression]:
        """Return one regression as an object, which may be slow to make."""


class OneRegression(RegressionSet):
    """The set of a single regression that has an object already."""

    def __init__(self, working: WorkingFit, regression: WorkingRegression) -> None:
        self._working = working
        self._regression = regression
        sample = working.sample
        regressors = regression.fit.regressors
        self.keys = [working.labeled.key]
        self.arm = regression.arm
        self.grouping = Grouping.single(sample.design.fit_weights[regression.rows])
        self.responses = regression.responses
        self.residuals = regression.fit.residuals
        self.rsquared = regression.rsquared[None]
        self.ranks = np.array([regression.fit.hat.rank])
        self.sizes = np.array([sample.size])
        self.names = working.features.map.names
        self.terms = working.features.map.terms
        self.used, self.compared = np.zeros((2, 1, len(sample.shift)), bool)
        self.used[0, regression.used] = True
        self.compared[0, working.compared_columns()] = True
        self.has_aliases = np.array([len(regressors.kept) < len(regression.columns)])
        is_first = regression is working.regressions[0]
        self.tests_spread = is_first and sample.unlabeled.gram is not None

    def press(self) -> Array:
        """Return the leave-one-out errors."""
        return self._regression.press[None]

    def values(self, columns: Array) -> Array:
        """Return c features on the regression's rows."""
        features = self._working.features
        centred = features.centred[:, columns][self._regression.rows]
        return np.asarray(centred + features.shift[columns])

    def gaps(self, columns: Array) -> Array:
        """Return their gaps."""
        sample = self._working.sample
        return np.asarray((sample.mean - sample.labeled_mean(self._regression.rows))[None, columns])

    def compared_rows(self, columns: Array) -> ComparedRows:
        """Return the labeled rows of every arm."""
        sample = self._working.sample
        deviations = sample.features[:, columns] - sample.labeled_mean(slice(None))[columns]
        grouping = Grouping.single(sample.design.fit_weights)
        other_rows = np.array([self._working.other_rows])
        return ComparedRows(grouping, sample.design, deviations, other_rows)

    def variances(self, columns: Array) -> tuple[Array, Array]:
        """Return the features' variances over the other rows, and over all rows."""
        sample = self._working.sample
        others = sample.unlabeled
        chosen = np.eye(len(sample.shift))[:, columns]
        about_their_means = np.vstack([-others.total[columns + 1] / others.total[0], chosen])
        of_others = others.quadratic(others.gram, about_their_means) / others.total[0]
        of_all = sample.second_moment(sample.centred(chosen))
        return of_others.diagonal()[None], of_all.diagonal()[None]

    def regression(self, index: int) -> tuple[WorkingFit, WorkingRegression]:
        """Return the regression."""
        return self._working, self._regression
