"""Checks on regression coefficients."""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np

from ssinference.errors import listing
from ssinference.fitting.coefficients import Coefficients
from ssinference.fitting.fit import Fit, GroupFit

_UNLIKE = 20  # times the labeled rows' information, in some direction


def _regressions(fit: Fit) -> Iterator[tuple[GroupFit, Coefficients]]:
    return ((g, g.estimand) for g in fit.groups if isinstance(g.estimand, Coefficients))


def aliased_coefficients(fit: Fit) -> Iterator[str]:
    """Report columns of the model that get no coefficient."""
    for group, estimand in _regressions(fit):
        dropped = [name for name in estimand.design.names if name not in estimand.names]
        if dropped:
            yield (
                f"On the labeled rows{group.labeled.place}, {listing(dropped)} is constant or "
                "repeats other columns. It has no coefficient, and the others are those of the "
                "model without it."
            )


def dominant_unlabeled_rows(fit: Fit) -> Iterator[str]:
    """Report unlabeled rows whose regressors lie far beyond the labeled ones."""
    for group, estimand in _regressions(fit):
        ratios = np.linalg.eigvals(np.linalg.solve(*estimand.informations(group.sample)))
        if ratios.real.max() > _UNLIKE:
            yield (
                f"Some unlabeled rows{group.labeled.place} have covariates far beyond the labeled "
                "ones and would dominate the population's fit, so this interval cannot be "
                "trusted. Check them for errors, or label some of them."
            )


def learned_scale(fit: Fit) -> Iterator[str]:
    """Report regressors that are centred or scaled by the labeled rows."""
    learned = [term.code for term in fit.specification.regressors if term.learns_scale]
    if learned:
        yield (
            f"{listing(learned)} takes its centre or scale from the labeled rows, and the "
            "intervals treat those as fixed. Coefficients that depend on them are not the "
            "population's: use fixed numbers, as in I((x - 40) / 10)."
        )


WARNINGS = (aliased_coefficients, dominant_unlabeled_rows, learned_scale)
NOTES = ()
