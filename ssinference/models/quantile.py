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

    The method inverts a regression estimator of the distribution function, and its interval is
    Woodruff's (1952), so it holds for discrete and tied responses too. Let c_t be a row's
    probability that y <= t given its prediction, under a normal copula, and b_t the slope of
    1{y <= t} on c_t in the labeled rows::

        F(t) = mean(y <= t, labeled) + b_t (mean(c_t, all rows) - mean(c_t, labeled))

    F is sorted to make it monotone. The estimate is the smallest labeled value t with F(t) >= q.

    References
    ----------
    Woodruff (1952), "Confidence intervals for medians and other position measures".

    Examples
    --------
    >>> from ssinference import SSQuantile, datasets
    >>> forest = datasets.scanned_forest(seed=0)
    >>> forest["volume"] = forest.volume.sample(400, random_state=0)  # keep 400 labels
    >>> SSQuantile.from_formula("volume ~ height", forest).fit().params.round(1)
    volume[q=0.5]    371.0
    dtype: float64
    """

    _title = "Semi-supervised Quantile"
    _baseline = "sample quantile"

    _checks = quantiles.CHECKS
    _levels: Array

    def _estimator(self, group: Batch) -> Quantiles:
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

        Examples
        --------
        >>> from ssinference import SSQuantile, datasets
        >>> forest = datasets.scanned_forest(seed=0)
        >>> forest["volume"] = forest.volume.sample(400, random_state=0)  # keep 400 labels
        >>> model = SSQuantile.from_formula("volume ~ height", forest, q=[0.25, 0.75])
        >>> model.fit().params.round(1)
        volume[q=0.25]    309.6
        volume[q=0.75]    432.8
        dtype: float64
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
