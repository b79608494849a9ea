"""The drawing of rows to label, in two passes: one for the groups' sums, and one to draw."""

from __future__ import annotations

from collections import Counter
from collections.abc import Collection, Mapping
from dataclasses import dataclass, field
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from ssinference.core import Array
from ssinference.errors import DataError, counted, listing, warn, whole_number
from ssinference.formula.parser import Expression, Parser
from ssinference.labeling import priority
from ssinference.labeling.chances import LABEL_PROB, require_no_chances
from ssinference.labeling.keys.numbering import RowNumbering, part_sizes
from ssinference.labeling.reading import take_rows
from ssinference.labeling.scores import require_fixed, scores_of
from ssinference.readers.options import ROW_NUMBER
from ssinference.tables.base import stacked
from ssinference.tables.columns import encode, has_value
from ssinference.tables.rows import require_columns
from ssinference.tables.sources import Block, Source
from ssinference.tables.spool import spooled

_Group = tuple[Any, ...]  # a row's values of the columns in `by`, with None for a gap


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
    seed: int

    @classmethod
    def read(
        cls, source: Source, n: int, score: Any, by: Any, seed: int, scope: Mapping[str, Any]
    ) -> Choice:
        """Check the arguments of `choose_labels`."""
        if score is not None:
            score = Parser(source.columns, source.name, scope).column_or_expression(score)
            require_fixed(score)
        by = [] if by is None else column_names(by, "by", source)
        return cls(whole_number("n", n, 1), score, by, whole_number("seed", seed, 0))

    @property
    def columns(self) -> list[str]:
        """The columns that decide the choice."""
        scored = self.score.columns if self.score else ()
        return list(dict.fromkeys([*scored, *self.by]))

    def draw(self, source: Source, columns: list[str], **reading: Any) -> pd.DataFrame:
        """Return these columns of the chosen rows, and their chances, indexed by row number."""
        require_no_chances(columns, source)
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
        for name in self.by:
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
            sums = priority.exact_sums(scores, codes)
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
        if len(groups) > self.n:
            raise DataError(
                f"There are more groups by {listing(self.by)} than the {counted(self.n, 'label')} "
                "asked for, so some rows would have no chance. Use wider groups or a larger n."
            )

    def _allocate(self, totals: _ScoreTotals | None, table: str) -> _Allocation:
        rows = totals.part_sizes.total() if totals else 0
        if totals is None or self.n > rows:
            raise DataError(f"Cannot choose {counted(self.n, 'row')}: {table} has {rows:,}.")
        if self.score is not None and not any(totals.score_sums.values()):
            raise DataError(
                f"The score {self.score.code!r} is zero on every row of {table}. Correct it, or "
                "leave it out for equal chances."
            )
        gaps = sum(size for group, size in totals.group_sizes.items() if None in group)
        if gaps:
            warn(
                f"A value of {listing(self.by)} is missing in {counted(gaps, 'row')}. A gap counts "
                "as a group of its own, so that those rows too can be chosen."
            )
        # Odd labels go to the largest groups, and ties stay in their order in the table.
        groups = [group for group, _ in totals.group_sizes.most_common()]
        sizes = np.array([totals.group_sizes[group] for group in groups])
        mean_scores = np.zeros(len(groups))
        if totals.scores_vary:
            for code, group in enumerate(groups):
                mean_scores[code] = totals.score_sums[group] / totals.group_sizes[group]
        return _Allocation(
            choice=self,
            numbering=RowNumbering.of(totals.part_sizes),
            codes={group: code for code, group in enumerate(groups)},
            sizes=sizes,
            counts=priority.allocate(sizes, self.n),
            mean_scores=mean_scores,
        )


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
    mean_scores: Array  # 0 stands for equal chances

    def candidates(self, columns: list[str], block: Block) -> _Candidates:
        block_codes, block_groups = self.choice.groups_of(block)
        if not all(group in self.codes for group in block_groups):
            raise DataError(f"The groups in {block.where} changed between two readings of it.")
        groups = np.array([self.codes[group] for group in block_groups])[block_codes]
        numbers = self.numbering.numbers(block)
        shares = np.ones(len(numbers))
        if self.choice.score is not None:
            scores = scores_of(self.choice.score, block)
            shares = priority.shares(scores, self.mean_scores[groups])
        keys = priority.uniforms(self.choice.seed, int(numbers[0]), len(numbers)) / shares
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
        # One more than a group's count is kept, as its key sets the chances.
        return priority.smallest(keys, groups, self.counts + 1)

    def chosen(self, candidates: _Candidates) -> pd.DataFrame:
        """Give the rows their chances, and put them in the order in which a growing n adds them."""
        keys = candidates.draws["key"].to_numpy()
        groups = candidates.draws["group"].to_numpy()
        shares = candidates.draws["share"].to_numpy()
        numbers = candidates.draws["number"].to_numpy()

        ranks = priority.ranks_in_groups(groups)
        is_spare = ranks == self.counts[groups]
        thresholds = np.full(len(self.counts), np.inf)  # stays so for a group that is taken whole
        thresholds[groups[is_spare]] = keys[is_spare]
        thresholds = np.where(self.mean_scores > 0, thresholds, self.counts / self.sizes)
        chances = np.minimum(thresholds[groups] * shares, 1)

        order = np.lexsort((groups, ranks, is_spare))[: self.choice.n]
        cells = candidates.cells.take(order).set_axis(numbers[order])
        return cells.assign(**{LABEL_PROB: chances[order]})
