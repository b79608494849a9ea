"""Warnings about rows and groups that were dropped, filled in or counted twice."""

from __future__ import annotations

from collections import Counter, defaultdict
from collections.abc import Iterator

from scipy import special

from ssinference.errors import counted, listing
from ssinference.estimators.fit import Fit
from ssinference.formula.terms import columns_of

_GAPS_PVALUE = 1e-3
_NEARLY_ALL = 0.9


def _role(fit: Fit) -> str:
    return "population" if fit.options.ideal else "unlabeled"


def dropped_rows(fit: Fit) -> Iterator[str]:
    """Report rows dropped for a gap or a weight of zero."""
    if incomplete := _rows_that_are(fit, "incomplete"):
        tally = fit.labeled.tally + fit.dropped_rows.tally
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
        f"{_role(fit)} row": fit.dropped_rows.tally[event,],
    }
    return " and ".join(counted(count, noun) for noun, count in counts.items() if count)


def _advice_on_gaps(fit: Fit, columns: list[str]) -> str:
    for name in columns:
        if bias := _bias_from_gaps(fit, "gaps", name):
            return f" {bias}"
    specification = fit.specification
    schema = fit.labeled.schema
    # Filling a column that defines the estimand would change what is estimated.
    fixed = {*schema.keys, *columns_of(specification.regressors), *specification.everywhere}
    if schema.missing == "drop" and set(columns) <= set(schema.types) - fixed:
        return ' missing="indicator" would keep them.'
    may_be_gold = specification.regressors and not specification.proxies
    if may_be_gold and fit.labeled.tally["incomplete",]:
        return " If a machine has predicted that column, name the prediction in predicted=."
    return ""


def _bias_from_gaps(fit: Fit, event: str, name: str) -> str:
    """Say so if a column has gaps far more often on the other rows than on the labeled ones.

    Dropping those rows and filling them fail alike, since no label shows what they are like.
    """
    others = fit.dropped_rows.tally
    other_rows = (
        fit.other_rows + fit.dropped_rows.rows + others["incomplete",] + others["weightless",]
    )
    share = others[event, name] / max(other_rows, 1)
    labeled_share = fit.labeled.tally[event, name] / len(fit.labeled.positions)
    if name not in fit.labeled.schema.types or share < max(2 * labeled_share, 0.01):
        return ""
    options = fit.options
    if labeled_share and (options.weighted or options.label_strata or options.by):
        return ""  # rows that were labeled at different rates need not be like the others
    units = fit.design.unit_count if fit.design.cluster_dimensions else len(fit.labeled.positions)
    if special.bdtr(round(labeled_share * units), units, min(share, 1)) >= _GAPS_PVALUE:
        return ""
    return (
        f"Gaps in {name!r} are on {share:.0%} of the {_role(fit)} rows and {labeled_share:.0%} of "
        "the labeled ones, so the estimate is biased unless they fell at random. If a rule chose "
        'the rows that have it, blank the labeled rows by the same rule, with missing="indicator". '
        "Otherwise leave the column out."
    )


def unmatched_gaps(fit: Fit) -> Iterator[str]:
    """Report filled gaps of which the labeled rows have none, or far too few."""
    for (event, *names), count in fit.dropped_rows.tally.items():
        if event != "filled":
            continue
        (name,) = names
        bias = _bias_from_gaps(fit, event, name)
        if name not in fit.labeled.schema.flagged:
            advice = bias or "Label some of them if they may differ."
            yield (
                f"Column {name!r} is missing in {counted(count, _role(fit) + ' row')} but in "
                f"no labeled row, so those rows take its typical labeled value. {advice}"
            )
        elif bias:
            yield f"The labeled rows have too few gaps to stand for the others. {bias}"


def partly_labeled(fit: Fit) -> Iterator[str]:
    """Report rows that have a part of a label, and count as having none."""
    labeled = fit.labeled
    if not labeled.parts:
        return
    cheap = _cheap_columns(fit)
    parts = {has: rows for has, rows in labeled.parts.items() if not cheap.issuperset(has)}
    count = max(labeled.partial, sum(parts.values()))
    if not count:
        return
    columns = labeled.labels.columns
    lacking = [name for name in columns if any(name not in has for has in parts or labeled.parts)]
    kind = "responses"
    advice = "Fit each response alone to use all of its labels"
    if len(fit.specification.responses) == 1 or not labeled.partial:
        kind = "gold-standard columns"
        advice = "Complete those rows to use their labels"
    if not labeled.partial:
        advice += ", or write a response that does without, as with .fillna() or np.nanmean()"
    yield (
        f"Only some of the {kind} {listing(columns)} are present in {counted(count, 'row')}, "
        f"which count as unlabeled. They lack {listing(lacking)}, and unless that is by chance "
        f"the estimate is biased. {advice}."
    )


