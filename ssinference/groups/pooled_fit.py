"""Means in groups that borrow from each other: `pool="slopes"` and `pool="shrink"`."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from ssinference.core import Array
from ssinference.core.estimate import Adjustment
from ssinference.core.guarded import Guard
from ssinference.core.inference import Inference
from ssinference.core.moments import Moments
from ssinference.core.sample import TwoPhaseSample
from ssinference.engine.fit import Fit, WorkingFit
from ssinference.engine.fit_options import FitOptions
from ssinference.engine.labeled import LabeledRows
from ssinference.engine.options import suffix
from ssinference.errors import DataError, listing
from ssinference.formula.features import Features
from ssinference.groups.fay_herriot import FayHerriot, filled_in
from ssinference.groups.pooled_slopes import PooledSlopes
from ssinference.groups.within import PooledRows, WithinRegression

_MOST_SLOPES_SHOWN = 12


@dataclass(frozen=True)
class PooledFit(Fit):
    """The fit of all groups together. None has a fit of its own, so `batches` is empty."""

    rows: PooledRows
    within: WithinRegression
    direct: PooledSlopes
    shrunk: FayHerriot | None

    @classmethod
    def of(
        cls, labeled: LabeledRows, arguments: FitOptions, within: WithinRegression, rows: PooledRows
    ) -> PooledFit:
        """Estimate every group's mean."""
        specification = labeled.specification
        design = rows.sample.design
        if design.unit_counts.max() < 2:
            raise DataError(
                "The labeled rows of every group lie in a single cluster, from which no variance "
                "can be estimated. Groups are independent as they are: leave the clusters out."
            )
        direct = PooledSlopes(rows.sample, labeled.responses, within.regression)
        shrunk = None
        if specification.options.pool == "shrink":
            if design.ways and design.unit_counts.sum() > design.unit_count:
                raise DataError(
                    'pool="shrink" takes the groups\' errors to be independent, so it cannot be '
                    'used with clusters that span several groups. Use pool="slopes".'
                )
            shrunk = FayHerriot.fit(direct, arguments.cov_type)
        return cls(
            specification, arguments, labeled, (), rows.omissions, rows, within, direct, shrunk
        )

    @property
    def samples(self) -> list[TwoPhaseSample]:
        """The rows of all groups."""
        return [self.rows.sample]

    @property
    def estimates_means(self) -> bool:
        """Whether the estimates are means, which they are."""
        return True

    @cached_property
    def names(self) -> list[str]:
        """The names of the estimates."""
        responses = self.labeled.response_names
        return [name + suffix(key) for key in self.rows.keys for name in responses]

    @property
    def feature_names(self) -> list[str]:
        """The names of the covariates' columns."""
        return self.within.features.map.names

    @property
    def labels_only(self) -> bool:
        """Whether there is nothing to adjust by, and nothing is shrunk."""
        return not self.nobs_unlabeled and self.shrunk is None

    @cached_property
    def working_fits(self) -> list[WorkingFit]:
        """The one regression, for the checks and the diagnostics."""
        within = self.within
        sample = _within_groups(self.rows.sample, within.features)
        details = [[list(self._details())]]
        regressions = [within.regression]
        events = self.rows.events
        moves = self._adjustments()
        return [
            WorkingFit(within.rows, within.features, regressions, details, sample, events, moves)
        ]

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
        sample = self.rows.sample.labels_only()
        plain = PooledSlopes(
            sample, self.labeled.responses, self.within.regression.without_features()
        )
        means = plain.estimates(self.arguments.cov_type)
        guarded = plain.guarded
        has_labels = sample.groups.sizes > 0
        if not has_labels.all():
            means, guarded = filled_in(means, guarded, has_labels)
        return plain.infer(self.names, means, guarded, bool(self.arguments.use_t))

    def guarded_ratio(self) -> Array:
        """Leave out of the ratio what only the chance spread of a group's few labels adds."""
        ratio = super().guarded_ratio()
        guard = self.inference.guard
        assert isinstance(guard, Guard)
        errors = self.inference.estimates.bse
        by_chance = self.direct.may_share_variance() & (errors > 0) & (errors < guard.robust.bse)
        ratio[by_chance] *= errors[by_chance] / guard.robust.bse[by_chance]
        return ratio

    def df_resid(self) -> tuple[int, int]:
        """Return the whole fit's degrees of freedom, and those of the labels-only one."""
        direct = self.direct
        return direct.df_of_fit(direct.df_resid), direct.df_of_fit(direct.df_within)

    def _details(self) -> Iterator[str]:
        """Yield the summary's lines on the regression and on the shrinking."""
        names = self.feature_names
        (slopes,) = self.direct.greg.slopes
        groups = len(self.rows.keys)
        yield f"Pooled: one regression with an intercept for each of {groups:,} groups."
        if 0 < len(slopes) <= _MOST_SLOPES_SHOWN and slopes.shape[1] == 1:
            shown = [f"{name} {slope:.4g}" for name, slope in zip(names, slopes[:, 0], strict=True)]
            yield f"Slopes within groups: {', '.join(shown)}"
        if self.shrunk is None:
            yield from self.within.details
            return
        gamma = self.shrunk.gamma[self.design.groups.sizes > 0]
        yield (
            "Shrinkage: Fay-Herriot, with a standard deviation of "
            f"{self.shrunk.between**0.5:.4g} between groups. A group's own labels have a "
            f"weight of {gamma.min():.2f} to {gamma.max():.2f}."
        )
        yield from self.within.details
        regression = self.within.regression
        with_slopes = regression.columns[regression.fit.kept[0]]
        in_line_only = [
            names[column] for column in self.shrunk.columns if column not in with_slopes
        ]
        if in_line_only:
            yield f"Used in the line through the groups only: {listing(in_line_only)}."

    def _adjustments(self) -> list[Adjustment]:
        """Say how each estimate was moved from its group's labeled mean."""
        greg = self.direct.greg
        features = self.within.features.map
        adjustments = greg.adjustments(0, features.names, features.terms, self.rows.sample.shift)
        if self.shrunk is None:
            return adjustments
        # The pull towards the line is one more column, whose slope is 1 - gamma.
        has_labels = self.design.groups.sizes > 0
        unshrunk = np.where(
            has_labels, greg.params[:, 0], greg.response_means[has_labels, 0].mean()
        )
        direct = adjustments[0]._replace(slopes=adjustments[0].slopes * has_labels[:, None])
        pull = 1 - self.shrunk.gamma
        return [direct.with_column("shrinkage", pull, unshrunk, self.shrunk.line - unshrunk)]


def _within_groups(sample: TwoPhaseSample, features: Features) -> TwoPhaseSample:
    """Return all groups as one, in which each row's features are less their means in its group.

    Its population has the moments that labels drawn at random within the groups would have.
    """
    loadings = sample.centred(np.eye(sample.width))
    gram = None
    if sample.others.gram is not None:
        weights = sample.groups.sum(sample.groups.weights)
        gram = np.eye(sample.width + 1)[None]
        gram[0, 1:, 1:] = np.average(sample.second_moment(loadings), 0, weights)
    count = sample.others.count.sum() + (0 if sample.ideal else sample.design.nobs)
    population = Moments({}, np.array([count]), np.eye(1, sample.width + 1), gram=gram)
    design = sample.design.labels_only().in_groups(features.groups)
    return TwoPhaseSample(sample.evaluate(loadings), features.shift, design, population, ideal=True)
