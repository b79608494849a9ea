"""Means in groups that borrow from each other: `pool="slopes"` and `pool="shrink"`."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from ssinference.core import Array
from ssinference.core.balance import Balance, Comparison, balance
from ssinference.core.group_estimates import Adjustment
from ssinference.core.grouping import Grouping
from ssinference.core.guarded import Guard
from ssinference.core.inference import Inference
from ssinference.engine.fit import Overview, shown_rsquared
from ssinference.engine.fit_options import FitOptions
from ssinference.engine.labeled import LabeledRows
from ssinference.errors import DataError, listing
from ssinference.formula.features import FeatureMap
from ssinference.groups.area_fit import AreaFit
from ssinference.groups.areas import Areas
from ssinference.groups.fay_herriot import FayHerriot, filled_in
from ssinference.groups.pooled_slopes import PooledSlopes
from ssinference.groups.reading import AreaReading
from ssinference.groups.within import WithinFit, WithinRegression

_MOST_SLOPES_SHOWN = 12


@dataclass(frozen=True)
class PooledFit(AreaFit):
    """The fit of all groups together. None has a fit of its own, so `groups` is empty."""

    within: WithinRegression
    direct: PooledSlopes
    shrunk: FayHerriot | None

    @classmethod
    def of(
        cls,
        within: WithinRegression,
        labeled: LabeledRows,
        reading: AreaReading,
        arguments: FitOptions,
    ) -> PooledFit:
        """Estimate every group's mean."""
        specification = labeled.specification
        direct = PooledSlopes(reading.areas, labeled.responses, within.regression)
        if direct.units.counts.max() < 2:
            raise DataError(
                "The labeled rows of every group lie in a single cluster, from which no variance "
                "can be estimated. Groups are independent as they are: leave the clusters out."
            )
        shrunk = None
        if specification.options.pool == "shrink":
            _require_nested_clusters(reading.areas)
            shrunk = FayHerriot.fit(direct, arguments.cov_type)
        omissions = reading.omissions
        return cls(
            specification, arguments, labeled, (), omissions, reading, within, direct, shrunk
        )

    @property
    def feature_names(self) -> list[str]:
        """The names of the covariates' columns."""
        return self.within.features.map.names

    @property
    def labels_only(self) -> bool:
        """Whether there is nothing to adjust by, and nothing is shrunk."""
        return not self.nobs_unlabeled and self.shrunk is None

    @cached_property
    def working_fits(self) -> list[WithinFit]:
        """The one regression, for the checks and the diagnostics."""
        moves = _Adjustments(self.within.features.map, self.direct, self.shrunk)
        return [WithinFit(self.within, self.reading, moves, self.options.population_means is None)]

    def residuals_of_means(self) -> Iterator[tuple[Grouping, Array]]:
        """Yield the residuals of all groups as one sample, as their third moments are pooled."""
        regression = self.within.regression
        weights = self.design.fit_weights
        if self.labels_only:
            regression = regression.without_features(weights)
        yield Grouping.single(weights), regression.fit.residuals

    @cached_property
    def inference(self) -> Inference:
        """The estimates of every group, with their joint covariance."""
        if self.labels_only:
            return self.supervised
        direct = self.direct
        use_t = bool(self.arguments.use_t)
        if self.shrunk is None:
            estimates = direct.estimates(self.arguments.cov_type)
            return direct.infer(self.names, estimates, direct.guarded, use_t)
        inference = direct.infer(self.names, self.shrunk.estimates(), self.shrunk.guarded(), use_t)
        return replace(inference, estimates=replace(inference.estimates, shrunken=True))

    @cached_property
    def supervised(self) -> Inference:
        """The groups' sample means, with variances that are pooled in the same way."""
        areas = self.areas.labels_only()
        within = self.within.regression.without_features(areas.grouping.weights)
        plain = PooledSlopes(areas, self.direct.responses, within)
        means = plain.estimates(self.arguments.cov_type)
        guarded = plain.guarded
        has_labels = areas.grouping.sizes > 0
        if not has_labels.all():
            means, guarded = filled_in(means, guarded, has_labels)
        return plain.infer(self.names, means, guarded, bool(self.arguments.use_t))

    @cached_property
    def balance(self) -> Balance | None:
        """The test that, within groups, labeled and other rows share their covariates' means."""
        if not self.nobs_unlabeled:
            return None
        (within,) = self.working_fits
        slopes = np.eye(len(self.feature_names))[:, within.compared_columns()]
        return balance([Comparison(within.sample, [slice(None)], slopes, alike=False)])

    def guarded_ratio(self) -> Array:
        """Leave out of the ratio what only the chance spread of a group's few labels adds."""
        ratio = super().guarded_ratio()
        guard = self.inference.guard
        assert isinstance(guard, Guard)
        errors = self.inference.estimates.bse
        by_chance = self.direct.may_share_variance() & (errors > 0) & (errors < guard.robust.bse)
        ratio[by_chance] *= errors[by_chance] / guard.robust.bse[by_chance]
        return ratio

    def overview(self) -> Overview:
        """Count what the summary's header states."""
        design = self.design
        regression = self.within.regression
        clusters = design.unit_count if design.ways else None
        return Overview(
            nobs=design.nobs,
            clusters=clusters,
            df_resid=self.direct.df_of_fit(self.direct.df_resid),
            df_resid_supervised=self.direct.df_of_fit(self.direct.df_within),
            regressors=regression.fit.regressors.rank - 1,
            rsquared=shown_rsquared(regression.rsquared),
            details={"": list(self._details())},
        )

    def _details(self) -> Iterator[str]:
        """Yield the summary's lines on the regression and on the shrinking."""
        names = self.feature_names
        slopes = self.direct.slopes
        groups = self.areas.grouping.count
        yield f"Pooled: one regression with an intercept for each of {groups:,} groups."
        if 0 < len(slopes) <= _MOST_SLOPES_SHOWN and slopes.shape[1] == 1:
            shown = [f"{name} {slope:.4g}" for name, slope in zip(names, slopes[:, 0], strict=True)]
            yield f"Slopes within groups: {', '.join(shown)}"
        if self.shrunk is None:
            yield from self.within.details
            return
        gamma = self.shrunk.gamma[self.areas.grouping.sizes > 0]
        yield (
            "Shrinkage: Fay-Herriot, with a standard deviation of "
            f"{self.shrunk.between**0.5:.4g} between groups. A group's own labels have a "
            f"weight of {gamma.min():.2f} to {gamma.max():.2f}."
        )
        yield from self.within.details
        regression = self.within.regression
        with_slopes = regression.columns[regression.fit.regressors.kept]
        in_line_only = [
            names[column] for column in self.shrunk.columns if column not in with_slopes
        ]
        if in_line_only:
            yield f"Used in the line through the groups only: {listing(in_line_only)}."


