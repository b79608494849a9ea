"""What the labeled rows must offer before anything can be estimated from them."""

from __future__ import annotations

from collections import Counter

import numpy as np

from ssinference.design.working import Plan, Working
from ssinference.errors import DataError, counted
from ssinference.models.options import Options
from ssinference.tables.columns import Coded


def require_rows(count: int, place: str) -> None:
    """Refuse fewer than two labeled rows, before any term tries to learn from them."""
    if count < 2:
        raise DataError(
            f"With {counted(count, 'labeled row')}{place} there are no residual degrees of "
            "freedom. Label more rows."
        )


def require_fit(plan: Plan, working: Working, formula: str, place: str) -> None:
    """Refuse a regression with no constant, or with no residual degrees of freedom."""
    if not working.intercept and plan.constant_column(working) is None:
        raise DataError(
            f"The formula {formula!r} has no constant among its columns, and the estimator needs "
            "one. Remove the '- 1' or '0 +'."
        )
    columns, size = working.target.columns, len(working.target.responses)
    if working.fit.regressors.rank >= size:
        ((widest, count),) = Counter(plan.stack.terms[i] for i in columns).most_common(1)
        share = f" ({count:,} from {widest!r})" if count > 1 else ""
        raise DataError(
            f"There are no residual degrees of freedom: {counted(size, 'labeled row')}{place} "
            f"for {len(columns) + 1:,} design columns{share}. Use fewer terms, label more rows, "
            "or pass a penalised learner=."
        )


def require_clusters(plans: list[Plan], clusters: Coded, options: Options) -> None:
    """Refuse a group or an arm whose labeled rows are all of one cluster."""
    for plan in plans:
        for working in plan.regressions:
            if np.ptp(clusters.codes[plan.members][working.target.rows]) == 0:
                raise DataError(
                    f"The labeled rows{options.place(plan.key, working.arm)} lie in a single "
                    "cluster, from which no variance can be estimated. Label rows in more clusters."
                )
