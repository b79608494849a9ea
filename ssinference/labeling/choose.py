"""`choose_labels`: the rows to label, by priority sampling (Duffield, Lund and Thorup, 2007).

A row's share is 0.5 + 0.5 score / mean(score), and its key is a uniform over its share. The n
smallest keys are chosen, and with c the next key a row's probability is min(1, c share).

With `groups`, units are drawn so, and then a simple random sample of each one's rows.
"""

from __future__ import annotations

from collections import Counter, defaultdict
from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass, field
from fractions import Fraction
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from ssinference.arrays import Array
from ssinference.errors import DataError, counted, listing, warn, whole_number
from ssinference.formula.factors import learn_number
from ssinference.formula.parser import Parser, caller_scope
from ssinference.formula.terms import Expression
from ssinference.io.base import Block, Source, stacked
from ssinference.io.columns import ColumnType, encode, has_value, learn_type
from ssinference.io.readers.base import ROW_NUMBER
from ssinference.io.rows import Rows, Schema, require_columns
from ssinference.io.sources import as_source
from ssinference.io.streams import spooled
from ssinference.labeling.columns import (
    LABEL_PROB,
    RowNumbering,
    part_sizes,
    require_no_probabilities,
    take_rows,
)

_Group = tuple[Any, ...]  # a row's values of the columns in `by` and `groups`, with None for a gap
# Data simulated from default_rng(seed) must not meet their own random numbers here.
_STREAM = (0x1ABE15,)
_DIGITS = 32  # of a score that go into the mean, in binary; int64 then sums 2**31 rows exactly
_POWERS = 4096  # more than there are exponents of a float


def choose_labels(
    table: Any,
    n: int,
    *,
    score: str | None = None,
    by: str | Sequence[str] | None = None,
    groups: str | Sequence[str] | None = None,
    per_group: int | None = None,
    seed: int = 0,
    columns: str | Sequence[str] | None = None,
    chunk_size: int | None = None,
    progress: bool | None = None,
    eval_env: Any = 0,
) -> pd.DataFrame:
    """Choose the rows to label, at random and with known probabilities.

    Parameters
    ----------
    table : table, path or iterable of tables
        Every row that could be labeled, in any form that a model takes. It is read twice, a chunk
        at a time, and an iterator is kept in a temporary file meanwhile.
    n : int
        The number of rows to choose. A larger one, with the same table and options, begins with
        the same rows and gives them new probabilities.
    score : str, optional
        A column or an expression for the likely size of the error in a row's prediction, such as
        ``"np.sqrt(p * (1 - p))"``. Half of the labels follow it, and half are spread evenly.
        Without it, probabilities are equal.
    by : str or list of str, optional
        Columns whose groups get equal numbers of labels. A group with too few rows is taken
        whole, and the others share what it leaves.
    groups : str or list of str, optional
        Columns whose combinations are units, such as a firm's documents of one year. Units are
        then drawn first, by their mean score if there is one, and rows at random within them. As
        many are drawn as give `n` rows on average. Cluster the fit by these units, or coarser ones.
    per_group : int, optional
        The rows to take from each chosen unit, or all that it has if those are fewer. By default
        units are taken whole.
    seed : int
        Decides the choice, together with the order of the rows.
    columns : list of str, optional
        The columns to return; by default all.
    chunk_size : int, optional
        The most rows read at a time. It does not change the choice.
    progress : bool, optional
        Force or hide the progress bar.
    eval_env : int or patsy.EvalEnvironment
        Where the names in `score` that are not columns are looked up, as in a formula.

    Returns
    -------
    pandas.DataFrame
        The rows in the order drawn, with each one's probability of being chosen in ``label_prob``.
        A frame keeps its index. Other tables are indexed by ``row_number``, counted from 0.

    Raises
    ------
    DataError
        If a score is missing or negative, or all are zero, or if `n` is above the number of rows
        or below the number of groups.

    Notes
    -----
    This is the priority sampling of Duffield, Lund and Thorup (2007). With a score, ``label_prob``
    is a row's probability given the other rows' random numbers, and its inverse is an unbiased
    weight.

    Examples
    --------
    >>> from ssinference import choose_labels, datasets
    >>> posts = datasets.judged_posts(seed=0)
    >>> chosen = choose_labels(posts, 300, score="judge_prob * (1 - judge_prob)")
    >>> chosen[["judge_prob", "label_prob"]].head(3).round(3)
           judge_prob  label_prob
    13549       0.194       0.022
    8582        0.895       0.016
    3352        0.069       0.014
    """
    source = as_source(table, "unlabeled")
    choice = Choice.read(source, n, score, by, groups, per_group, seed, caller_scope(eval_env))
    names = list(source.columns) if columns is None else column_names(columns, "columns", source)
    if not isinstance(table, pd.DataFrame | pd.Series):
        return choice.draw(source, names, chunk_size=chunk_size, progress=progress)

    # Rows are taken from the user's own frame, so that they keep its index and its types.
    require_no_probabilities(names, source)
    drawn = choice.draw(source, [], chunk_size=chunk_size, progress=progress)
    chosen = pd.DataFrame(table).take(drawn.index)
    if columns is not None:
        positions = [source.columns.index(name) for name in names]
        chosen = chosen.take(positions, axis=1)
    return chosen.assign(**{LABEL_PROB: drawn[LABEL_PROB].to_numpy()})


