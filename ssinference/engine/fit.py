"""A finished fit: everything that the checks and the results read."""

from __future__ import annotations

from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass, fields, replace
from functools import cached_property
from typing import Any

import numpy as np

from ssinference.core import Array
from ssinference.core.balance import Balance, Comparison, balance
from ssinference.core.finite_population import fractions_of_labels, sampling_fractions
from ssinference.core.group_estimates import Adjustment, GroupEstimates
from ssinference.core.grouping import Grouping
from ssinference.core.inference import Inference
from ssinference.core.joint import infer
from ssinference.core.regression_estimator import truncated
from ssinference.core.sample import TwoPhaseSample
from ssinference.core.sampling_design import SamplingDesign, SamplingFractions
from ssinference.core.working_regression import WorkingRegression
from ssinference.engine.estimand import Estimand, LabeledGroup
from ssinference.engine.fit_options import FitOptions
from ssinference.engine.labeled import LabeledRows
from ssinference.engine.options import Key, Options, suffix
from ssinference.engine.row_counts import OtherRows
from ssinference.engine.specification import Specification
from ssinference.engine.working_fits import OneRegression, RegressionSet, UnseenLevels, WorkingFit
from ssinference.formula.features import Features
from ssinference.labeling.keys.copies import Difference
from ssinference.labeling.keys.matching import Keys
from ssinference.tables.rows import Tally


@dataclass(frozen=True)
class GroupFit(WorkingFit):
    """One group's labeled rows, its estimand, and what the passes made of it."""

    labeled: LabeledGroup
    estimand: Estimand
    sample: TwoPhaseSample  # of the first pass, whose features are the estimand's
    estimates: GroupEstimates
    events: Tally  # among its other rows, such as levels that no labeled row has
    other_rows: int  # unlabeled ones, or the population's

    def truncated(self) -> GroupEstimates:
        """Return the estimates, held near the labeled responses."""
        params = truncated(self.estimates.params, self.estimand.regressions)
        return replace(self.estimates, params=params)

    @property
    def features(self) -> Features:
        """The estimand's features."""
        return self.estimand.features

    @property
    def regressions(self) -> list[WorkingRegression]:
        """The estimand's working regressions."""
        return self.estimand.regressions

    @property
    def adjustments(self) -> Iterable[Adjustment]:
        """How those moved each estimate."""
        return self.estimates.adjustments


@dataclass(frozen=True)
class Omissions:
    """What happened to rows on their way into the fit, beyond the labeled ones' own tally."""

    tally: Tally  # of the other rows
    groups: dict[Key, str]  # the groups that get no estimate, each with the reason
    rows: int  # in those groups
    repeated: int  # labeled rows that seem to be among the unlabeled ones too, or in the population
    keys: Keys | None  # of every row of the labeled table
    differences: list[Difference]  # between those rows and the rows that they match
    unused_chances: bool
    lost_chances: bool
    duplicates: int  # labeled rows that seem to be copies of other labeled rows


@dataclass(frozen=True)
class Overview:
    """The counts in a summary's header, and the lines on each working regression by its place."""

    nobs: int
    clusters: int | None
    df_resid: int
    df_resid_supervised: int
    regressors: int
    rsquared: list[float]
    details: dict[str, list[str]]


