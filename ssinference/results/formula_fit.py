"""What makes statsmodels take a working regression for a formula fit.

statsmodels reads a patsy `DesignInfo` to predict from a table and to test whole terms. The one
that built the labeled design will not do: the regression leaves out aliased columns, and may add
series terms or a learner's prediction. So each of its terms becomes one numeric factor here.
"""

from __future__ import annotations

from collections import OrderedDict
from collections.abc import Mapping
from dataclasses import dataclass, replace
from itertools import groupby
from typing import Any

import numpy as np
import pandas as pd
import patsy
from statsmodels.base.data import PandasData
from statsmodels.base.elastic_net import RegularizedResults
from statsmodels.base.model import Results
from statsmodels.regression.linear_model import OLSResults, RegressionResults

from ssinference.core import Array
from ssinference.formula.features import FeatureMap
from ssinference.tables.rows import Schema, Tally, require_columns


@dataclass(frozen=True, eq=False)
class WorkingDesign:
    """The design of one group's working regression: any intercept, and some of the features."""

    map: FeatureMap
    schema: Schema
    group: int
    columns: Array
    intercept: bool

    @property
    def names(self) -> list[str]:
        """The names of its columns."""
        return ["Intercept"] * self.intercept + [self.map.names[i] for i in self.columns]

    def of_features(self, values: Array, index: pd.Index) -> pd.DataFrame:
        """Return it on rows that have these features (n, p)."""
        constant = np.ones((len(values), int(self.intercept)))
        return pd.DataFrame(np.hstack([constant, values[:, self.columns]]), index, self.names)

    def is_table(self, data: Any) -> bool:
        """Tell the formula's variables from a ready design, which results take too."""
        if not isinstance(data, pd.DataFrame | pd.Series | Mapping):
            return False
        names = data.keys()
        return set(self.schema.names) <= set(names) or len(names) != len(self.names)

    def on(self, data: Any) -> pd.DataFrame:
        """Return it on a table, with NaN where a row has a gap."""
        frame = data if isinstance(data, pd.DataFrame) else _as_frame(data)
        require_columns(self.schema.names, frame.columns, "the new table")
        rows = self.schema.complete(self.schema.convert(frame, "the new table", 0), Tally())
        rows = replace(rows, cells={"group": np.full(rows.size, self.group)})
        values = np.full((len(frame), len(self.map.names)), np.nan)
        values[rows.positions] = self.map.matrix(rows)
        return self.of_features(values, frame.index)

    def info(self) -> patsy.DesignInfo:
        """Return patsy's description of it."""
        factors = []
        start = int(self.intercept)
        for term, columns in groupby(self.map.terms[column] for column in self.columns):
            factors.append(_TermFactor(self, term, slice(start, start + len(list(columns)))))
            start = factors[-1].span.stop
        codings = OrderedDict()
        if self.intercept:
            codings[patsy.INTERCEPT] = [patsy.SubtermInfo([], {}, 1)]
        infos = {}
        for factor in factors:
            width = factor.span.stop - factor.span.start
            infos[factor] = patsy.FactorInfo(factor, "numerical", {}, num_columns=width)
            # Sums of squares of type II ask which terms an interaction contains.
            parts = set(factor.term.split(":"))
            contained = [other for other in factors if set(other.term.split(":")) < parts]
            codings[_Term([factor, *contained])] = [patsy.SubtermInfo([factor], {}, width)]
        return patsy.DesignInfo(self.names, infos, codings)


def _as_frame(data: Mapping[str, Any]) -> pd.DataFrame:
    return pd.DataFrame([data] if all(map(np.isscalar, data.values())) else dict(data))


@dataclass(frozen=True, eq=False)
class _TermFactor:
    """A term's columns, as a factor of patsy's."""

    design: WorkingDesign
    term: str
    span: slice
    origin = None

    def name(self) -> str:
        return self.term

    def eval(self, state: Any, data: Any) -> pd.DataFrame:
        return self.design.on(data).iloc[:, self.span]


class _Term(patsy.Term):
    """A term that is named after its first factor alone."""

    def name(self) -> str:
        return str(self.factors[0].name())


class _FormulaData(PandasData):
    """A model's data, which describe their design on demand, as patsy's objects do not pickle."""

    design: WorkingDesign

    @property
    def design_info(self) -> patsy.DesignInfo:
        return self.design.info()

    model_spec = design_info  # its name since statsmodels 0.15


class _TakesDesigns:
    """Results that predict from a ready design as well as from a table."""

    model: Any

    def predict(self, exog: Any = None, transform: bool = True, *args: Any, **kwargs: Any) -> Any:
        transform = transform and self.model.data.design.is_table(exog)
        return Results.predict(self, exog, transform, *args, **kwargs)


class FormulaWLSResults(_TakesDesigns, RegressionResults):
    """A weighted fit's results."""

    def get_prediction(
        self, exog: Any = None, transform: bool = True, *args: Any, **kwargs: Any
    ) -> Any:
        """Return predictions with their intervals."""
        transform = transform and self.model.data.design.is_table(exog)
        return super().get_prediction(exog, transform, *args, **kwargs)


class FormulaOLSResults(FormulaWLSResults, OLSResults):
    """An unweighted fit's results."""


class FormulaRidgeResults(_TakesDesigns, RegularizedResults):
    """A penalised fit's results."""


def with_formula(model: Any, design: WorkingDesign) -> Any:
    """Give a statsmodels regression on this design what `from_formula` would have given it."""
    terms = dict.fromkeys(design.map.terms[column] for column in design.columns)
    model.formula = f"{model.endog_names} ~ {' + '.join([str(int(design.intercept)), *terms])}"
    data: Any = _FormulaData.__new__(_FormulaData)
    vars(data).update(vars(model.data), design=design, formula=model.formula)
    model.data = data
    return model