def _cheap_columns(fit: Fit) -> set[str]:
    """Name the columns of a response that are no labels, such as a in I(a == truth).

    Nearly every row has those. That shows only if the labeled table holds all the rows.
    """
    labeled = fit.labeled
    if labeled.labels.with_gaps:  # its rows were chosen by all of its columns
        return set()
    own_rows = labeled.other_rows + fit.options.ideal * len(labeled.positions)
    if fit.dropped_rows.keys is None and not 0 < fit.other_rows <= own_rows:
        return set()
    filled = Counter[str]()
    for names, rows in labeled.parts.items():
        filled.update(dict.fromkeys(names, rows))
    return {name for name in filled if filled[name] >= _NEARLY_ALL * labeled.other_rows}


def repeated_labels(fit: Fit) -> Iterator[str]:
    """Report labeled rows that the unlabeled table holds as well."""
    if fit.dropped_rows.repeated and not fit.options.ideal:
        yield (
            f"The unlabeled table seems to include about {fit.dropped_rows.repeated:,} of the "
            f"{len(fit.labeled.positions):,} labeled rows. They count twice, which makes the "
            "interval too short. Take them out of it, or pass key= with a column that identifies "
            "each row in both tables."
        )


def groups_left_out(fit: Fit) -> Iterator[str]:
    """Name the groups that get no estimate."""
    by_reason = defaultdict(list)
    for key, reason in fit.dropped_rows.groups.items():
        by_reason[reason[0].lower() + reason[1:]].append(fit.options.group_name(key))
    if by_reason:
        named = "; ".join(f"{' and '.join(names)} ({why})" for why, names in by_reason.items())
        count = len(fit.dropped_rows.groups)
        rows = fit.dropped_rows.rows
        holding = f", with {counted(rows, 'complete row')}" if rows else ""
        yield (
            f"Left out {counted(count, 'group')}{holding}: {named}. Label more of their rows to "
            "get estimates for them."
        )


# Warnings about labeled rows that have come back from their labelers.


def blank_labels(fit: Fit) -> Iterator[str]:
    """Report rows that were chosen and left blank."""
    labeled = fit.labeled
    keys = fit.dropped_rows.keys
    blank = labeled.other_rows - labeled.partial
    if keys is not None and blank:
        filled_rows = set(labeled.positions.tolist())
        blank_keys = listing(key for row, key in enumerate(keys.shown) if row not in filled_rows)
        yield (
            f"The labeled table has {counted(blank, 'row')} chosen and left blank, taken as "
            f"unlabeled (by {keys.name}: {blank_keys}). If rows were skipped for being hard, "
            "the estimate is biased: label them too."
        )


def changed_cells(fit: Fit) -> Iterator[str]:
    """Report cells that differ from those of the matched rows."""
    for difference in fit.dropped_rows.differences:
        yield (
            f"In the labeled table, {difference}. The unlabeled table's values were used, so make "
            "corrections there. If you made none, check that each key is still beside its own row."
        )


def duplicate_labels(fit: Fit) -> Iterator[str]:
    """Report labeled rows that are in their table more than once."""
    if fit.dropped_rows.duplicates:
        yield (
            f"Of the {len(fit.labeled.positions):,} labeled rows, {fit.dropped_rows.duplicates:,} "
            "are exact copies of others, which is more than chance explains. A row that counts "
            "twice makes the interval too short. Remove the copies, as with drop_duplicates(); or, "
            "if they are repeated measurements, name their clusters."
        )


def unused_probabilities(fit: Fit) -> Iterator[str]:
    """Report rows chosen with unequal probabilities and fitted as if those were equal."""
    if fit.dropped_rows.unused_probabilities:
        yield (
            "The labeled table has unequal probabilities in its column 'label_prob', and they were "
            'not used, so the estimate may be biased. Pass label_prob="label_prob".'
        )


def lost_probabilities(fit: Fit) -> Iterator[str]:
    """Report rows from `choose_labels` whose column of probabilities is gone."""
    if fit.dropped_rows.lost_probabilities:
        yield (
            "The labeled table has row numbers but no column 'label_prob', so its rows count "
            "equally. If they were chosen with a score or by group, the estimate is biased: choose "
            "them again with the same seed to get that column back."
        )