@dataclass(frozen=True)
class Fit:
    """A model's fit. It holds the labeled rows and the others' sums, but no table."""

    specification: Specification
    arguments: FitOptions
    labeled: LabeledRows
    groups: Sequence[GroupFit]
    omissions: Omissions

    def parts(self) -> dict[str, Any]:
        """Return the fields, from which a model builds a fit of its own kind."""
        return {each.name: getattr(self, each.name) for each in fields(Fit)}

    @property
    def options(self) -> Options:
        """The model's options."""
        return self.specification.options

    @property
    def nobs_unlabeled(self) -> float:
        """The number of unlabeled rows; infinite in the ideal setting."""
        return sum(group.sample.unlabeled.count for group in self.groups)

    @property
    def labels_only(self) -> bool:
        """Whether there is nothing to adjust by, so that the fit is the labels-only one."""
        return not self.nobs_unlabeled and len(self.groups[0].estimand.regressions) == 1

    @property
    def weights(self) -> tuple[Array, Array, float]:
        """The labeled rows' two kinds of weight, and the total weight of all rows."""
        samples = [group.sample for group in self.groups]
        return (
            np.concatenate([sample.design.weights for sample in samples]),
            np.concatenate([sample.design.fit_weights for sample in samples]),
            sum(sample.total_weight for sample in samples),
        )

    @cached_property
    def design(self) -> SamplingDesign:
        """The design of the labeled rows that have an estimate, one group after another."""
        return SamplingDesign.joined([group.sample.design for group in self.groups])

    def row_counts(self) -> tuple[Array, OtherRows]:
        """Return the group of each row of `design`, and the unlabeled rows by group and cell."""
        samples = [group.sample for group in self.groups]
        groups = np.repeat(np.arange(len(samples)), [sample.design.nobs for sample in samples])
        return groups, OtherRows.of(samples)

    @property
    def working_fits(self) -> Sequence[WorkingFit]:
        """The working regressions: each group's, unless the groups share theirs."""
        return self.groups

    @cached_property
    def regression_sets(self) -> list[RegressionSet]:
        """Every working regression, in arrays that hold many at once where the fit has such."""
        return [OneRegression(working, regression) for working, regression, _ in self.regressions()]

    @property
    def estimates_means(self) -> bool:
        """Whether the estimates are means, or functions of means."""
        return self.groups[0].estimates.labels.proportions is not None

    def residuals_of_means(self) -> Iterator[tuple[Grouping, Array]]:
        """Yield the residuals (n, r) behind any reported means, with the sample that each is of."""
        for group in self.estimates:
            if group.labels.proportions is not None:
                for term in group.influence.residual_terms:
                    yield Grouping.single(term.hat.root**2), term.residuals

    def unseen_levels(self) -> Iterator[UnseenLevels]:
        """Yield each group's rows at levels that its regressions never saw."""
        for working in self.working_fits:
            size = working.other_rows
            if not (size and working.sample.ideal):  # a population holds the labeled rows
                size += len(working.labeled.members)
            arms = [regression.arm for regression in working.regressions]
            events = working.features.events + working.events
            yield UnseenLevels(working.labeled.key, arms, events, size)

    def guarded_ratio(self) -> Array:
        """Return each guarded interval's length over the default's, as evidence against that."""
        return self.inference.guarded_ratio()

    def overview(self) -> Overview:
        """Count what the summary's header states."""
        regressions = [regression for _, regression, _ in self.regressions()]
        clusters = self.design.unit_count if self.design.ways else None
        rsquared = [value for regression in regressions for value in regression.rsquared]
        places = [place for _, _, place in self.regressions()]
        details = [lines for group in self.groups for lines in group.estimand.details]
        return Overview(
            sum(len(group.labeled.members) for group in self.groups),
            clusters,
            _df_resid(self.estimates, clusters),
            _df_resid(self.baseline, clusters),
            max((regression.fit.regressors.rank - 1 for regression in regressions), default=0),
            shown_rsquared(np.array(rsquared)),
            dict(zip(places, details, strict=True)),
        )

    def regressions(self) -> Iterator[tuple[WorkingFit, WorkingRegression, str]]:
        """Yield every working regression, with its rows and its place for a message."""
        for working in self.working_fits:
            for regression in working.regressions:
                yield working, regression, self.options.place(working.labeled.key, regression.arm)

    @cached_property
    def baseline(self) -> list[GroupEstimates]:
        """Each group's labels-only estimates."""
        return [group.estimand.labels_only(group.sample) for group in self.groups]

    @cached_property
    def estimates(self) -> list[GroupEstimates]:
        """Each group's reported estimates."""
        if self.labels_only:
            return self.baseline
        if self.arguments.truncate:
            return [group.truncated() for group in self.groups]
        return [group.estimates for group in self.groups]

    @cached_property
    def fractions(self) -> list[SamplingFractions] | None:
        """Each group's chances of being drawn, if the population is finite."""
        how = self.arguments
        if how.population_size is None:
            return None
        samples = [group.sample for group in self.groups]
        return sampling_fractions(samples, how.population_size, how.stratum_sizes)

    def _infer(
        self, estimates: list[GroupEstimates], fractions: list[SamplingFractions] | None
    ) -> Inference:
        how = self.arguments
        suffixes = [suffix(group.labeled.key) for group in self.groups]
        return infer(estimates, suffixes, how.cov_type, bool(how.use_t), fractions)

    @cached_property
    def inference(self) -> Inference:
        """The estimates of every group, with their joint covariance."""
        return self._infer(self.estimates, self.fractions)

    @cached_property
    def supervised(self) -> Inference:
        """The same from the labels alone."""
        if self.labels_only:
            return self.inference
        return self._infer(self.baseline, self.supervised_fractions)

    @property
    def supervised_fractions(self) -> list[SamplingFractions] | None:
        """Each group's chances of being both drawn and labeled."""
        samples = [group.sample for group in self.groups]
        return self.fractions and list(map(fractions_of_labels, self.fractions, samples))

    @cached_property
    def naive(self) -> Inference | None:
        """The same with a machine's labels taken for true ones, where the estimand has that."""
        naive = [group.estimates.naive for group in self.groups if group.estimates.naive]
        if self.labels_only or len(naive) < len(self.groups):
            return None
        return self._infer(naive, self.fractions)

    @cached_property
    def balance(self) -> Balance | None:
        """The test that labeled and other rows share their covariates' means."""
        comparisons = []
        for group in self.groups:
            regressions = group.estimand.regressions
            slopes = np.eye(len(group.sample.shift))[:, group.compared_columns()]
            first = regressions[0].fit.regressors
            kept = slice(len(first.kept))
            slopes[:, kept] = slopes[:, kept] @ first.whitening()
            arms = [regression.rows for regression in regressions]
            comparisons.append(Comparison(group.sample, arms, slopes, self.options.learner is None))
        return balance(comparisons)


def shown_rsquared(values: Array) -> list[float]:
    """Return the values of R-squared that exist, with rounding error shown as 0."""
    values = values[np.isfinite(values)]
    return list(np.where(np.abs(values) < 1e-12, 0.0, values).tolist())


def _df_resid(groups: Sequence[GroupEstimates], clusters: int | None) -> int:
    if clusters is None:
        return sum(group.df for group in groups)
    if groups[0].sample.design.blocks is not None:
        return min(clusters - 1, sum(group.df for group in groups))
    return max(clusters - 1 - max(group.sample.strata_df for group in groups), 1)