# The drawing of rows to label, in two passes: one for the groups' sums, and one to draw.


def column_names(given: Any, option: str, source: Source) -> list[str]:
    """Return the one or several columns that an option names."""
    names = list(given) if isinstance(given, list | tuple | pd.Index) else [given]
    if not all(isinstance(name, str) for name in names):
        raise DataError(f"{option}= takes the name of a column, or a list of names.")
    require_columns(names, source.columns, source.name)
    return list(dict.fromkeys(names))


@dataclass
class _ScoreTotals:
    """What the first pass finds: the rows in each part and group, and the groups' scores."""

    part_sizes: Counter[str]
    group_sizes: Counter[_Group]
    score_sums: Counter[_Group] = field(default_factory=Counter)
    scores_vary: bool = False
    first_score: float = 1.0


@dataclass(frozen=True)
class _Candidates:
    """The rows with the smallest keys so far, in order of group and then of key."""

    cells: pd.DataFrame
    draws: pd.DataFrame  # each row's number, group, key and share


@dataclass(frozen=True)
class Choice:
    """What is to be chosen, checked against the table's columns."""

    n: int
    score: Expression | None
    by: list[str]
    units: list[str]
    per_group: int | None
    seed: int

    @classmethod
    def read(
        cls,
        source: Source,
        n: int,
        score: Any,
        by: Any,
        groups: Any,
        per_group: Any,
        seed: int,
        scope: Mapping[str, Any],
    ) -> Choice:
        """Check the arguments of `choose_labels`."""
        if score is not None:
            score = Parser(source.columns, source.name, scope).column_or_expression(score)
            require_fixed(score)
        by = [] if by is None else column_names(by, "by", source)
        units = [] if groups is None else column_names(groups, "groups", source)
        if per_group is not None:
            per_group = whole_number("per_group", per_group, 1)
            if not units:
                raise DataError("per_group= needs groups=, the columns that name each row's unit.")
        n = whole_number("n", n, 1)
        return cls(n, score, by, units, per_group, whole_number("seed", seed, 0))

    @property
    def keys(self) -> list[str]:
        """The columns within whose groups rows are drawn."""
        return list(dict.fromkeys([*self.by, *self.units]))

    @property
    def columns(self) -> list[str]:
        """The columns that decide the choice."""
        scored = self.score.columns if self.score else ()
        return list(dict.fromkeys([*scored, *self.keys]))

    def draw(self, source: Source, columns: list[str], **reading: Any) -> pd.DataFrame:
        """Return these columns of the chosen rows, and their probabilities, by row number."""
        require_no_probabilities(columns, source)
        reading["threads"] = self.score is None or not self.score.foreign
        # A pass must read some column, if only to count the rows.
        needed = list(dict.fromkeys([*self.columns, *columns])) or source.columns[:1]
        first_columns = self.columns or needed[:1]
        rereadable = spooled(source)
        if rereadable is not source:  # a spool keeps only the columns of its first pass
            first_columns = needed

        totals = rereadable.reduce(first_columns, self._totals_of, self._add_totals, **reading)
        allocation = self._allocate(totals, rereadable.name)
        find_candidates = partial(allocation.candidates, columns)
        candidates = rereadable.reduce(needed, find_candidates, allocation.merge, **reading)
        assert candidates is not None

        chosen = allocation.chosen(candidates)
        chosen.columns = pd.Index(chosen.columns.tolist())
        return chosen.rename_axis(None if ROW_NUMBER in rereadable.columns else ROW_NUMBER)

    def groups_of(self, block: Block) -> tuple[Array, list[_Group]]:
        """Return a code for each row, and the group of each code."""
        codes = np.zeros(len(block.frame), dtype=np.int64)
        groups: list[_Group] = [()]
        for name in self.keys:
            level_codes, levels = _levels_of(block.frame[name])
            codes, combinations = pd.factorize(codes * len(levels) + level_codes)
            pairs = [divmod(combination, len(levels)) for combination in combinations]
            groups = [(*groups[group], levels[level]) for group, level in pairs]
        return codes, groups

    def _totals_of(self, block: Block) -> _ScoreTotals:
        codes, groups = self.groups_of(block)
        self._require_few_groups(groups)
        sizes = dict(zip(groups, np.bincount(codes).tolist(), strict=True))
        totals = _ScoreTotals(part_sizes(block), Counter(sizes))
        if self.score is not None:
            scores = scores_of(self.score, block)
            sums = exact_sums(scores, codes)
            totals.score_sums = Counter({groups[code]: sums[code] for code in sums})
            totals.scores_vary = bool(np.ptp(scores))
            totals.first_score = scores[0]
        return totals

    def _add_totals(self, totals: _ScoreTotals, more: _ScoreTotals) -> _ScoreTotals:
        totals.part_sizes.update(more.part_sizes)
        totals.group_sizes.update(more.group_sizes)
        totals.score_sums.update(more.score_sums)
        if more.scores_vary or more.first_score != totals.first_score:
            totals.scores_vary = True
        self._require_few_groups(totals.group_sizes)
        return totals

    def _require_few_groups(self, groups: Collection[_Group]) -> None:
        if len({group[: len(self.by)] for group in groups}) > self.n:
            raise DataError(
                f"There are more groups by {listing(self.by)} than the {counted(self.n, 'label')} "
                "asked for, so some rows could never be drawn. Use wider groups or a larger n."
            )

    def _allocate(self, totals: _ScoreTotals | None, table: str) -> _Allocation:
        rows = totals.part_sizes.total() if totals else 0
        if totals is None or self.n > rows:
            raise DataError(f"Cannot choose {counted(self.n, 'row')}: {table} has {rows:,}.")
        if self.score is not None and not any(totals.score_sums.values()):
            raise DataError(
                f"The score {self.score.code!r} is zero on every row of {table}. Correct it, or "
                "leave it out for equal probabilities."
            )
        gaps = sum(size for group, size in totals.group_sizes.items() if None in group)
        if gaps:
            warn(
                f"A value of {listing(self.keys)} is missing in {counted(gaps, 'row')}. A gap "
                "counts as a group of its own, so that those rows too can be chosen."
            )
        # Odd labels go to the largest groups, and ties stay in their order in the table.
        groups = [group for group, _ in totals.group_sizes.most_common()]
        sizes = np.array([totals.group_sizes[group] for group in groups])
        mean_scores = np.zeros(len(groups))
        if totals.scores_vary:
            for code, group in enumerate(groups):
                mean_scores[code] = totals.score_sums[group] / totals.group_sizes[group]
        numbering = RowNumbering.of(totals.part_sizes)
        codes = {group: code for code, group in enumerate(groups)}
        if not self.units:
            return _Allocation(self, numbering, codes, sizes, allocate(sizes, self.n), mean_scores)
        takes = np.minimum(sizes, min(self.per_group or rows, rows))
        units = self._draw_units(groups, takes, mean_scores, rows)
        counts = takes * (units.probabilities > 0)
        # Rows are drawn with equal probabilities, as priority weights are noisy for a handful.
        return _Allocation(self, numbering, codes, sizes, counts, 0 * mean_scores, units)

    def _draw_units(
        self, units: list[_Group], takes: Array, scores: Array, rows: int
    ) -> _DrawnUnits:
        """Draw in each group of `by`, given each unit's rows to take and its mean score."""
        of_units = np.fromiter((unit[: len(self.by)] for unit in units), object, len(units))
        strata = pd.factorize(of_units)[0]
        sizes = np.bincount(strata)
        available = np.bincount(strata, takes).astype(np.int64)
        if self.n > available.sum():
            raise DataError(
                f"Cannot choose {counted(self.n, 'row')}: with per_group={self.per_group}, the "
                f"{counted(len(units), 'unit')} of {listing(self.units)} give {available.sum():,}."
            )
        counts = allocate(available, self.n) * sizes // available
        if not counts.all():
            each = f" in each group by {listing(self.by)}" if self.by else ""
            raise DataError(
                f"n={self.n} is too few rows for one unit of {listing(self.units)}{each}. Use a "
                "larger n, or take fewer of a unit's rows with per_group=."
            )
        means = np.bincount(strata, scores) / sizes
        shares = priority_shares(scores, means[strata])
        keys = uniforms(self.seed, rows, len(units)) / shares  # those that follow the rows' own
        kept = smallest(keys, strata, counts + 1)
        probabilities = np.zeros(len(units))
        probabilities[kept] = inclusion_probabilities(
            keys[kept], strata[kept], shares[kept], counts, sizes, means
        )
        # A unit comes in once its group has that many labels.
        own = strata[kept]
        labels = np.ceil((ranks_in_groups(own) + 1) * available[own] / sizes[own])
        turns = np.zeros(len(units))
        turns[kept] = labels * len(sizes) + own
        return _DrawnUnits(probabilities, turns)


