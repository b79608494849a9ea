"""The quick road: means in many groups that are fitted apart, with no object for each group."""

from __future__ import annotations

import math
from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from ssinference.core import Array
from ssinference.core.balance import Balance
from ssinference.core.grouping import Grouping
from ssinference.core.inference import Inference
from ssinference.engine.design_columns import LabeledCells, cross
from ssinference.engine.fit import Fit, Overview, shown_rsquared
from ssinference.engine.fit_options import FitOptions
from ssinference.engine.labeled import LabeledRows
from ssinference.engine.working_fits import RegressionSet, UnseenLevels
from ssinference.errors import DataError
from ssinference.formula.factors import LevelFactor
from ssinference.formula.features import FeatureMap
from ssinference.formula.matrix import Design
from ssinference.groups.area_fit import AreaFit
from ssinference.groups.area_units import LabeledUnits
from ssinference.groups.areas import Areas
from ssinference.groups.labeled_areas import LabeledAreas
from ssinference.groups.levels import GroupLevels, has_plain_dummies
from ssinference.groups.reading import AreaReading
from ssinference.groups.separate_balance import separate_balance
from ssinference.groups.separate_estimates import SeparateEstimator
from ssinference.groups.separate_groups import LazyGroups, SeparateSet
from ssinference.groups.separate_slopes import SeparateRegressions
from ssinference.means.estimand import aliased_details

MANY_GROUPS = 20
_MOST_PRODUCTS = 200_000  # labels times squared columns in a group; beyond that, BLAS is quicker


@dataclass(frozen=True)
class SeparateMeans:
    """The groups' regressions, where those can be fitted all at once."""

    areas: LabeledAreas
    levels: list[GroupLevels]  # of each factor
    regressions: SeparateRegressions

    @classmethod
    def learn(cls, labeled: LabeledRows) -> SeparateMeans | None:
        """Fit them, or return None if the groups are few or any needs attention of its own."""
        if not _has_many_plain_groups(labeled):
            return None
        rows = labeled.rows
        model = labeled.working_model
        try:
            design = Design(model.terms, model.types, rows)
        except DataError:  # all groups' levels together may be too many
            return None
        factors = [factor for factor in design.factors if isinstance(factor, LevelFactor)]
        if not all(has_plain_dummies(factor, model.terms, rows) for factor in factors):
            return None
        groups = cross([rows.keys[name] for name in labeled.specification.options.by])
        if rows.size * len(design.names) ** 2 > _MOST_PRODUCTS * len(groups.values):
            return None

        covariates, values = model.learn(
            rows, labeled.responses, labeled.fit_weights, design=design
        )
        areas = LabeledAreas.of(labeled, FeatureMap([covariates]), values)
        grouping = areas.grouping
        levels = [GroupLevels.of(factor, design, rows, areas.keys, grouping) for factor in factors]
        used = np.ones(areas.shifts.shape, bool)
        for factor_levels in levels:
            used[:, factor_levels.columns] = factor_levels.used
        with np.errstate(all="ignore"):
            response = labeled.responses[:, 0]
            regressions = SeparateRegressions(
                grouping, areas.features, areas.shifts, used, response
            )
        is_sound = regressions.df_resid.min() > 0 and np.isfinite(regressions.unexplained).all()
        return cls(areas, levels, regressions) if is_sound and not regressions.doubtful else None

    def allows(self, cells: LabeledCells) -> bool:
        """Tell whether the design has no strata, and no clusters or one way of several a group."""
        if cells.columns.counts_every_row or len(cells.columns.clusters) > 1:
            return False
        clusters = cells.clusters
        return clusters is None or bool(self.areas.grouping.varies(clusters.codes[:, None]).all())

    def fit(self, labeled: LabeledRows, reading: AreaReading, arguments: FitOptions) -> Fit:
        """Return the fit."""
        groups = LazyGroups(labeled, reading, self.regressions.used)
        common = labeled.specification, arguments, labeled, groups, reading.omissions
        if arguments.truncate or arguments.population_size is not None:
            return Fit(*common)
        return SeparateFit(*common, reading, self)


