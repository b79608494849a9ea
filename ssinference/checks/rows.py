"""Warnings about rows and groups that were dropped, filled in or counted twice."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Iterator

from ssinference.engine.fit import Fit
from ssinference.errors import counted, listing
from ssinference.formula.parser import columns_of


def _role(fit: Fit) -> str:
    return "population" if fit.options.ideal else "unlabeled"


def dropped_rows(fit: Fit) -> Iterator[str]:
    """Report rows dropped for a gap or a weight of zero."""
    if incomplete := _rows_that_are(fit, "incomplete"):
        tally = fit.labeled.tally + fit.omissions.tally
        columns = [event[1] for event in tally if event[0] == "gaps"]
        yield (
            f"Dropped {incomplete} with gaps in {listing(columns)}, so the estimate is "
            f"for complete rows only.{_advice_on_gaps(fit, columns)}"
        )
    if weightless := _rows_that_are(fit, "weightless"):
        yield f"Dropped {weightless} with a weight of zero."


def _rows_that_are(fit: Fit, event: str) -> str:
    """Count the labeled and the other rows to which something happened, or return nothing."""
    counts = {
        "labeled row": fit.labeled.tally[event,],
        f"{_role(fit)} row": fit.omissions.tally[event,],
    }
    return " and ".join(counted(count, noun) for noun, count in counts.items() if count)


def _advice_on_gaps(fit: Fit, columns: list[str]) -> str:
    specification = fit.specification
    schema = fit.labeled.schema
    # Filling a column that defines the estimand would change what is estimated.
    fixed = {*schema.keys, *columns_of(specification.regressors), *specification.everywhere}
    if schema.missing == "drop" and set(columns) <= set(schema.types) - fixed:
        return ' missing="indicator" would keep them.'
    may_be_costly = specification.regressors and not specification.stand_ins
    if may_be_costly and fit.labeled.tally["incomplete",]:
        return " If a machine has guessed that column, name the guess in predicted=."
    return ""


def unmatched_gaps(fit: Fit) -> Iterator[str]:
    """Report filled gaps in a column that is complete on the labeled rows."""
    for event, count in fit.omissions.tally.items():
        if event[0] == "filled" and event[1] not in fit.labeled.schema.flagged:
            yield (
                f"Column {event[1]!r} is missing in {counted(count, _role(fit) + ' row')} but in "
                "no labeled row, so those rows take its typical labeled value. Label some of them "
                "if they may differ."
            )


def partly_labeled(fit: Fit) -> Iterator[str]:
    """Report rows that have only some of the costly columns."""
    if not fit.labeled.partial:
        return
    kind = "responses"
    advice = "Fit each response alone to use all of its labels"
    if len(fit.specification.responses) == 1:
        kind = "costly columns"
        advice = "Complete those rows to use their labels"
    yield (
        f"Only some of the {kind} {listing(fit.labeled.labels.columns)} are present in "
        f"{counted(fit.labeled.partial, 'row')}, which count as unlabeled. {advice}."
    )


def repeated_labels(fit: Fit) -> Iterator[str]:
    """Report labeled rows that the unlabeled table holds as well."""
    if fit.omissions.repeated and not fit.options.ideal:
        yield (
            f"The unlabeled table seems to include about {fit.omissions.repeated:,} of the "
            f"{len(fit.labeled.positions):,} labeled rows. They count twice, which makes the "
            "interval too short. Take them out of it, or pass key= with a column that identifies "
            "each row in both tables."
        )


def groups_left_out(fit: Fit) -> Iterator[str]:
    """Name the groups that get no estimate."""
    by_reason = defaultdict(list)
    for key, reason in fit.omissions.groups.items():
        by_reason[reason[0].lower() + reason[1:]].append(fit.options.group_name(key))
    if by_reason:
        named = "; ".join(f"{' and '.join(names)} ({why})" for why, names in by_reason.items())
        count = len(fit.omissions.groups)
        rows = fit.omissions.rows
        holding = f", with {counted(rows, 'complete row')}" if rows else ""
        yield (
            f"Left out {counted(count, 'group')}{holding}: {named}. Label more of their rows to "
            "get estimates for them."
        )