def _require_nested_clusters(areas: Areas) -> None:
    clusters = areas.design.clusters
    if clusters is None:
        return
    groups = areas.grouping.codes
    group_of_cluster = np.zeros(clusters.max() + 1, dtype=int)
    group_of_cluster[clusters] = groups
    if (group_of_cluster[clusters] != groups).any():
        raise DataError(
            'pool="shrink" takes the groups\' errors to be independent, so it cannot be used with '
            'clusters that span several groups. Use pool="slopes".'
        )


@dataclass(frozen=True)
class _Adjustments:
    """How each estimate was moved from its group's labeled mean, worked out only when asked."""

    features: FeatureMap
    direct: PooledSlopes
    shrunk: FayHerriot | None

    def __iter__(self) -> Iterator[Adjustment]:
        return self._by_slopes() if self.shrunk is None else self._with_shrinkage(self.shrunk)

    def _by_slopes(self) -> Iterator[Adjustment]:
        areas = self.direct.areas
        features = self.features
        for means, gaps in zip(areas.shifts, areas.gaps, strict=True):
            for response, slopes in enumerate(self.direct.slopes.T):
                yield Adjustment(0, response, features.names, features.terms, slopes, means, gaps)

    def _with_shrinkage(self, shrunk: FayHerriot) -> Iterator[Adjustment]:
        """Add the pull towards the line as one more column, whose slope is 1 - gamma."""
        direct = self.direct
        areas = direct.areas
        has_labels = areas.grouping.sizes > 0
        others_mean = direct.labeled_means[has_labels, 0].mean()
        unshrunk = np.where(has_labels, direct.params[:, 0], others_mean)
        slopes = np.column_stack([np.outer(has_labels, direct.slopes[:, 0]), 1 - shrunk.gamma])
        means = np.column_stack([areas.shifts, unshrunk])
        gaps = np.column_stack([areas.gaps, shrunk.line - unshrunk])
        names = [*self.features.names, "shrinkage"]
        terms = [*self.features.terms, "shrinkage"]
        for group in range(len(slopes)):
            yield Adjustment(0, 0, names, terms, slopes[group], means[group], gaps[group])
