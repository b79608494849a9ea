"""The choice of rows to label, in two passes: one for the groups' sums, and one to draw."""

from __future__ import annotations

from collections import Counter
from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from ssinference.core import Array
from ssinference.errors import DataError, counted, listing, warn, whole_number
from ssinference.formula.parser import Expression, Parser, caller_scope
from ssinference.labeling import priority
from ssinference.labeling.keys.numbering import ROW_NUMBER, Numbering, part_sizes
from ssinference.labeling.keys.twins import LABEL_PROB, few_rows
from ssinference.labeling.scores import require_fixed, scores_of
from ssinference.tables.base import stacked
from ssinference.tables.columns import encode, has_value
from ssinference.tables.rows import require_columns
from ssinference.tables.sources import Block, Source, as_source
from ssinference.tables.spool import spooled

_Group = tuple[Any, ...]  # a row's values of the columns in `by`, with None for a gap


def choose_labels(
    table: Any,
    n: int,
    *,
    score: str | None = None,
    by: str | Sequence[str] | None = None,
    seed: int = 0,
    columns: str | Sequence[str] | None = None,
    chunk_size: int | None = None,
    progress: bool | None = None,
    eval_env: Any = 0,
) -> pd.DataFrame:
    """Choose the rows to label, at random and with known chances.

    Parameters
    ----------
    table : table, path or iterable of tables
        Every row that could be labeled, in any form that a model takes. It is read twice, a chunk
        at a time, and an iterator is kept in a temporary file meanwhile.
    n : int
        The number of rows to choose. A larger one, with the same table, `score`, `by` and `seed`,
        begins with the same rows and gives them new chances.
    score : str, optional
        A column or an expression for the likely size of the error in a row's guess, such as
        ``"np.sqrt(p * (1 - p))"``. Half of the labels follow it, and half are spread evenly.
        Without it, chances are equal.
    by : str or list of str, optional
        Columns whose groups get equal numbers of labels. A group with too few rows is taken
        whole, and the others share what it leaves.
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
        The rows in the order drawn, with each one's chance of being chosen in ``label_prob``. A
        frame keeps its index. Other tables are indexed by ``row_number``, counted from 0.

    Raises
    ------
    DataError
        If a score is missing or negative, or all are zero, or if `n` is above the number of rows
        or below the number of groups.

    Notes
    -----
    This is the priority sampling of Duffield, Lund and Thorup (2007). With a score, ``label_prob``
    is a row's chance given the other rows' random numbers, and its inverse is an unbiased weight.

    Examples
    --------
    >>> table = pd.DataFrame({"p": np.linspace(0, 1, 1000)})
    >>> choose_labels(table, 50, score="np.sqrt(p * (1 - p))").shape
    (50, 2)
    """
    source = as_source(table, "unlabeled")
    choice = Choice.read(source, n, score, by, seed, caller_scope(eval_env))
    names = list(source.columns) if columns is None else column_names(columns, "columns", source)
    if not isinstance(table, pd.DataFrame | pd.Series):
        return choice.draw(source, names, chunk_size=chunk_size, progress=progress)
    require_no_chances(names, source)
    drawn = choice.draw(source, [], chunk_size=chunk_size, progress=progress)
    chosen = pd.DataFrame(table).take(drawn.index)
    if columns is not None:
        chosen = chosen.take([source.columns.index(name) for name in names], axis=1)
    return chosen.assign(**{LABEL_PROB: drawn[LABEL_PROB].to_numpy()})


def column_names(given: Any, option: str, source: Source) -> list[str]:
    """Return the one or several columns that an option names."""
    names = list(given) if isinstance(given, list | tuple | pd.Index) else [given]
    if not all(isinstance(name, str) for name in names):
        raise DataError(f"{option}= takes the name of a column, or a list of names.")
    require_columns(names, source.columns, source.name)
    return list(dict.fromkeys(names))


def require_no_chances(names: Collection[str], source: Source) -> None:
    """Refuse a table whose own column would be overwritten."""
    if LABEL_PROB in names:
        raise DataError(
            f"There is a column {LABEL_PROB!r} in {source.name} already. Choose from the whole "
            "table and not from an earlier choice, or leave that column out with columns=."
        )


@dataclass
class _Totals:
    """The rows in each part of a table, and each group's rows and sum of scores."""

    parts: Counter[str]
    sizes: Counter[_Group]
    sums: Counter[_Group]
    varies: bool  # whether the scores are known to differ
    first: float  # one of the scores


