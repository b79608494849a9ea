"""A finished fit: everything that the checks and the results read."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, NamedTuple, Protocol, cast, runtime_checkable

import numpy as np

from ssinference.arrays import Array
from ssinference.arrays.grouping import Grouping
from ssinference.data.finite_population import fractions_of_labels, sampling_fractions
from ssinference.data.labeled import Batch, GroupError, LabeledRows
from ssinference.data.options import Key, Options, suffix
from ssinference.data.reading import DroppedRows, Passes, Sampled
from ssinference.data.sample import TwoPhaseSample
from ssinference.data.specification import Specification
from ssinference.design.columns import cluster_dimensions_of
from ssinference.design.sampling_design import SamplingDesign, SamplingFractions
from ssinference.errors import DataError
from ssinference.estimators.greg import truncated
from ssinference.fitting.working_regression import WorkingRegression
from ssinference.formula.covariates import Features
from ssinference.inference.balance import Balance, Comparison, balance
from ssinference.inference.estimate import Adjustment, Estimate
from ssinference.inference.infer import Inference, infer
from ssinference.io.rows import Tally
from ssinference.support import features_of
from ssinference.variance.cov_types import CovKwds, CovType


@dataclass(frozen=True)
class BatchFit:
    """One batch's labeled rows, its estimator, and what the passes made of it."""

    labeled: Batch
    estimator: Estimator
    sample: TwoPhaseSample  # of the first pass, whose features are the estimator's
    estimates: Estimate
    events: Tally  # among its other rows, such as levels that no labeled row has
    pooled: WorkingFit | None = None  # the one regression, if its groups share it

    @property
    def working(self) -> WorkingFit:
        """Its working regressions."""
        estimator = self.estimator
        return self.pooled or WorkingFit(
            self.labeled,
            estimator.features,
            estimator.regressions,
            estimator.details,
            self.sample,
            self.events,
            self.estimates.adjustments,
        )


@dataclass(frozen=True)
class WorkingFit:
    """A batch's working regressions, one an arm, as the checks and the diagnostics read them.

    If the slopes are pooled, all rows count as one group here.
    """

    labeled: Batch
    features: Features
    regressions: Sequence[WorkingRegression]
    details: Sequence[Sequence[list[str]]]
    sample: TwoPhaseSample
    events: Tally
    adjustments: Sequence[Adjustment]

    @cached_property
    def compared(self) -> Array:
        """Marks (G, p) of the features on which the balance of the rows is judged."""
        first = self.regressions[0]
        marks = first.marks(first.fit.kept, self.features.width)
        marks[:, list(self.features.after_treatment)] = False
        return marks

    def values(self, regression: WorkingRegression, columns: Array) -> Array:
        """Return c of the features on a regression's rows: (n, c)."""
        values = self.features.centred[:, columns][regression.rows]
        values += regression.groups.by_row(self.features.shift[:, columns])
        return np.asarray(values)

    def place(self, group: int, regression: WorkingRegression | None = None) -> str:
        """Say which rows a message is about: one group's, or those of its regression."""
        return self.labeled.options.place(self.labeled.keys[group], regression and regression.arm)


class Flagged(NamedTuple):
    """One group's regression, and the columns or responses of it that a check marked."""

    working: WorkingFit
    regression: WorkingRegression
    group: int
    marked: list[int]

    @property
    def place(self) -> str:
        """Its rows, for a message."""
        return self.working.place(self.group, self.regression)


