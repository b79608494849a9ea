"""Checks on the shares of classes."""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np

from ssinference.diagnostics import Checks, balance, intervals, working_regression
from ssinference.errors import listing
from ssinference.estimators.fit import Fit

_FAR_OUTSIDE = 3.0  # standard errors


def impossible_shares(fit: Fit) -> Iterator[str]:
    """Report verdicts that no mix of the labeled classes would give."""
    names = []
    for shares in fit.estimates:
        for name, bounds in zip(shares.names, shares.guarded_bounds, strict=True):
            # At the shares 0 and 1, the gap is the numerator, and that less the denominator.
            at_one = bounds.numerator_variance - 2 * bounds.covariance + bounds.denominator_variance
            below = -bounds.numerator / np.sqrt(bounds.numerator_variance)
            above = (bounds.numerator - bounds.denominator) / np.sqrt(at_one)
            if max(below, above) > _FAR_OUTSIDE:
                names.append(name)
    if names:
        yield (
            f"No share of {listing(dict.fromkeys(names))} from 0 to 1 explains the judge's "
            "verdicts on the unlabeled rows, so it does not treat each class there as it treated "
            "the labeled ones. Label a random sample of those rows, and use SSMean."
        )


CHECKS = Checks(
    warnings=(impossible_shares,),
    balance_test=None,  # the labeled rows are no sample of the others
    inapplicable=(
        balance.imbalance,
        balance.trained_on_labels,
        working_regression.exact_fit,
        working_regression.rich_formula,
        intervals.understated_error,
    ),
)
