"""Notes on groups with few labels, and on what pooling them assumes."""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np

from ssinference.checks.advice import names_of
from ssinference.engine.fit import Fit
from ssinference.errors import counted, listing
from ssinference.groups.pooled_fit import PooledFit
from ssinference.means.estimand import Means

_LABELS_PER_COEFFICIENT = 5


def thin_groups(fit: Fit) -> Iterator[str]:
    """Point to `pool=` where a group's own regression rests on few labels."""
    first = fit.groups[0]
    means = isinstance(first.estimand, Means) and first.influence.transform is None
    if not (means and fit.options.by) or fit.labels_only:
        return
    nobs = fit.inference.estimates.cells.nobs
    coefficients = max(regression.hat.rank for _, regression, _ in fit.regressions())
    thin = int(np.sum(nobs < _LABELS_PER_COEFFICIENT * coefficients))
    if thin and coefficients > 1 and len(nobs) > 1:
        yield (
            f"Each group has a regression of its own, and {thin:,} of the "
            f"{counted(len(nobs), 'group')} have fewer than "
            f"{_LABELS_PER_COEFFICIENT * coefficients} labels for it, so their estimates may be "
            'worse than the sample means. pool="slopes" fits one set of slopes to all groups.'
        )


def shrunken_intervals(fit: Fit) -> Iterator[str]:
    """Say what the intervals of shrunken estimates mean, and mark those with no label."""
    estimates = fit.inference.estimates
    if not estimates.shrunken:
        return
    yield (
        "The estimates are shrunk towards a line through the groups' means. Their intervals hold "
        "on average over the groups, and not for each: an unusual group's misses more often. For "
        'a claim about one group, use pool="slopes".'
    )
    alone = estimates.nobs == 0
    if alone.any():
        yield (
            f"The estimates marked * are model-based ({names_of(fit, alone, 12)}): their groups "
            "have no labels, so they rest on that line alone. In place of a sample mean they "
            "show the average of the other groups' sample means."
        )
    if isinstance(fit, PooledFit) and fit.shrunk is not None and len(fit.shrunk.unlearned):
        names = fit.groups[0].estimand.features.map.names
        yield (
            f"Over the groups with labels, {listing(names[j] for j in fit.shrunk.unlearned)} is "
            "constant or repeats other columns, but not over those with none, so their estimates "
            "and intervals cannot allow for it. Label rows in a group where it differs."
        )