class _DrawnUnits(NamedTuple):
    """Each unit's inclusion probability, or 0 if it was not drawn, and its rank in the draw."""

    probabilities: Array
    turns: Array


def _levels_of(column: pd.Series) -> tuple[Array, list[Any]]:
    """Return a code for each row, and the level of each code. The first level, None, is a gap."""
    try:
        coded = encode(column)
        present = has_value(column)
    except TypeError:
        raise DataError(f"Column {column.name!r} holds nested values, not groups.") from None
    codes = np.where(present, coded.codes.astype(np.int64) + 1, 0)
    return codes, [None, *coded.values]


@dataclass(frozen=True)
class _Allocation:
    """A choice with its labels shared out among the groups. The arrays are (groups,)."""

    choice: Choice
    numbering: RowNumbering
    codes: dict[_Group, int]
    sizes: Array  # of rows
    counts: Array  # of labels
    mean_scores: Array  # 0 stands for equal probabilities
    units: _DrawnUnits | None = None  # if the groups were drawn too

    def candidates(self, columns: list[str], block: Block) -> _Candidates:
        block_codes, block_groups = self.choice.groups_of(block)
        if not all(group in self.codes for group in block_groups):
            raise DataError(f"The groups in {block.where} changed between two readings of it.")
        groups = np.array([self.codes[group] for group in block_groups])[block_codes]
        numbers = self.numbering.numbers(block)
        shares = np.ones(len(numbers))
        if self.choice.score is not None:
            scores = scores_of(self.choice.score, block)
            shares = priority_shares(scores, self.mean_scores[groups])
        keys = uniforms(self.choice.seed, int(numbers[0]), len(numbers)) / shares
        kept = self._smallest(keys, groups)
        draws = {"number": numbers, "group": groups, "key": keys, "share": shares}
        return _Candidates(
            take_rows(block.frame, kept)[columns],
            pd.DataFrame({name: values[kept] for name, values in draws.items()}),
        )

    def merge(self, first: _Candidates, second: _Candidates) -> _Candidates:
        cells = stacked([first.cells, second.cells], list(first.cells.columns))
        draws = pd.concat([first.draws, second.draws], ignore_index=True)
        kept = self._smallest(draws["key"].to_numpy(), draws["group"].to_numpy())
        return _Candidates(cells.take(kept), draws.take(kept))

    def _smallest(self, keys: Array, groups: Array) -> Array:
        # One more than a group's count is kept, as its key sets the probabilities.
        return smallest(keys, groups, self.counts + (self.counts > 0))

    def chosen(self, candidates: _Candidates) -> pd.DataFrame:
        """Give the rows their probabilities, in the order in which a growing n adds them."""
        keys = candidates.draws["key"].to_numpy()
        groups = candidates.draws["group"].to_numpy()
        shares = candidates.draws["share"].to_numpy()
        numbers = candidates.draws["number"].to_numpy()

        probabilities = inclusion_probabilities(
            keys, groups, shares, self.counts, self.sizes, self.mean_scores
        )
        ranks = ranks_in_groups(groups)
        order = np.lexsort((groups, ranks))
        if self.units is not None:
            probabilities *= self.units.probabilities[groups]
            order = np.lexsort((ranks, self.units.turns[groups]))
        order = order[probabilities[order] > 0]
        cells = candidates.cells.take(order).set_axis(numbers[order])
        return cells.assign(**{LABEL_PROB: probabilities[order]})


