"""The one note on a working regression that asks more of the labels than they can tell."""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np

from ssinference.core.cov_types import jackknife_type
from ssinference.core.linear_fit import EXACT_FIT
from ssinference.core.working_regression import WorkingRegression
from ssinference.engine.fit import Fit
from ssinference.engine.specification import Specification

LEAST_GAIN = 1.01
OVERFIT = 1.5  # times the residual variance; even leverages give under 1 + 1 / sqrt(n)


def may_penalise(specification: Specification) -> bool:
    """Tell whether the model could take `penalty=`, and does not yet."""
    options = specification.options
    in_the_way = options.penalty, options.pool, options.learner
    has_terms = bool(specification.covariates.terms)
    return specification.takes_penalty and has_terms and in_the_way == (None, None, None)


def rich_formula(fit: Fit) -> Iterator[str]:
    """Report too many regressors, or else a large leave-one-out error, or else no gain."""
    if fit.labels_only:
        return
    regressions = [regression for _, regression in fit.regressions()]
    regressors = np.concatenate([regression.fit.rank - 1 for regression in regressions])
    sizes = np.concatenate([regression.groups.sizes for regression in regressions])
    richest = np.argmax(regressors**2 / sizes)
    p = regressors[richest]
    n = sizes[richest]
    cov_type = fit.arguments.cov_type
    penalised = fit.options.penalty is not None
    no_gain = gains_nothing(fit)
    advisable = may_penalise(fit.specification) and p > 1
    remedy = 'penalty="auto" or fewer terms' if advisable else "fewer terms"

    if p * p > n and not (penalised and cov_type.is_jackknife):
        jackknife = f'fit(cov_type="{jackknife_type(cov_type.clustered).name}")'
        if cov_type.is_jackknife:
            advice = f"This covariance allows for that, but {remedy} may give a shorter interval."
        elif penalised:
            advice = f"That p is what the penalty leaves. Use {jackknife}."
        elif advisable:
            advice = f"Use {jackknife}, {remedy}."
        else:
            advice = f"Use {jackknife} or {remedy}."
        also = " They did not reduce the standard error." if no_gain else ""
        yield (
            f"There are many regressors for the labels: p = {p} exceeds sqrt(n) = {n**0.5:.1f}, "
            f"beyond which the classical interval is too short.{also} {advice}"
        )
    elif no_gain:
        yield (
            "The covariates did not reduce the standard error. Use covariates that predict the "
            f"response better, {'more labels' if penalised else remedy}, or more unlabeled rows."
        )
    elif advisable:
        ratio = max(map(_overfit, regressions))
        if ratio > OVERFIT:
            yield (
                f"The formula is too rich for the labels: its leave-one-out error is {ratio:.1f} "
                f"times its residual variance, as a few rows decide some slopes. Use {remedy}."
            )


def gains_nothing(fit: Fit) -> bool:
    """Tell whether there are covariates, and they shorten no interval."""
    used = (each.used.any() or each.offset is not None for _, each in fit.regressions())
    if fit.labels_only or not any(used):
        return False
    if fit.options.label_strata:  # the labels alone already have the gain from the strata
        return False
    adjusted = fit.inference.estimates.bse**2
    plain = fit.supervised.estimates.bse**2
    return bool(plain.any() and (plain < LEAST_GAIN * adjusted)[plain > 0].all())


def _overfit(regression: WorkingRegression) -> float:
    """Return the greatest ratio of a response's leave-one-out error to its residual variance."""
    sizes = regression.groups.sizes
    variance = regression.mean_square * (sizes / (sizes - regression.fit.rank))[:, None]
    inexact = regression.rsquared <= EXACT_FIT
    return float(np.max(regression.press[inexact] / variance[inexact], initial=0))
