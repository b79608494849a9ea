"""Tests that an experiment's arms and labels were drawn at random, within its groups and blocks.

Each asks whether a mark, which is an arm or a label, is unrelated to some columns. A covariate x is
tested as w x, since that is what moves a weighted estimate.
"""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from ssinference.core import Array
from ssinference.core.balance import Balance
from ssinference.core.blocks import count_distinct
from ssinference.core.independence import MarkedRows
from ssinference.core.sampling_design import SamplingDesign
from ssinference.means.experiments.row_sets import RowSets


@dataclass
class ColumnTests:
    """Every group's tests of one kind of column, by the formula's term and by what was compared."""

    independent: bool  # whether the groups are, as they share no cluster
    tests: dict[tuple[str, Any], list[Balance]] = field(default_factory=lambda: defaultdict(list))

    def add(self, term: str, comparison: Any, test: Balance | None) -> None:
        """Add one group's test, if it had anything to compare."""
        if test is not None:
            self.tests[term, comparison].append(test)

    def pvalues(self) -> dict[str, float]:
        """Return each term's p-value, by Bonferroni's bound over all the comparisons."""
        pvalues: dict[str, float] = {}
        for (term, _), tests in self.tests.items():
            pvalue = self._over_groups(tests) * len(self.tests)
            pvalues[term] = min(pvalue, pvalues.get(term, 1))
        return pvalues

    def _over_groups(self, tests: list[Balance]) -> float:
        """Look for a large difference in one group, and for a small one in many."""
        in_one = len(tests) * min(test.pvalue for test in tests)
        if len(tests) == 1 or not self.independent:
            return in_one
        added = Balance(sum(test.statistic for test in tests), sum(test.df for test in tests))
        return 2 * min(in_one, added.pvalue)


@dataclass(frozen=True)
class Marking:
    """A mark on some sets of rows, which should be random within each of some groups of them."""

    sets: RowSets
    design: SamplingDesign
    rows: MarkedRows
    name: Any = None

    @classmethod
    def of(
        cls, sets: RowSets, design: SamplingDesign, marks: Array, within: Array, name: Any = None
    ) -> Marking:
        """Mark the sets. `marks` and `within` have a value for each."""
        clusters = design.cluster_of(sets.cells) if design.ways else None
        groups = pd.factorize(within)[0]
        return cls(sets, design, MarkedRows(sets.counts, marks, groups, clusters), name)

    @classmethod
    def of_arms(cls, sets: RowSets, design: SamplingDesign) -> list[Marking]:
        """Mark each arm within the blocks, among the rows that have an arm."""
        sets = sets.with_arms()
        count = sets.arms.max() + 1
        arms = [1] if count == 2 else range(count)  # of two, each mirrors the other
        return [cls.of(sets, design, 1.0 * (sets.arms == arm), sets.blocks, arm) for arm in arms]

    @classmethod
    def of_labels(cls, sets: RowSets, design: SamplingDesign, within: Array) -> Marking:
        """Mark the labeled rows, each by one over its chance."""
        marks = np.zeros(len(sets.counts))
        marks[: sets.nobs] = (design.fit_weights / design.weights).round(9)
        return cls.of(sets, design, marks, within)

    def test_levels(self, evidence: ColumnTests, column: str, levels: Array) -> None:
        """Test a factor, given each set's code."""
        evidence.add(column, self.name, self._tempered(self.rows.test_levels(levels)))

    def test_strata(self, evidence: ColumnTests, column: str) -> None:
        """Test the design's strata."""
        assert self.design.cells is not None
        self.test_levels(evidence, column, self.design.cells.cell_strata[self.sets.cells])

    def test_weights(self, evidence: ColumnTests, column: str) -> None:
        """Test the sampling weights."""
        (test,) = self._test_sums(self.sets.weights[:, None], self.sets.squares[:, :1])
        evidence.add(column, self.name, test)

    def test_features(self, evidence: ColumnTests, terms: Mapping[int, str]) -> None:
        """Test some features, given each one's position and its term in the formula."""
        sets = self.sets
        columns = np.array(list(terms), dtype=np.intp)
        totals = sets.weights[:, None] * sets.means[:, columns]
        tests = self._test_sums(totals, sets.squares[:, 1 + columns])
        earlier: dict[str, int] = defaultdict(int)
        for term, test in zip(terms.values(), tests, strict=True):
            evidence.add(term, (self.name, earlier[term]), test)
            earlier[term] += 1

    def _test_sums(self, totals: Array, squares: Array) -> list[Balance | None]:
        """Test each of k columns, from their sums and sums of squares in each set (m, k)."""
        means = totals / self.sets.counts[:, None]
        scatter = np.maximum(squares - means * totals, 0)
        return list(map(self._tempered, self.rows.test_each(means, scatter)))

    def _tempered(self, test: Balance | None) -> Balance | None:
        return test and replace(test, statistic=test.statistic * self._variance_seen)

    @cached_property
    def _variance_seen(self) -> float:
        """The share of the clusters' variance that is left when the G of a block are centred."""
        rows = self.rows
        if rows.clusters is None:
            return 1.0
        counts = count_distinct(rows.clusters, rows.groups, rows.groups.max() + 1)
        centred = counts[counts > 1]
        return float(1 - len(centred) / max(centred.sum(), 1))
