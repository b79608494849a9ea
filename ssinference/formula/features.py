"""Features: the numbers computed from each row. Of unlabeled rows, only their sums are kept."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace
from typing import Protocol

import numpy as np

from ssinference.core import Array
from ssinference.core.least_squares import average
from ssinference.core.regressors import Regressors
from ssinference.core.working_regression import Predictor, WorkingRegression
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
class Features:
    """A feature map, with its values on one group's labeled rows."""

    map: FeatureMap
    centred: Array  # (n, p): the labeled values, less `shift`
    shift: Array  # (p,): their weighted means
    weights: Array  # (n,)
    events: Tally = field(default_factory=Tally)  # such as levels that an arm never saw

    @classmethod
    def of(cls, feature_map: FeatureMap, values: Array, weights: Array) -> Features:
        """Centre the labeled values of some features, (n, p)."""
        shift = average(values, weights)
        return cls(feature_map, np.asfortranarray(values - shift), shift, weights)

    def extended(self, part: Derived) -> Features:
        """Return these features followed by some that are computed from them."""
        earlier = (self.centred + self.shift).T
        added = np.empty((len(part.names), len(self.centred)))
        part.function(earlier, added)
        return self.followed_by([part], added)

    def followed_by(self, parts: Sequence[Part], values: Array) -> Features:
        """Return these features and those of further parts, whose `values` are (q, n)."""
        later = self.replaced_by(parts, values)
        return replace(
            self,
            map=FeatureMap(later.map.parts),
            centred=np.vstack([self.centred.T, later.centred.T]).T,
            shift=np.concatenate([self.shift, later.shift]),
        )

    def replaced_by(self, parts: Sequence[Part], values: Array) -> Features:
        """Return only the features of further parts, which these feed. `values` is (q, n)."""
        feature_map = FeatureMap([*self.map.parts, *parts], hidden=len(self.shift))
        return Features.of(feature_map, values.T, self.weights)

    def predictor(self, regression: WorkingRegression) -> Predictor:
        """Return a regression on these features as a function of them.

        That is f(x) = level + (x - shift) @ slopes. It passes through the means of x and y over
        the regression's rows, which may be only one arm's.
        """
        rows = regression.rows
        weights = self.weights[rows]
        slopes = regression.slopes(len(self.shift))
        response_means = average(regression.responses, weights)
        centred_means = average(self.centred[rows], weights)
        level = response_means - centred_means @ slopes
        return Predictor(self.shift, slopes, level)

    def constant_column(self, regression: WorkingRegression) -> int | None:
        """In a formula with no intercept, find the column that completes its own constant.

        Each aliased column has slopes b under which x @ b is the same on every labeled row. If
        that value is not zero, as for a full set of dummies, the columns span the constant.
        """
        if regression.intercept:
            return None
        rows = regression.rows
        columns = regression.columns
        regressors = Regressors(
            self.centred[rows][:, columns], self.weights[rows], self.shift[columns]
        )
        aliases = regressors.aliases()  # (p, aliased columns)
        means = regressors.means + self.shift[columns]
        constants = means @ aliases
        rounding = 1e-7 * (np.abs(means) @ np.abs(aliases))
        completing = regressors.aliased[np.abs(constants) > rounding]
        return int(completing[0]) if len(completing) else None
