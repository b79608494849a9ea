"""Tests that an experiment's arms and labels were drawn at random, within its groups and blocks.

Each asks whether a mark, which is an arm or a label, is unrelated to some columns. A covariate x is
tested as w x, since that is what moves a weighted estimate.
"""

from __future__ import annotations

from collections import defaultdict
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from ssinference.core import Array
from ssinference.core.balance import Balance
from ssinference.core.grouping import Grouping
from ssinference.core.independence import MarkedRows
from ssinference.core.moments import Moments
from ssinference.core.sampling_design import SamplingDesign
from ssinference.formula.features import Features


@dataclass
class ColumnTests:
    """Every group's tests of one kind of column, by the formula's term and by what was compared."""

    independent: bool  # whether the groups are, as they share no cluster
    tests: dict[tuple[str, Any], list[Balance]] = field(default_factory=lambda: defaultdict(list))

    def add(self, term: str, comparison: Any, tests: Balance, marked: Array | bool = True) -> None:
        """Add the tests of those marked groups that had anything to compare."""
        tested = (tests.df > 0) & marked
        if tested.any():
            self.tests[term, comparison].append(Balance(tests.statistic[tested], tests.df[tested]))

    def pvalues(self) -> dict[str, float]:
        """Return each term's p-value, by Bonferroni's bound over all the comparisons."""
        pvalues: dict[str, float] = {}
        for (term, _), tests in self.tests.items():
            pvalue = self._over_groups(tests) * len(self.tests)
            pvalues[term] = min(pvalue, pvalues.get(term, 1))
        return pvalues

    def _over_groups(self, tests: list[Balance]) -> float:
        """Look for a large difference in one group, and for a small one in many."""
        pvalues = np.concatenate([test.pvalue for test in tests])
        in_one = float(len(pvalues) * pvalues.min())
        if len(pvalues) == 1 or not self.independent:
            return in_one
        return 2 * min(in_one, float(Balance.added(tests).pvalue))


@dataclass(frozen=True)
class Marking:
    """A mark on some sets of rows, which should be random within each of some parts of them."""

    sets: Moments
    design: SamplingDesign
    rows: MarkedRows
    name: Any = None

    @classmethod
    def of(
        cls, sets: Moments, design: SamplingDesign, marks: Array, within: Array, name: Any = None
    ) -> Marking:
        """Mark the sets. `marks` and `within` have a value for each."""
        clusters = design.cluster_of(sets.key("cell")) if design.ways else None
        groups = Grouping(sets.key("group"), design.group_count, sets.count)
        return cls(sets, design, MarkedRows(groups, marks, within, clusters), name)

    def test_levels(self, evidence: ColumnTests, column: str, levels: Array) -> None:
        """Test a factor, given each set's code."""
        tests = self.rows.test_levels(levels)
        statistics = tests.statistic * self.rows.share_of_variance_seen
        evidence.add(column, self.name, Balance(statistics, tests.df))

    def test_strata(self, evidence: ColumnTests, column: str) -> None:
        """Test the design's strata."""
        assert self.design.cells is not None
        self.test_levels(evidence, column, self.design.cells.cell_strata[self.sets.key("cell")])

    def test_weights(self, evidence: ColumnTests, column: str) -> None:
        """Test the sampling weights."""
        evidence.add(column, self.name, self._test_sums(np.zeros(1, np.intp)))

    def test_features(self, evidence: ColumnTests, features: Features, columns: Array) -> None:
        """Test some features. A term's first column in one group goes with its first in another."""
        tests = self._test_sums(1 + columns)
        terms = np.array(features.map.terms, dtype=object)[columns]
        for term in dict.fromkeys(terms):
            used = features.used[:, columns] & (terms == term)
            places = np.cumsum(used, axis=1) * used
            for place in range(places.max()):
                evidence.add(term, (self.name, place), tests, places == place + 1)

    def _test_sums(self, columns: Array) -> Balance:
        """Test each of some columns of the sets' totals, (G, k). Any may be rare."""
        sets = self.sets
        squares = None if sets.squares is None else sets.squares[:, columns]
        tests = self.rows.test_each(sets.total[:, columns], squares, sandwich=True)
        return Balance(tests.statistic * self.rows.share_of_variance_seen[:, None], tests.df)
