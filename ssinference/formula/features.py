"""Features: the numbers computed from each row. Of unlabeled rows, only their sums are kept."""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Protocol

import numpy as np

from ssinference.core import Array
from ssinference.core.grouping import Grouping
from ssinference.core.sample import LabeledFeatures
from ssinference.formula.covariates import Covariates
from ssinference.formula.matrix import require_finite
from ssinference.tables.rows import Rows, Tally


class Part(Protocol):
    """Some adjacent features. A part must pickle, as it may be sent to other machines."""

    @property
    def names(self) -> list[str]:
        """The name of each feature."""

    @property
    def terms(self) -> list[str]:
        """The formula's term that each comes from."""

    def write(self, rows: Rows, earlier: Array, out: Array, tally: Tally) -> None:
        """Fill `out`, (p, n). `earlier`, (m, n), holds the features of the parts before."""


@dataclass(frozen=True)
class Derived:
    """Features that `function(earlier, out)` computes from the features before them."""

    names: list[str]
    function: Callable[[Array, Array], None]

    @property
    def terms(self) -> list[str]:
        return self.names

    def write(self, rows: Rows, earlier: Array, out: Array, tally: Tally) -> None:
        self.function(earlier, out)


class FeatureMap:
    """The function from rows to features. Its first `hidden` features only feed later ones."""

    def __init__(self, parts: Sequence[Part], hidden: int = 0) -> None:
        self.parts = list(parts)
        self.hidden = hidden
        self._widths = [len(part.names) for part in parts]
        all_names = [name for part in parts for name in part.names]
        self._all_terms = [term for part in parts for term in part.terms]
        self.names = all_names[hidden:]
        self.terms = self._all_terms[hidden:]
        self.plain_columns = self._plain_columns()

    def _plain_columns(self) -> list[str] | None:
        """Return the table's columns, if the features are those and nothing else."""
        if len(self.parts) != 1 or not isinstance(self.parts[0], Covariates):
            return None
        design = self.parts[0].design
        return design.plain_columns if self.names == design.names else None

    def fill(self, rows: Rows, out: Array, tally: Tally) -> Array:
        """Fill `out`, (hidden + p, n), and return the features that are not hidden, (p, n).

        Events are tallied with the position of their part.
        """
        start = 0
        for index, (part, width) in enumerate(zip(self.parts, self._widths, strict=True)):
            stop = start + width
            events = Tally()
            with np.errstate(all="ignore"):
                part.write(rows, out[:start], out[start:stop], events)
            for event, count in events.items():
                tally[(*event, index)] += count
            start = stop
        return out[self.hidden :]

    def matrix(self, rows: Rows, tally: Tally | None = None) -> Array:
        """Return the features of some rows, (n, p), having checked that they are finite."""
        out = np.empty((sum(self._widths), rows.size))
        shown = self.fill(rows, out, Tally() if tally is None else tally)
        require_finite(out, self._all_terms, rows)
        return shown.T


@dataclass(frozen=True)
class Features(LabeledFeatures):
    """A feature map, with its values on the labeled rows of a batch.

    Attributes
    ----------
    events
        Such as levels that an arm never saw.
    coders, grams_by
        Keys by which the other rows are to be summed, as in `FeatureSummand`.
    after_treatment
        The positions of features in which the arms may differ.
    """

    map: FeatureMap
    events: Tally = field(default_factory=Tally)
    coders: Mapping[str, Callable[[Rows], Array]] = field(default_factory=dict)
    grams_by: tuple[str, ...] = ()
    after_treatment: range = range(0)

    @classmethod
    def of(
        cls, feature_map: FeatureMap, values: Array, groups: Grouping, used: Array | bool = True
    ) -> Features:
        """Centre the labeled values of some features, (n, p)."""
        shift, centred = groups.demean(values)
        np.subtract(values, groups.by_row(shift), out=centred)  # as the other rows will be
        return cls(centred, shift, groups, np.broadcast_to(used, shift.shape), feature_map)

    @property
    def values(self) -> Array:
        """The labeled values, (n, p)."""
        return np.asarray(self.centred + self.groups.by_row(self.shift))

    def followed_by(self, parts: Sequence[Part], values: Array) -> Features:
        """Return these features and those of further parts, whose `values` are (q, n)."""
        later = self.replaced_by(parts, values)
        return replace(
            self,
            map=FeatureMap(later.map.parts),
            centred=np.vstack([self.centred.T, later.centred.T]).T,
            shift=np.hstack([self.shift, later.shift]),
            used=np.hstack([self.used, later.used]),
        )

    def replaced_by(self, parts: Sequence[Part], values: Array) -> Features:
        """Return only the features of further parts, which these feed. `values` is (q, n)."""
        feature_map = FeatureMap([*self.map.parts, *parts], hidden=self.width)
        return Features.of(feature_map, values.T, self.groups)