# The score of each row, which says how wrong its prediction may be.


def require_fixed(score: Expression) -> None:
    """Refuse a score that would learn from whichever rows are read together."""
    if score.learns_scale or score.learns_knots:
        raise DataError(
            f"The score {score.code!r} would learn a centre, a scale or knots from the rows. Use "
            "fixed numbers, as in abs(x - 50); the scale of a score does not matter."
        )


def scores_of(score: Expression, block: Block) -> Array:
    """Return a block's scores, refusing any that is missing, negative or infinite."""
    types = {name: _column_type(name, score, block) for name in score.columns}
    rows = Schema(types).convert(block.frame, block.where, block.start)
    scores = learn_number(score, types, rows, "score").evaluate(rows)[0]
    valid = (scores >= 0) & (scores < np.inf)
    if not valid.all():
        row = int(valid.argmin())
        raise DataError(
            f"The score {score.code!r} is {_fault(scores[row])} in {_place(block, row)}. Every "
            "row needs a finite score of 0 or more: the likely size of its prediction's error."
        )
    return np.asarray(scores)


def _column_type(name: str, score: Expression, block: Block) -> ColumnType:
    """Return the type of a column that the score reads, refusing gaps that it cannot fill."""
    column = block.frame[name]
    present = has_value(column)
    column_type = ColumnType(name, "number")
    if present.any():
        column_type = learn_type(name, column, score.typed)
    # Code such as x.fillna(1) sees to gaps itself, but a comparison would hide them.
    may_fill_gaps = column_type.kind == "number" and not score.row_wise
    if not present.all() and not may_fill_gaps:
        raise DataError(
            f"Column {name!r} is missing in {_place(block, int(present.argmin()))}, and every row "
            "needs a score. Fill the gaps, as the score x.fillna(1) would."
        )
    return column_type