@dataclass(frozen=True)
class Fit:
    """A model's fit. It holds the labeled rows and the others' sums, but no table."""

    specification: Specification
    arguments: FitOptions
    labeled: LabeledRows
    batches: Sequence[BatchFit]
    dropped_rows: DroppedRows

    @property
    def options(self) -> Options:
        """The model's options."""
        return self.specification.options

    @property
    def samples(self) -> list[TwoPhaseSample]:
        """Each batch's rows."""
        return [batch.sample for batch in self.batches]

    @cached_property
    def nobs_unlabeled(self) -> float:
        """The number of unlabeled rows; infinite in the ideal setting."""
        return float(sum(sample.unlabeled.sum() for sample in self.samples))

    @property
    def other_rows(self) -> int:
        """The number of unlabeled rows, or of a population's, that were summed."""
        return int(sum(sample.others.count.sum() for sample in self.samples))

    @property
    def labels_only(self) -> bool:
        """Whether there is nothing to adjust by, so that the fit is the labels-only one."""
        has_arms = len(self.working_fits[0].regressions) > 1
        return not (self.nobs_unlabeled or has_arms or self.options.pool == "shrink")

    @cached_property
    def design(self) -> SamplingDesign:
        """The design of the labeled rows that have an estimate, one batch after another."""
        return SamplingDesign.joined([sample.design for sample in self.samples])

    @cached_property
    def working_fits(self) -> list[WorkingFit]:
        """The working regressions of each batch."""
        return [batch.working for batch in self.batches]

    def regressions(self) -> list[tuple[WorkingFit, WorkingRegression]]:
        """List every working regression, with its rows."""
        return [(working, each) for working in self.working_fits for each in working.regressions]

    def flagged(self, check: Callable[[WorkingFit, WorkingRegression], Array]) -> Iterator[Flagged]:
        """Yield, group by group, the regressions in which a check makes any of its marks (G, k)."""
        for working in self.working_fits:
            marks = [check(working, regression) for regression in working.regressions]
            for group, arm in np.argwhere(np.column_stack([own.any(axis=1) for own in marks])):
                marked = np.flatnonzero(marks[arm][group]).tolist()
                yield Flagged(working, working.regressions[arm], int(group), marked)

    @property
    def estimates_means(self) -> bool:
        """Whether the estimates are means, or functions of means."""
        return self.batches[0].estimates.labels.proportions is not None

    def residuals_of_means(self) -> Iterator[tuple[Grouping, Array]]:
        """Yield the residuals (n, r) behind any reported means, with their groups."""
        if self.estimates_means:
            for _, regression in self.regressions():
                reported = regression.without_features() if self.labels_only else regression
                yield reported.groups, reported.fit.residuals

    def df_resid(self) -> tuple[int, int]:
        """Return the whole fit's degrees of freedom, and those of the labels-only one."""
        baseline = self.baseline or self.estimates
        return _df_resid(self.estimates, self.design), _df_resid(baseline, self.design)

    @cached_property
    def baseline(self) -> list[Estimate]:
        """Each batch's labels-only estimates, or none if the labels alone estimate nothing."""
        estimates = [batch.estimator.labels_only(batch.sample) for batch in self.batches]
        found = [estimate for estimate in estimates if estimate is not None]
        return found if len(found) == len(estimates) else []

    @cached_property
    def estimates(self) -> list[Estimate]:
        """Each batch's reported estimates."""
        if self.labels_only:
            return self.baseline
        if not self.arguments.truncate:
            return [batch.estimates for batch in self.batches]
        return [
            replace(
                each.estimates, params=truncated(each.estimates.params, each.estimator.regressions)
            )
            for each in self.batches
        ]

    @cached_property
    def fractions(self) -> list[SamplingFractions] | None:
        """Each batch's probabilities of being drawn, if the population is finite."""
        how = self.arguments
        if how.population_size is None:
            return None
        return sampling_fractions(self.samples, how.population_size, how.stratum_sizes)

    def infer(
        self,
        estimates: list[Estimate],
        fractions: list[SamplingFractions] | None,
        alone: Callable[[], Inference | None] = lambda: None,
    ) -> Inference:
        """Return the inference on an estimate for each batch, with the fit's covariance type."""
        how = self.arguments
        suffixes = [list(map(suffix, batch.labeled.keys)) for batch in self.batches]
        return infer(estimates, suffixes, how.cov_type, bool(how.use_t), fractions, alone)

    @cached_property
    def inference(self) -> Inference:
        """The estimates of every group, with their joint covariance."""
        if self.labels_only:
            return self.infer(self.estimates, self.fractions)
        return self.infer(self.estimates, self.fractions, lambda: self.supervised)

    @cached_property
    def supervised(self) -> Inference | None:
        """The same from the labels alone."""
        if self.labels_only:
            return self.inference
        return self.infer(self.baseline, self.supervised_fractions) if self.baseline else None

    @property
    def supervised_fractions(self) -> list[SamplingFractions] | None:
        """Each batch's probabilities of being both drawn and labeled."""
        if not self.nobs_unlabeled:
            return self.fractions
        return self.fractions and list(map(fractions_of_labels, self.fractions, self.samples))

    @cached_property
    def naive(self) -> Inference | None:
        """The same with a machine's labels taken for true ones, where the estimator has that."""
        naive = [batch.estimates.naive for batch in self.batches if batch.estimates.naive]
        if self.labels_only or not naive or len(naive) < len(self.batches):
            return None
        return self.infer(naive, self.fractions)

    @cached_property
    def balance(self) -> Balance | None:
        """The test that labeled and other rows share their covariates' means."""
        if not self.nobs_unlabeled and len(self.working_fits[0].regressions) == 1:
            return None
        alike = self.options.learner is None and self.options.pool is None
        comparisons = []
        for working in self.working_fits:
            arms = [regression.rows for regression in working.regressions]
            slopes = working.regressions[0].whitening(working.features.width)
            comparisons.append(Comparison(working.sample, arms, slopes, alike))
        return balance(comparisons)


def _df_resid(parts: Sequence[Estimate], design: SamplingDesign) -> int:
    if parts[0].labels.borrowed is not None:
        return parts[0].labels.borrowed.df_resid
    total = int(sum(part.df.sum() for part in parts))
    if not design.cluster_dimensions:
        return total
    if parts[0].sample.design.blocks is not None or design.clusters_may_be_observations:
        return min(design.unit_count - 1, total)
    return max(design.unit_count - 1 - int(max(part.sample.strata_df.max() for part in parts)), 1)


