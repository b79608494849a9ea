"""Factors in groups that are fitted apart, where each group knows only its own labeled levels.

A group's own design has a dummy for each of its levels after the first, and gives a row at any
other level the dummies' labeled means. So it is the shared design without some columns, once such
rows are recoded.
"""

from __future__ import annotations

from collections import defaultdict
from dataclasses import dataclass

import numpy as np

from ssinference.core import Array
from ssinference.core.grouping import Grouping
from ssinference.engine.options import Key
from ssinference.formula.factors import LevelFactor
from ssinference.formula.matrix import Design
from ssinference.formula.terms import Terms
from ssinference.tables.rows import Rows, Tally


@dataclass(frozen=True)
class GroupLevels:
    """One factor of L levels, in G groups.

    Attributes
    ----------
    columns : (L - 1,)
        The places of its dummies among the features.
    keys, shares : (G,), (G, L)
        The groups, and the share of each one's labeled rows at each level.
    """

    factor: LevelFactor
    columns: Array
    keys: list[Key]
    shares: Array

    @classmethod
    def of(
        cls, factor: LevelFactor, design: Design, rows: Rows, keys: list[Key], grouping: Grouping
    ) -> GroupLevels:
        """Count the labeled rows of each group at each level."""
        width = len(factor.levels)
        cells = grouping.codes * width + factor.evaluate(rows, Tally())
        counts = np.bincount(cells, minlength=grouping.count * width).reshape(-1, width)
        columns = np.flatnonzero([term == factor.name for term in design.terms])
        return cls(factor, columns, keys, counts / grouping.sizes[:, None])

    @property
    def used(self) -> Array:
        """Marks (G, L - 1) of the dummies in each group's own design."""
        seen = self.shares > 0
        seen[np.arange(len(seen)), seen.argmax(axis=1)] = False  # the group's reference level
        return np.asarray(seen[:, 1:])

    def recode(
        self, rows: Rows, groups: Array, features: Array, events: defaultdict[Key, Tally]
    ) -> None:
        """Recode and count the rows at levels that their group never saw.

        `groups` (m,) has each row's group, or -1 if that has no label. `features` is (p, m).
        """
        count, width = self.shares.shape
        is_unseen = np.zeros((count + 1, width + 1), bool)
        is_unseen[:count, :width] = self.shares == 0
        is_unseen[:count, width] = True  # the position of a level that no group saw
        levels = self.factor.evaluate(rows, Tally())
        unseen = np.flatnonzero(is_unseen.take(groups * (width + 1) + levels))
        groups = groups[unseen]
        levels = levels[unseen]
        features[self.columns[:, None], unseen] = self.shares[groups, 1:].T

        known = levels < width
        counts = np.bincount(groups[known] * width + levels[known], minlength=count * width)
        for cell in np.flatnonzero(counts).tolist():
            group, level = divmod(cell, width)
            event = "unseen", self.factor.name, self.factor.levels[level], 0
            events[self.keys[group]][event] += int(counts[cell])
        self._count_new_levels(rows.take(unseen[~known]), events)

    def _count_new_levels(self, rows: Rows, events: defaultdict[Key, Tally]) -> None:
        """Have the factor name the levels that no group saw, in each group that has them."""
        for key, members in rows.grouped(list(rows.keys)):
            tally = Tally()
            self.factor.evaluate(rows.take(members), tally)
            events[key].update({(*event, 0): count for event, count in tally.items()})


def has_plain_dummies(factor: LevelFactor, terms: Terms, rows: Rows) -> bool:
    """Tell whether a factor enters the formula only by itself, and with the default coding."""
    interactions = [term for term in terms.terms if len(term) > 1]
    interacts = any(factor.evaluator.expression in term for term in interactions)
    return factor.contrast(rows) is None and not interacts