def _fault(value: float) -> str:
    if np.isnan(value):
        return "missing"
    return "negative" if value < 0 else "infinite"


def _place(block: Block, row: int) -> str:
    return Rows(len(block.frame), block.where, block.start, {}).place(row)


def uniforms(seed: int, first: int, count: int) -> Array:
    """Return the (count,) uniforms of consecutive rows, which depend only on the rows' numbers."""
    generator = np.random.PCG64(np.random.SeedSequence(seed, spawn_key=_STREAM))
    generator.advance(first)
    top_52_bits = generator.random_raw(count) >> np.uint64(12)
    return np.asarray((top_52_bits + 0.5) * 2.0**-52)


def exact_sums(scores: Array, groups: Array) -> dict[int, Fraction]:
    """Sum scores by group as fractions, since a sum of floats would depend on the chunks.

    Both arrays are (rows,). A score is m 2^e, and the whole numbers m 2^32 are summed for each
    pair of a group and an exponent e.
    """
    mantissas, exponents = np.frexp(scores)
    whole_mantissas = np.rint(np.ldexp(mantissas, _DIGITS)).astype(np.int64)
    pairs = groups.astype(np.int64) * _POWERS + exponents + _POWERS // 2
    totals = pd.Series(whole_mantissas).groupby(pairs, sort=False).sum()
    sums: dict[int, Fraction] = defaultdict(Fraction)
    for pair, total in totals.items():
        group, shifted_exponent = divmod(int(pair), _POWERS)
        exponent = shifted_exponent - _POWERS // 2
        sums[group] += int(total) * Fraction(2) ** (exponent - _DIGITS)
    return sums


