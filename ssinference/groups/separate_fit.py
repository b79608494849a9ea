"""Means in many groups that are fitted apart, with no object for a group until one is asked for."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from ssinference.core import Array
from ssinference.core.balance import Balance
from ssinference.core.inference import Inference
from ssinference.core.least_squares import EXACT_FIT
from ssinference.core.sample import TwoPhaseSample, UnlabeledMoments
from ssinference.engine.estimand import LabeledGroup
from ssinference.engine.fit import Fit, GroupFit, Overview
from ssinference.engine.fit_options import FitOptions
from ssinference.engine.labeled import LabeledRows
from ssinference.engine.options import suffix
from ssinference.formula.factors import LevelFactor
from ssinference.formula.features import FeatureMap
from ssinference.groups.areas import Areas
from ssinference.groups.labeled_areas import LabeledAreas
from ssinference.groups.reading import AreaReading
from ssinference.groups.separate_slopes import SeparateRegressions
from ssinference.means.estimand import Means
from ssinference.tables.rows import Tally

MANY_GROUPS = 20


@dataclass(frozen=True)
class SeparateMeans:
    """The groups' regressions, where those can be fitted all at once."""

    areas: LabeledAreas
    regressions: SeparateRegressions

    @classmethod
    def learn(cls, labeled: LabeledRows) -> SeparateMeans | None:
        """Fit them, or return None if the groups are few or any needs attention of its own.

        Each group learns its own levels, knots and scales, so the covariates must have none.
        """
        specification, options = labeled.specification, labeled.specification.options
        learns = any(
            term.learns_knots or term.learns_scale or term.categorical or not term.row_wise
            for term in specification.adjusting
        )
        extras = options.series, options.offset, options.learner, options.penalty
        plain = extras == (None,) * 4 and specification.covariates.intercept and not options.ideal
        count = np.prod([float(len(labeled.schema.keys[name].levels)) for name in options.by])
        if learns or not plain or count < MANY_GROUPS or labeled.responses.shape[1] > 1:
            return None
        covariates, values = labeled.working_model.learn(
            labeled.rows, labeled.responses, labeled.fit_weights
        )
        if any(isinstance(factor, LevelFactor) for factor in covariates.design.factors):
            return None
        areas = LabeledAreas.of(labeled, FeatureMap([covariates]), values)
        with np.errstate(all="ignore"):
            found = SeparateRegressions(
                areas.grouping, areas.features, areas.shifts, labeled.responses[:, 0]
            )
        sound = not found.doubtful and found.df_resid.min() > 0
        return cls(areas, found) if sound and np.isfinite(found.unexplained).all() else None

    def fit(self, labeled: LabeledRows, reading: AreaReading, arguments: FitOptions) -> Fit:
        """Return the fit."""
        groups = _LazyGroups(labeled, reading)
        common = labeled.specification, arguments, labeled, groups, reading.omissions
        if arguments.truncate or arguments.population_size is not None:
            return Fit(*common)
        names = [labeled.response_names[0] + suffix(key) for key in reading.keys]
        return SeparateFit(*common, _Estimators(reading.areas, self.regressions, names, arguments))


class _LazyGroups(Sequence[GroupFit]):
    """Each group's own fit, made on first use from the sums of the pass."""

    def __init__(self, labeled: LabeledRows, reading: AreaReading) -> None:
        self._labeled, self._reading, self._made = labeled, reading, dict[int, GroupFit]()
        grouping = reading.areas.grouping
        self._order = np.argsort(grouping.codes, kind="stable")
        self._edges = np.concatenate([[0], np.cumsum(grouping.sizes)])

    def __len__(self) -> int:
        return len(self._reading.keys)

    def __getitem__(self, index: Any) -> Any:
        place = range(len(self))[index]
        if isinstance(place, range):
            return [self[each] for each in place]
        if place not in self._made:
            self._made[place] = self._make(place)
        return self._made[place]

    def _make(self, place: int) -> GroupFit:
        reading, areas = self._reading, self._reading.areas
        members = self._order[self._edges[place] : self._edges[place + 1]]
        group: LabeledGroup = self._labeled.group(reading.keys[place], members, None)
        means, (count, gram, scatter) = Means(group), (part[place] for part in areas.others)
        features, basis = means.features, np.eye(len(gram))
        basis[0, 1:] = areas.shifts[place] - features.shift
        moments = UnlabeledMoments(
            int(count), gram[0] @ basis, basis, gram, scatter, None, reading.least_weight
        )
        design = areas.design.take(members)
        sample = TwoPhaseSample(features.centred, features.shift, design, moments)
        return GroupFit(group, means, sample, means.estimate(sample), Tally(), int(count))