# The arguments of `fit`, each checked once.


@dataclass(frozen=True)
class FitOptions:
    """The arguments of `fit`, with their defaults filled in."""

    cov_type: CovType
    kwds: CovKwds
    use_t: bool
    truncate: bool
    population_size: float | None  # in rows, or in clusters if there are any
    interval: str = "wald"
    stratum_sizes: Mapping[Any, float] | None = None  # the population's, if they are given
    # The model and everything that it uses, as the table of support names them.
    model: str = ""
    features: tuple[str, ...] = ()

    @property
    def groups(self) -> Any:
        """The clusters, if there are any."""
        return self.kwds.groups

    @property
    def strata(self) -> Any:
        """The strata, if there are any."""
        return self.kwds.strata

    @property
    def given(self) -> list[str]:
        """These arguments, as the table of support names them."""
        options = {
            "cov_type": self.cov_type.name,
            "truncate": bool(self.truncate),
            "population_size": self.population_size,
        }
        dimensions = len(cluster_dimensions_of(self.groups))
        design = {
            "clusters": dimensions > 0,
            "two-way clusters": dimensions > 1,
            "strata": self.strata is not None,
            "HAC errors": self.cov_type.kernel is not None,
        }
        return [*features_of(options), *(name for name in design if design[name])]

    def __post_init__(self) -> None:
        self.kwds.require_suited_to(self.cov_type)
        if self.use_t not in (True, False) or self.truncate not in (True, False):
            raise DataError("use_t and truncate must be True or False.")
        if self.interval not in ("wald", "guarded"):
            raise DataError(f'interval must be "wald" or "guarded", not {self.interval!r}.')
        if self.interval == "guarded" and not self.use_t:
            raise DataError(
                'use_t=False cannot be used with interval="guarded", which rests on the t '
                "distribution. Leave one of them out."
            )


# What a model must supply for each batch of labeled rows, and what it is given.


class Pass(Protocol):
    """One reading of the unlabeled rows: the features to sum, and what to make of the sums."""

    @property
    def features(self) -> Features:
        """The features to sum, with their values on the labeled rows."""

    def estimate(self, sample: TwoPhaseSample) -> Estimate | Pass:
        """Return the estimates with their influence values, or ask for another pass."""


class Estimator(Pass, Protocol):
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

    def labels_only(self, sample: TwoPhaseSample) -> Estimate | None:
        """Return the same estimates from the labeled rows alone, if those can give them."""


@runtime_checkable
class Provisional(Protocol):
    """An estimator that has more to learn from its first pass, as a penalised one has."""

    def finished(self, sample: TwoPhaseSample) -> Estimator:
        """Return the estimator that takes its place. With other features, it gets a pass anew."""


def fit_batches(
    passes: Passes, estimators: Sequence[tuple[Batch, Estimator]], left_out: Mapping[Key, str]
) -> tuple[list[BatchFit], DroppedRows]:
    """Return each batch's fit. `left_out` has the groups that have no estimator, and why."""
    wanted = [Sampled(batch, each.features, each.regressions) for batch, each in estimators]
    samples, summed = passes.samples(wanted)
    first = [_finished(each, own) for (_, each), own in zip(estimators, samples, strict=True)]
    if any(each.features is not old.features for each, old in zip(first, wanted, strict=True)):
        wanted = [
            old._replace(features=each.features) for each, old in zip(first, wanted, strict=True)
        ]
        samples, summed = passes.samples(wanted)

    outcomes: dict[int, Estimate | Pass] = {}
    for index, (batch, _) in enumerate(estimators):
        try:
            outcomes[index] = first[index].estimate(samples[index])
        except GroupError as refusal:  # for a cause that only the other rows could show
            is_last = not outcomes and index == len(estimators) - 1
            if passes.tables.options.thin_groups == "raise" or is_last:
                raise
            left_out = {**left_out, batch.key: refusal.reason}
            summed.unused[batch.key] += int(samples[index].others.count.sum())
    dropped_rows = passes.dropped_rows(
        [wanted[index].batch for index in outcomes], left_out, summed
    )

    while pending := {i: step for i, step in outcomes.items() if not isinstance(step, Estimate)}:
        later, _ = passes.samples(
            [wanted[i]._replace(features=pending[i].features) for i in pending]
        )
        outcomes |= {i: pending[i].estimate(own) for i, own in zip(pending, later, strict=True)}
    fits = [
        BatchFit(wanted[i].batch, first[i], samples[i], cast(Estimate, outcome), summed.events[i])
        for i, outcome in outcomes.items()
    ]
    return fits, dropped_rows


def _finished(estimator: Estimator, sample: TwoPhaseSample) -> Estimator:
    return estimator.finished(sample) if isinstance(estimator, Provisional) else estimator