def priority_shares(scores: Array, means: Array) -> Array:
    """Return 0.5 + 0.5 score / mean, or 1 where the mean is 0. All three are (rows,).

    The even half bounds the harm that a bad score can do.
    """
    relative_scores = np.divide(scores, means, out=np.ones(len(scores)), where=means > 0)
    return np.asarray(0.5 + 0.5 * relative_scores)


def inclusion_probabilities(
    keys: Array, groups: Array, shares: Array, counts: Array, sizes: Array, mean_scores: Array
) -> Array:
    """Return the probabilities of the rows that `smallest` kept, and 0 for each group's spare one.

    The first three arrays are (rows,), and the others (groups,).
    """
    is_spare = ranks_in_groups(groups) == counts[groups]
    thresholds = np.full(len(counts), np.inf)  # stays so for a group that is taken whole
    thresholds[groups[is_spare]] = keys[is_spare]
    thresholds = np.where(mean_scores > 0, thresholds, counts / sizes)
    return np.where(is_spare, 0, np.minimum(thresholds[groups] * shares, 1))


def allocate(sizes: Array, n: int) -> Array:
    """Deal n labels out to the groups in turn, passing over those that have no rows left.

    `sizes` and the result are (groups,).
    """
    counts = np.zeros_like(sizes)
    while counts.sum() < n:
        remaining = n - counts.sum()
        unfilled = np.flatnonzero(counts < sizes)[:remaining]
        portion = remaining // len(unfilled)
        counts[unfilled] = np.minimum(counts[unfilled] + portion, sizes[unfilled])
    return counts


def ranks_in_groups(sorted_groups: Array) -> Array:
    """Count rows from 0 within their groups, given the (rows,) codes of the groups in order."""
    group_starts = np.searchsorted(sorted_groups, sorted_groups)
    return np.arange(len(sorted_groups)) - group_starts


def smallest(keys: Array, groups: Array, counts: Array) -> Array:
    """Return the rows that have each group's smallest keys, in order of group and then of key.

    `keys` and `groups` are (rows,), and `counts` is (groups,).
    """
    rows = np.arange(len(keys))
    if len(counts) == 1 and counts[0] < len(keys):  # spares the sort of a whole block
        cutoff = np.partition(keys, counts[0])[counts[0]]
        rows = np.flatnonzero(keys <= cutoff)
    rows = rows[np.lexsort((keys[rows], groups[rows]))]
    sorted_groups = groups[rows]
    return rows[ranks_in_groups(sorted_groups) < counts[sorted_groups]]
