"""Checks on what the function did with the resamples."""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np

from ssinference.diagnostics import Checks, predictions, working_regression
from ssinference.diagnostics.intervals import names_of
from ssinference.errors import counted, listing
from ssinference.estimators.fit import Fit
from ssinference.estimators.statistic.estimator import resampling_facts
from ssinference.estimators.statistic.replicates import describe_failures
from ssinference.formula.terms import columns_of

_BY_CHANCE = 1e-3
_NOTABLE_BIAS = 1.0  # standard errors, at which a 95% interval covers 83%


def failed_resamples(fit: Fit) -> Iterator[str]:
    """Count the resamples on which the function failed, in the group that has most."""
    facts = resampling_facts(fit)
    counts = [reasons.total() for reasons in facts.failures]
    if not any(counts):
        return
    worst = int(np.argmax(counts))
    place = fit.batches[worst].labeled.place
    where = f" on the rows{place}," if place else ""
    further = sum(count > 0 for count in counts) - 1
    others = f" It failed on some in {counted(further, 'other group')} too." if further else ""
    yield (
        f"The function failed{where} on {describe_failures(facts.failures[worst], facts.reps)}."
        f"{others} Those resamples were left out, so the interval may be too short. Label more "
        "rows, or merge rare levels."
    )


def constant_values(fit: Fit) -> Iterator[str]:
    """Report values that no resample moved."""
    constant = resampling_facts(fit).constant
    if fit.arguments.interval == "guarded":  # its floor allows for errors that the labels missed
        constant = constant & (fit.inference.require_guard().floor == 0)
    if constant.any():
        yield (
            f"The value of {names_of(fit, constant, 3)} is the same on every resample, so its "
            "standard error of zero means nothing. If that is for want of an error or a rare class "
            'among the labels, label more rows, and use fit(interval="guarded").'
        )


def one_sided_values(fit: Fit) -> Iterator[str]:
    """Report values that resamples moved one way only."""
    facts = resampling_facts(fit)
    one_sided = facts.one_sided & ~facts.constant
    if one_sided.any():
        yield (
            f"Resamples move {names_of(fit, one_sided, 3)} in one direction only, as they do a "
            "maximum, a count of distinct values or a quantile among ties. The bootstrap does not "
            "hold for those. For a quantile, use SSQuantile."
        )


def size_dependent_values(fit: Fit) -> Iterator[str]:
    """Report values that estimate another thing on few rows than on many."""
    bias = resampling_facts(fit).size_bias
    if (bias > _NOTABLE_BIAS).any():
        yield (
            f"The value of {names_of(fit, bias > _NOTABLE_BIAS, 3)} depends on the number of rows: "
            f"on as few as were labeled, it is up to {bias.max():.1f} standard errors from its "
            "value on all of them, so its interval does not hold. Test statistics and functions of "
            "small groups' means do that. Return a mean, a share or a coefficient of the rows "
            "themselves. If whole groups were labeled, give each group one row."
        )


def predictions_on_other_scales(fit: Fit) -> Iterator[str]:
    """Report predictions that are not in the units of their variables."""
    specification = fit.specification
    names = columns_of(specification.responses)
    return predictions.other_scales(fit, zip(names, specification.everywhere, strict=True))


def unseen_predictions(fit: Fit) -> Iterator[str]:
    """Report a proxy's classes that are too common for the labels to have missed by chance."""
    for group in fit.batches:
        unseen = {
            event[1:3]: count for event, count in group.events.items() if event[0] == "unseen"
        }
        share = sum(unseen.values()) / max(group.sample.others.count[0], 1)
        if (1 - min(share, 1)) ** len(group.labeled.members) < _BY_CHANCE:
            levels = listing(level for _, level in unseen if level is not ...)
            yield (
                f"On {share:.0%} of the other rows{group.labeled.place} a prediction has a value "
                f"that it has on no labeled row ({levels}), so the estimate may be biased. Check "
                "that the machine's labels are made and spelled alike on all rows."
            )


def warnings_on_resamples(fit: Fit) -> Iterator[str]:
    """Pass on the function's commonest warning."""
    counts = resampling_facts(fit).warnings
    if counts:
        yield (
            f"On the resamples the function gave {counted(counts.total(), 'warning')}, most often "
            f"{counts.most_common(1)[0][0]}. If its values were poor there, so is the interval."
        )


def useless_proxies(fit: Fit) -> Iterator[str]:
    """Report proxies that shorten no interval."""
    if working_regression.gains_nothing(fit):
        yield (
            "The predictions did not reduce the standard error, as the statistic on them does not "
            "move with that on the true values. Use better predictions, or more unlabeled rows."
        )


CHECKS = Checks(
    warnings=(
        unseen_predictions,
        predictions_on_other_scales,
        failed_resamples,
        constant_values,
        one_sided_values,
        size_dependent_values,
    ),
    notes=(warnings_on_resamples, useless_proxies),
    # These are about the engine's regression on the proxies, which gives no estimate here.
    inapplicable=(
        working_regression.constant_response,
        working_regression.unseen_levels,
        working_regression.broken_aliases,
        working_regression.exact_fit,
        working_regression.rich_formula,
    ),
)