@dataclass(frozen=True)
class _Estimators:
    """What a fit shares with the view of it that the checks get."""

    areas: Areas
    regressions: SeparateRegressions
    names: list[str]
    arguments: FitOptions

    def _infer(self, regressions: SeparateRegressions, areas: Areas) -> Inference:
        return regressions.infer(
            areas, self.names, self.arguments.cov_type, bool(self.arguments.use_t)
        )

    @cached_property
    def adjusted(self) -> Inference:
        return self._infer(self.regressions, self.areas)

    @cached_property
    def labels_only(self) -> Inference:
        areas, response = self.areas.labels_only(), self.regressions.response
        return self._infer(
            SeparateRegressions(areas.grouping, areas.features, areas.shifts, response), areas
        )

    @cached_property
    def balance(self) -> Balance | None:
        return self.regressions.balance(self.areas)


@dataclass(frozen=True)
class SeparateFit(Fit):
    """A fit whose figures come from arrays, and not from its groups' own objects."""

    estimators: _Estimators

    @property
    def nobs_unlabeled(self) -> float:
        """The number of unlabeled rows."""
        return float(self.estimators.areas.others.counts.sum())

    @property
    def weights(self) -> tuple[Array, Array, float]:
        """The labeled rows' two kinds of weight, and the total weight of all rows."""
        areas = self.estimators.areas
        return areas.design.weights, areas.grouping.weights, float(areas.total_weight.sum())

    @property
    def inference(self) -> Inference:
        """The estimates of every group."""
        return self.estimators.labels_only if self.labels_only else self.estimators.adjusted

    @property
    def supervised(self) -> Inference:
        """The same from the labels alone."""
        return self.estimators.labels_only

    @property
    def naive(self) -> None:
        """Means have no naive estimate."""

    @property
    def balance(self) -> Balance | None:
        """The test that labeled and other rows share their covariates' means."""
        return self.estimators.balance

    @cached_property
    def examined(self) -> Fit:
        """The fit with only the groups that a check could speak of: the odd and the extreme."""
        found = self.estimators.regressions
        grouping, ranks = found.grouping, found.kept.sum(axis=1)
        odd = ~found.kept.all(axis=1) | ~(found.rsquared <= EXACT_FIT)
        odd |= self._mostly_exact()
        with np.errstate(all="ignore"):
            skewness = grouping.sum(grouping.shares * found.residuals**3) / found.unexplained**1.5
        skewed = np.where(odd | (grouping.sizes > 200 * skewness**2), 0, np.abs(skewness))
        odd[[skewed.argmax(), (ranks**2 / grouping.sizes).argmax(), grouping.sizes.argmin()]] = True
        return replace(self, groups=[self.groups[place] for place in np.flatnonzero(odd).tolist()])

    def _mostly_exact(self) -> Array:
        """Mark the groups in which two thirds of the responses equal one value, or a feature."""
        areas, y = self.estimators.areas, self.estimators.regressions.response
        grouping, values = areas.grouping, areas.features + areas.shifts[areas.grouping.codes]
        if grouping.sizes.max() < 20 or np.isin(y, (0, 1)).all():
            return np.zeros(grouping.count, bool)
        middle = pd.Series(y).groupby(grouping.codes).transform("median")
        equal = np.isclose(np.column_stack([values, middle]), y[:, None])
        return np.asarray(3 * grouping.sum(1.0 * equal).max(axis=1) >= 2 * grouping.sizes)

    def overview(self) -> Overview:
        """Count what the summary's header states."""
        found, examined = self.estimators.regressions, Fit.overview(self.examined)
        plain = int(found.grouping.sizes.sum() - found.grouping.count)
        # A line holds for every group only if every group has it.
        others: dict[str, list[str]] = (
            {} if len(examined.details) == found.grouping.count else {"": []}
        )
        return Overview(
            len(found.response),
            None,
            plain if self.labels_only else int(found.df_resid.sum()),
            plain,
            int(found.kept.sum(axis=1).max()),
            found.rsquared[np.isfinite(found.rsquared)].tolist(),
            examined.details | others,
        )