@dataclass(frozen=True)
class _Candidates:
    """The rows with the smallest keys so far: their cells, and their number, group and key."""

    cells: pd.DataFrame
    draws: pd.DataFrame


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
        return list(dict.fromkeys([*(self.score.columns if self.score else ()), *self.by]))

    def draw(self, source: Source, columns: list[str], **reading: Any) -> pd.DataFrame:
        """Return these columns of the chosen rows, and their chances, indexed by row number."""
        require_no_chances(columns, source)
        reading["threads"] = self.score is None or not self.score.foreign
        needed = list(dict.fromkeys([*self.columns, *columns])) or source.columns[:1]
        # A spool keeps only the columns of its first pass.
        given, source = source, spooled(source)
        counted_by = (self.columns or needed[:1]) if source is given else needed
        totals = source.reduce(counted_by, self._total, self._add, **reading)
        design = self._design(totals, source.name)
        found = source.reduce(needed, partial(design.candidates, columns), design.merge, **reading)
        assert found is not None
        chosen = design.chosen(found)
        chosen.columns = pd.Index(chosen.columns.tolist())
        return chosen.rename_axis(None if ROW_NUMBER in source.columns else ROW_NUMBER)

    def groups_of(self, block: Block) -> tuple[Array, list[_Group]]:
        """Return a code for each row, and the group of each code."""
        codes, groups = np.zeros(len(block.frame), dtype=np.int64), list[_Group]([()])
        for name in self.by:
            try:
                coded, present = encode(block.frame[name]), has_value(block.frame[name])
            except TypeError:
                raise DataError(f"Column {name!r} holds nested values, not groups.") from None
            values = [None, *coded.values]
            own = np.where(present, coded.codes.astype(np.int64) + 1, 0)
            codes, pairs = pd.factorize(codes * len(values) + own)
            groups = [(*groups[pair // len(values)], values[pair % len(values)]) for pair in pairs]
        return codes, groups

    def _total(self, block: Block) -> _Totals:
        codes, groups = self.groups_of(block)
        self._require_few(groups)
        sizes = Counter(dict(zip(groups, np.bincount(codes).tolist(), strict=True)))
        if self.score is None:
            return _Totals(part_sizes(block), sizes, Counter(), False, 1.0)
        scores = scores_of(self.score, block)
        sums = Counter({groups[g]: sum_ for g, sum_ in priority.exact_sums(scores, codes).items()})
        return _Totals(part_sizes(block), sizes, sums, bool(np.ptp(scores)), scores[0])

    def _add(self, total: _Totals, more: _Totals) -> _Totals:
        total.parts.update(more.parts)
        total.sizes.update(more.sizes)
        total.sums.update(more.sums)
        total.varies |= more.varies or more.first != total.first
        self._require_few(total.sizes)
        return total

    def _require_few(self, groups: Collection[_Group]) -> None:
        if len(groups) > self.n:
            raise DataError(
                f"There are more groups by {listing(self.by)} than the {counted(self.n, 'label')} "
                "asked for, so some rows would have no chance. Use wider groups or a larger n."
            )

    def _design(self, totals: _Totals | None, table: str) -> _Design:
        rows = totals.parts.total() if totals else 0
        if totals is None or self.n > rows:
            raise DataError(f"Cannot choose {counted(self.n, 'row')}: {table} has {rows:,}.")
        if self.score is not None and not any(totals.sums.values()):
            raise DataError(
                f"The score {self.score.code!r} is zero on every row of {table}. Correct it, or "
                "leave it out for equal chances."
            )
        if gaps := sum(size for group, size in totals.sizes.items() if None in group):
            warn(
                f"A value of {listing(self.by)} is missing in {counted(gaps, 'row')}. A gap counts "
                "as a group of its own, so that those rows too can be chosen."
            )
        # Odd labels go to the largest groups; the sort leaves ties in their order in the table.
        groups = sorted(totals.sizes, key=lambda group: -totals.sizes[group])
        sizes = np.array([totals.sizes[group] for group in groups])
        means = [float(totals.sums[group] / totals.sizes[group]) for group in groups]
        return _Design(
            self,
            Numbering.of(totals.parts),
            {group: code for code, group in enumerate(groups)},
            sizes,
            priority.allocate(sizes, self.n),
            np.array(means) * totals.varies,
        )


@dataclass(frozen=True)
class _Design:
    """A choice, with each group's rows, labels and mean score; 0 stands for equal chances."""

    choice: Choice
    numbering: Numbering
    codes: dict[_Group, int]
    sizes: Array
    counts: Array
    means: Array

    def candidates(self, columns: list[str], block: Block) -> _Candidates:
        own, groups = self.choice.groups_of(block)
        if not all(group in self.codes for group in groups):
            raise DataError(f"The groups in {block.where} changed between two readings of it.")
        codes = np.array([self.codes[group] for group in groups])[own]
        shares, numbers = np.ones(len(codes)), self.numbering.numbers(block)
        if self.choice.score is not None:
            shares = priority.shares(scores_of(self.choice.score, block), self.means[codes])
        keys = priority.uniforms(self.choice.seed, int(numbers[0]), len(numbers)) / shares
        # One more than a group's count is kept, as its key sets the chances.
        kept, _ = priority.smallest(keys, codes, self.counts + 1)
        draws = {"number": numbers, "group": codes, "key": keys, "share": shares}
        return _Candidates(
            few_rows(block.frame, kept)[columns],
            pd.DataFrame({name: values[kept] for name, values in draws.items()}),
        )

    def merge(self, first: _Candidates, second: _Candidates) -> _Candidates:
        cells = stacked([first.cells, second.cells], list(first.cells.columns))
        draws = pd.concat([first.draws, second.draws], ignore_index=True)
        kept, _ = priority.smallest(draws.key.to_numpy(), draws.group.to_numpy(), self.counts + 1)
        return _Candidates(cells.take(kept), draws.take(kept))

    def chosen(self, found: _Candidates) -> pd.DataFrame:
        """Give the rows their chances, and put them in the order in which a growing n adds them."""
        keys, groups, shares = (found.draws[name].to_numpy() for name in ("key", "group", "share"))
        ranks = np.arange(len(keys)) - np.searchsorted(groups, groups)
        spare = ranks == self.counts[groups]
        thresholds = np.full(len(self.counts), np.inf)
        thresholds[groups[spare]] = keys[spare]
        thresholds = np.where(self.means > 0, thresholds, self.counts / self.sizes)
        order = np.lexsort((groups, ranks, spare))[: self.choice.n]
        chances = np.minimum(thresholds[groups] * shares, 1)[order]
        cells = found.cells.take(order).set_axis(found.draws.number.to_numpy()[order])
        return cells.assign(**{LABEL_PROB: chances})
