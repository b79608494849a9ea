"""Population quantiles."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np

from ssinference.arrays import Array
from ssinference.data.labeled import Batch
from ssinference.data.specification import Specification
from ssinference.data.tables import Tables
from ssinference.diagnostics import quantiles
from ssinference.errors import DataError
from ssinference.estimators.means import Means
from ssinference.estimators.quantile import Quantiles
from ssinference.formula.parser import caller_scope
from ssinference.models.base import Model


class SSQuantile(Model):
    """Quantiles of a response. Build it with `from_formula`.

    An estimate is the smallest labeled value at which the semi-supervised distribution function
    reaches q. Intervals invert that function, so they hold for discrete and tied responses too.
    """

    _title = "Semi-supervised Quantile"
    _baseline = "sample quantile"

    _checks = quantiles.CHECKS
    _levels: Array

    def _estimand(self, group: Batch) -> Quantiles:
        return Quantiles(group, self._levels, Means(group))

    @classmethod
    def from_formula(
        cls,
        formula: str,
        labeled: Any = None,
        unlabeled: Any = None,
        *,
        q: float | Sequence[float] = 0.5,
        eval_env: Any = 0,
        **options: Any,
    ) -> SSQuantile:
        """Build the model from a formula and tables.

        Parameters
        ----------
        formula : str
            The response, and the terms that help to predict it. The quantiles are those of the
            whole population, not conditional ones.
        labeled, unlabeled : table
            As in `SSMean.from_formula`.
        q : float or sequence of float
            Levels strictly between 0 and 1.
        eval_env, **options
            As in `SSMean.from_formula`, except `population_means` and `learner`.

        Returns
        -------
        SSQuantile
        """
        cls._require_options(options)
        tables = Tables.open(labeled, unlabeled, options)
        if tables.options.penalty is not None:  # its predictions are known only after a first pass
            tables = tables.rereadable()
        parser = tables.parser(caller_scope(eval_env))
        specification = Specification.parse(formula, parser, tables.options)
        specification.require_one_response("SSQuantile")
        model = cls._blank()
        model._levels = _read_levels(q)
        return model._build(specification, tables)


def _read_levels(q: Any) -> Array:
    try:
        levels = np.atleast_1d(np.asarray(q, dtype=float))
    except (TypeError, ValueError):
        levels = np.empty(0)
    is_list = levels.ndim == 1 and len(levels) > 0
    inside = (levels > 0) & (levels < 1)
    if not is_list or not inside.all() or len(set(levels)) < len(levels):
        raise DataError(
            f"q must be one or more distinct levels strictly between 0 and 1, not {q!r}."
        )
    return levels
