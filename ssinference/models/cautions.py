"""What the data made us do, in words, for warnings and for the summary's notes."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np

from ssinference.design.working import Plan, Working
from ssinference.errors import counted, listing
from ssinference.estimation.core import Solved, truncated
from ssinference.estimation.least_squares import EXACT_FIT
from ssinference.estimation.sample import Sample
from ssinference.models.options import Options
from ssinference.tables.rows import Schema, Tally


def lost_rows(labeled: Tally, others: Tally, role: str, schema: Schema) -> Iterator[str]:
    """Report dropped rows, and gaps that no labeled row shares."""

    def among(event: str) -> str:
        counts = ((labeled[event,], "labeled row"), (others[event,], f"{role} row"))
        return " and ".join(counted(count, noun) for count, noun in counts if count)

    if among("incomplete"):
        columns = [event[1] for event in labeled + others if event[0] == "gaps"]
        fillable = schema.missing == "drop" and set(columns) <= set(schema.types) - set(schema.keys)
        yield (
            f"Dropped {among('incomplete')} with gaps in {listing(columns)}, so the estimate is "
            "for complete rows only." + ' missing="indicator" would keep them.' * fillable
        )
    if among("weightless"):
        yield f"Dropped {among('weightless')} with a weight of zero."
    for event, count in others.items():
        if event[0] == "filled" and event[1] not in schema.flagged:
            yield (
                f"Column {event[1]!r} is missing in {counted(count, role + ' row')} but in no "
                "labeled row, so those rows take its typical labeled value. Label some of them if "
                "they may differ."
            )


def unseen_levels(plan: Plan, events: Tally, size: float, options: Options) -> Iterator[str]:
    """Report levels that a regression's labeled rows never showed it."""
    found: dict[tuple[str, Any], dict[Any, int]] = defaultdict(dict)
    for (_, factor, level, part), count in (plan.tally + events).items():
        arm = plan.regressions[part].arm if len(plan.regressions) > 1 else None
        found[factor, arm][level] = count
    for (factor, arm), counts in found.items():
        levels = sorted((level for level in counts if level is not ...), key=lambda v: -counts[v])
        within = options.place(plan.key, arm)
        yield (
            f"{factor!r} has no labeled row{within} at the level{'s' * (len(counts) > 1)} "
            f"{listing(levels)}, which {'hold' if len(counts) > 1 else 'holds'} "
            f"{100 * sum(counts.values()) / size:.3g}% of the rows. These rows take the factor's "
            "labeled mean; label some of them, or merge rare levels."
        )


def broken_aliases(plan: Plan, working: Working, sample: Sample, place: str) -> Iterator[str]:
    """Report columns that repeat others on the labeled rows only."""
    regressors, columns = working.fit.regressors, working.target.columns
    if not len(regressors.aliased):
        return
    slopes = np.zeros((len(plan.shift), len(regressors.aliased)))
    slopes[columns] = regressors.aliases()
    loadings = np.vstack([-regressors.means @ slopes[columns], slopes])
    if sample.unlabeled.gram is None:
        departure = np.abs(loadings[0] + sample.mean @ slopes)
    else:
        departure = np.sqrt(np.abs(np.diagonal(sample.second_moment(loadings))))
    rounding = (1e-6 * regressors.spread + 10 * regressors.noise) @ np.abs(slopes[columns])
    broken = [
        plan.stack.names[i] for i in columns[regressors.aliased[departure > rounding + 1e-12]]
    ]
    if broken:
        yield (
            f"On the labeled rows{place}, {listing(broken)} is constant or repeats other columns, "
            "but not on the other rows, so the adjustment cannot allow for it. Label rows where it "
            "differs, or take it out of the formula."
        )


def no_variation(
    working: Working, responses: Sequence[str], place: str, of_means: bool
) -> Iterator[str]:
    """Report responses that are constant."""
    for name, values in zip(responses, working.target.responses.T, strict=True):
        if values.min() == values.max():
            advice = ' For a proportion, use conf_int(method="wilson").' * (
                of_means and values[0] in (0, 1)
            )
            yield (
                f"The response {name!r} is constant ({values[0]:g}) on the labeled rows{place}, "
                f"so its zero-width interval means nothing.{advice}"
            )


def exact_fits(
    working: Working, responses: Sequence[str], observed: Sequence[bool], place: str
) -> Iterator[str]:
    """Report labels that the covariates give exactly, unless they are covariates themselves."""
    values = working.target.responses.T
    for name, exact, known, column in zip(
        responses, working.rsquared > EXACT_FIT, observed, values, strict=True
    ):
        if exact and not known:
            advice = (
                'Use conf_int(method="wilson")'
                if np.isin(column, (0, 1)).all()
                else "Check that no covariate is made from the response"
            )
            yield (
                f"The covariates give {name!r} exactly on every labeled row{place}, so the "
                f"interval makes no allowance for rows on which they do not. {advice}."
            )


def truncations(plans: Sequence[Plan], groups: Sequence[Solved], options: Options) -> Iterator[str]:
    """Report estimates that `truncate` moved."""
    for plan, group in zip(plans, groups, strict=True):
        if any((truncated(solution) != solution.estimate).any() for solution in group.solutions):
            yield (
                f"The estimate{options.place(plan.key)} lay far outside the labeled responses and "
                "was truncated, so its interval means nothing. Look for outlying covariates."
            )


def implausible_label_prob(
    weights: Any, fit_weights: Any, samples: Sequence[Sample], clustered: bool
) -> Iterator[str]:
    """Report chances of a label that do not fit the number of rows."""
    total = sum(sample.total_weight for sample in samples)
    error = np.sqrt(np.sum(fit_weights * (fit_weights - weights)))
    implied = fit_weights.sum() / total
    varies = np.ptp(weights / fit_weights) > 1e-12
    if (
        varies
        and not clustered
        and abs(implied - 1) > max(5 * error / total, 0.2, 0.5 * (implied < 1))
    ):
        yield (
            f"label_prob implies {implied:.3g} times as many rows as were given. The labeled and "
            "unlabeled rows together must be the pool that labels were drawn from; if the "
            "unlabeled rows are a separate sample, pass them as population=."
        )