def _has_many_plain_groups(labeled: LabeledRows) -> bool:
    """Tell whether the groups may be many, and each would learn nothing of its own but levels."""
    specification = labeled.specification
    options = specification.options
    combinations = math.prod(len(labeled.schema.keys[name].levels) for name in options.by)
    if combinations < MANY_GROUPS or labeled.responses.shape[1] > 1:
        return False
    if options.ideal or not specification.covariates.intercept:
        return False
    extras = options.series, options.offset, options.learner, options.penalty
    if any(extra is not None for extra in extras):
        return False
    return all(
        term.row_wise and not (term.learns_knots or term.learns_scale)
        for term in specification.adjusting
    )


@dataclass(frozen=True)
class SeparateFit(AreaFit):
    """The fit of such groups. Each of its `groups` is made only if it is asked for."""

    means: SeparateMeans

    @property
    def labels_only(self) -> bool:
        """Whether there is nothing to adjust by."""
        return not self.nobs_unlabeled

    @cached_property
    def _units(self) -> LabeledUnits:
        return LabeledUnits.of(self.areas)

    def _infer_all(self, areas: Areas, regressions: SeparateRegressions) -> Inference:
        estimator = SeparateEstimator(areas, self._units, regressions)
        return estimator.infer(self.names, self.arguments.cov_type, bool(self.arguments.use_t))

    @cached_property
    def inference(self) -> Inference:
        """The estimates of every group."""
        if self.labels_only:
            return self.supervised
        return self._infer_all(self.areas, self.means.regressions)

    @cached_property
    def supervised(self) -> Inference:
        """The same from the labels alone."""
        return self._infer_all(self.areas.labels_only(), self.means.regressions.without_features())

    @cached_property
    def balance(self) -> Balance | None:
        """The test that labeled and other rows share their covariates' means."""
        return separate_balance(self.areas, self.means.regressions)

    @cached_property
    def regression_sets(self) -> list[RegressionSet]:
        """Every group's regression, in one set."""
        means = self.means
        return [SeparateSet(self.reading, means.areas.map, means.regressions, self.groups)]

    def residuals_of_means(self) -> Iterator[tuple[Grouping, Array]]:
        """Yield the residuals behind the reported means."""
        regressions = self.means.regressions
        residuals = regressions.deviations if self.labels_only else regressions.residuals
        yield regressions.grouping, residuals[:, None]

    def unseen_levels(self) -> Iterator[UnseenLevels]:
        """Yield the rows of each group that has some at levels which it never saw."""
        events = self.reading.events
        for key, size in zip(self.reading.keys, self.areas.size.tolist(), strict=True):
            if events.get(key):
                yield UnseenLevels(key, [None], events[key], int(size))

    def overview(self) -> Overview:
        """Count what the summary's header states."""
        regressions = self.means.regressions
        design = self.design
        clusters = design.unit_count if design.ways else None
        df_supervised = design.nobs - regressions.grouping.count
        df_resid = df_supervised if self.labels_only else int(regressions.df_resid.sum())
        return Overview(
            nobs=design.nobs,
            clusters=clusters,
            df_resid=df_resid if clusters is None else clusters - 1,
            df_resid_supervised=df_supervised if clusters is None else clusters - 1,
            regressors=int(regressions.ranks.max()) - 1,
            rsquared=shown_rsquared(regressions.rsquared),
            details=self._details(),
        )

    def _details(self) -> dict[str, list[str]]:
        """Return the summary's lines on the groups that have any, by their places."""
        names = self.means.areas.map.names
        aliased = self.means.regressions.aliased
        details = {}
        for group in np.flatnonzero(aliased.any(axis=1)):
            dropped = [names[column] for column in np.flatnonzero(aliased[group])]
            details[self.options.place(self.reading.keys[group])] = aliased_details(dropped)
        if len(details) < len(aliased):  # then no line holds for every group
            details[""] = []
        return details
