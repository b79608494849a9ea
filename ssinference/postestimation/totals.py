"""Totals whose size is estimated by the sum of the weights, as R's svytotal has them.

A group's total is W times its mean, where W is the sum of its rows' weights w. So a row's term is W
times its term in the mean, plus w times the mean. With every row labeled, that is w y.

These terms do not sum to zero, so they must be centred, which the design does within strata. A
sample with no strata is therefore given one.
"""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from ssinference.arrays import Array
from ssinference.data.finite_population import sampling_fractions
from ssinference.data.options import suffix
from ssinference.data.sample import TwoPhaseSample
from ssinference.design.sampling_design import DesignCells, SamplingDesign
from ssinference.errors import DataError, counted, warn
from ssinference.estimators.fit import Fit
from ssinference.estimators.greg import MeanInfluence
from ssinference.inference.estimate import UNBOUNDED, Estimate
from ssinference.inference.infer import Inference, infer
from ssinference.variance.cov_types import CovType, bessel_factor
from ssinference.variance.influence import Influence, LinearInfluence


def weighted_totals(fit: Fit, dropped: int) -> Inference:
    """Return each response's total in each group. The dropped rows count as zeros."""
    _require_estimable_size(fit)
    incomplete = (fit.labeled.tally + fit.dropped_rows.tally)["incomplete",]
    if incomplete:
        warn(
            f"The total leaves out {counted(incomplete, 'row')} with a missing value. Fill the "
            'gaps, as missing="indicator" does for covariates, or give the size.'
        )
    how = fit.arguments
    drawn = fit.design.nobs + fit.other_rows + dropped + fit.options.rows_outside
    parts = [
        _totals(batch.estimates, reported, drawn)
        for batch, reported in zip(fit.batches, fit.estimates, strict=True)
    ]
    fractions = None
    if how.population_size is not None:
        samples = [part.sample for part in parts]
        fractions = sampling_fractions(samples, how.population_size, how.stratum_sizes)
    # A group's mark goes inside the bracket, as in total(y[a]).
    suffixes = [[f"{suffix(key)})" for key in batch.labeled.keys] for batch in fit.batches]
    return infer(parts, suffixes, how.cov_type, bool(how.use_t), fractions)


def _require_estimable_size(fit: Fit) -> None:
    reasons = {
        "there are no weights= to estimate it from": fit.options.weights is None,
        "known means are those of a population of known size": fit.options.ideal,
        "two-way clusters were not drawn from a list": fit.design.cluster_dimensions > 1,
        "periods were not drawn from a list": fit.design.periods is not None,
    }
    for reason, applies in reasons.items():
        if applies:
            raise DataError(f"total() needs the population's size, as {reason}. Pass it as size=.")


@dataclass(frozen=True)
class TotalInfluence:
    """The influence function of totals, whose leverage matters only through the predictions."""

    linear: LinearInfluence

    @property
    def sample(self) -> TwoPhaseSample:
        """The rows behind the estimates."""
        return self.linear.sample

    def __call__(self, design: SamplingDesign, cov_type: CovType) -> Influence:
        linear = self.linear
        if cov_type.clustered:
            # CR3 takes the change when a cluster is left out, which in a sum is G / (G - 1) terms.
            counts = design.unit_counts
            growth = np.sqrt(bessel_factor(counts) / cov_type.cluster_factor(counts))
            labeled = linear.labeled * design.groups.by_row(growth)[:, None]
            loadings = linear.loadings * growth[:, None, None]
            linear = replace(linear, labeled=labeled, loadings=loadings)
        return linear(design, cov_type)


def _totals(adjusted: Estimate, reported: Estimate, drawn: int) -> Estimate:
    """Turn a batch's means into totals. Only the adjusted ones have terms for all its rows."""
    assert isinstance(adjusted.influence, MeanInfluence)
    linear = adjusted.influence.linear
    sample = _stratified(linear.sample, drawn)
    sizes = sample.total_weight
    means = reported.params.reshape(len(sizes), -1)
    by_row: Array = sizes[sample.groups.codes, None]

    labeled = by_row * linear.labeled + sample.design.weights[:, None] * means[sample.groups.codes]
    loadings = sizes[:, None, None] * linear.loadings
    loadings[:, 0] += means
    terms = [
        replace(term, weights=by_row * term.weights, shares=by_row * term.shares)
        for term in linear.residual_terms
    ]
    error_effects = by_row * reported.labels.error_effects
    return Estimate(
        [f"total({name}" for name in reported.names],
        (sizes[:, None] * means).ravel(),
        TotalInfluence(LinearInfluence(sample, terms, labeled, loadings)),
        reported.model_variance,  # which no weighted fit uses
        replace(reported.labels, error_effects=error_effects, proportions=None, support=UNBOUNDED),
    )


def _stratified(sample: TwoPhaseSample, drawn: int) -> TwoPhaseSample:
    """Put a sample with no strata in one. `drawn` counts the rows, in the domain or not."""
    design = sample.design
    if design.stratified:
        return sample
    groups = np.arange(design.group_count)
    zeros = np.zeros_like(groups)
    sums = replace(sample.others, keys={"group": groups, "cell": zeros, "stratum": zeros})
    cells = design.cells
    if cells is None:
        cells = DesignCells(np.array([drawn]), np.array([design.nobs]))
        design = replace(design, cell_codes=np.zeros(design.nobs, int))
        sample = replace(sample, totals=sums)
    design = replace(design, cells=replace(cells, strata=np.zeros(len(cells.rows), int)))
    return replace(sample, design=design, grams=sums)
