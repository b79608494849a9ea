"""Features: the numbers computed from each row. Of unlabeled rows, only their sums are kept."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace
from typing import Protocol

import numpy as np

from ssinference.core import Array
from ssinference.core.least_squares import average
from ssinference.core.regression_estimator import Predictor, WorkingRegression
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
        """Fill `out`, a row for each feature. `earlier` holds the features of the parts before."""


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
        self.parts, self.hidden = list(parts), hidden
        self._widths = [len(part.names) for part in parts]
        self.names = [name for part in parts for name in part.names][hidden:]
        self.terms = [term for part in parts for term in part.terms][hidden:]
        # The table's columns, if the features are those and nothing else.
        only = parts[0] if len(parts) == 1 and isinstance(parts[0], Covariates) else None
        self.plain_columns = (
            only.design.plain_columns if only and self.names == only.design.names else None
        )

    def fill(self, rows: Rows, out: Array, tally: Tally) -> Array:
        """Fill `out`, which has room for the hidden features too, and return the others.

        Events are tallied with the position of their part.
        """
        start = 0
        for index, (part, width) in enumerate(zip(self.parts, self._widths, strict=True)):
            events = Tally()
            with np.errstate(all="ignore"):
                part.write(rows, out[:start], out[start : start + width], events)
            for event, count in events.items():
                tally[event + (index,)] += count
            start += width
        return out[self.hidden :]

    def matrix(self, rows: Rows, tally: Tally | None = None) -> Array:
        """Return the features of some rows, a column each, having checked that they are finite."""
        out = np.empty((sum(self._widths), rows.size))
        shown = self.fill(rows, out, Tally() if tally is None else tally)
        require_finite(out, [term for part in self.parts for term in part.terms], rows)
        return shown.T


@dataclass(frozen=True)
class Features:
    """A feature map, with its values on one group's labeled rows."""

    map: FeatureMap
    centred: Array  # the labeled values, less `shift`
    shift: Array  # their weighted means
    weights: Array
    events: Tally = field(default_factory=Tally)  # such as levels that an arm never saw

    @classmethod
    def of(cls, feature_map: FeatureMap, values: Array, weights: Array) -> Features:
        shift = average(values, weights)
        return cls(feature_map, np.asfortranarray(values - shift), shift, weights)

    def extended(self, part: Derived) -> Features:
        """Return these features followed by some that are computed from them."""
        added = np.empty((len(part.names), len(self.centred)))
        part.function((self.centred + self.shift).T, added)
        return self.followed_by([part], added)

    def followed_by(self, parts: Sequence[Part], values: Array) -> Features:
        """Return these features and those of further parts, given a row of `values` for each."""
        later = self.replaced_by(parts, values)
        return replace(
            self,
            map=FeatureMap(later.map.parts),
            centred=np.vstack([self.centred.T, later.centred.T]).T,
            shift=np.concatenate([self.shift, later.shift]),
        )

    def replaced_by(self, parts: Sequence[Part], values: Array) -> Features:
        """Return only the features of further parts, which these feed."""
        feature_map = FeatureMap([*self.map.parts, *parts], hidden=len(self.shift))
        return Features.of(feature_map, values.T, self.weights)

    def predictor(self, regression: WorkingRegression) -> Predictor:
        """Return a regression on these features as a function of them."""
        rows, slopes = regression.rows, regression.slopes(len(self.shift))
        weights = self.weights[rows]
        level = average(regression.responses, weights)
        return Predictor(self.shift, slopes, level - average(self.centred[rows], weights) @ slopes)

    def constant_column(self, regression: WorkingRegression) -> int | None:
        """In a formula with no intercept, find the column that completes its own constant."""
        if regression.intercept:
            return None
        regressors = regression.fit.regressors
        aliases, means = regressors.aliases(), regressors.means + self.shift[regression.columns]
        nonzero = np.abs(means @ aliases) > 1e-7 * (np.abs(means) @ np.abs(aliases))
        return int(regressors.aliased[nonzero][0]) if nonzero.any() else None
