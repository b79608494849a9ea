"""Comparisons among the estimates of one result."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
import pandas as pd
from scipy import sparse, stats

from ssinference.core import Array
from ssinference.core.comparisons import Differences
from ssinference.core.estimates import Cells, Estimates
from ssinference.core.inference import Inference
from ssinference.core.matrices import compact, dense, diagonal_matrix
from ssinference.core.transforms import Linear
from ssinference.errors import DataError, listing, warn
from ssinference.results.display.plots import choose_rows
from ssinference.results.intervals import Interval, require_guard

_MOST_COMPARED = {"wald": 2_000, "guarded": 100}  # estimates


class Comparisons:
    """Differences between estimates, and their ranks."""

    _inference: Inference

    def pairwise(
        self, alpha: float = 0.05, method: str = "wald", *, select: Sequence[str] | None = None
    ) -> pd.DataFrame:
        """Compare every two estimates, with intervals and p-values that hold for all at once.

        The differences use the joint covariance, so groups that share clusters, such as systems
        scored on the same documents, are compared as pairs.

        Parameters
        ----------
        alpha : float
            The chance that any of the intervals misses.
        method : {"wald", "guarded"}
            The kind of interval, as in `conf_int`. The p-values are always Wald's.
        select : list of str, optional
            The names of the estimates to compare. By default, all.

        Returns
        -------
        pandas.DataFrame
            Indexed by the names (a, b), with the `estimate` of a less b, its `std_err`, `lower`
            and `upper` limits, and the `pvalue` of no difference, adjusted for all the pairs.
        """
        chosen, differences, table = self._compare(alpha, method, select)
        index = pd.MultiIndex([chosen.names] * 2, differences.pairs, names=["a", "b"])
        return pd.DataFrame(table, index)

    def ranks(
        self, alpha: float = 0.05, method: str = "wald", *, select: Sequence[str] | None = None
    ) -> pd.DataFrame:
        """Rank the estimates from the largest down, with the ranks that each could truly have.

        An estimate's best rank is 1 plus the number that `pairwise` finds larger, and its worst
        is the last less the number found smaller.

        Parameters
        ----------
        alpha : float
            The chance that any true rank lies outside its limits.
        method, select
            As in `pairwise`.

        Returns
        -------
        pandas.DataFrame
            Indexed as `params`, with the columns `rank`, `best` and `worst`. Rank 1 is the largest.
        """
        chosen, differences, table = self._compare(alpha, method, select)
        (first, second), count = differences.pairs, len(chosen.names)
        above, below = table["lower"] > 0, table["upper"] < 0
        winners = np.concatenate([first[above], second[below]])
        losers = np.concatenate([second[above], first[below]])
        columns = {
            "rank": stats.rankdata(-chosen.params, "min").astype(int),
            "best": 1 + np.bincount(losers, minlength=count),
            "worst": count - np.bincount(winners, minlength=count),
        }
        return pd.DataFrame(columns, chosen.names)

    def _compare(
        self, alpha: float, method: str, select: Sequence[str] | None
    ) -> tuple[Estimates, Differences, dict[str, Array]]:
        if Interval(alpha).method != method != "guarded":
            raise DataError(f'Comparisons take method="wald" or "guarded", not {method!r}.')
        inference = _selected(self._inference, select)
        chosen = inference.estimates
        if chosen.bounds is not None:  # quantiles' standard errors fail under ties
            method = "wald" if isinstance(inference.guard, str) else "guarded"
        if not 2 <= len(chosen.names) <= _MOST_COMPARED[method]:
            raise DataError(
                f"Comparisons need from 2 to {_MOST_COMPARED[method]:,} estimates, and there are "
                f"{len(chosen.names):,}. Use by= to get several, or select= to compare fewer."
            )
        if chosen.shrunken:
            warn(
                "Shrinking hides the differences of unusual groups, so these comparisons hold only "
                'if the groups scatter normally around one line. Use pool="slopes" to compare them.'
            )
        differences = Differences(dense(chosen.cov), float(chosen.df.min()))
        first, second = differences.pairs
        gaps = _separately(chosen, differences)
        tail = differences.tail(alpha)
        if method == "wald":
            lower, upper = gaps.interval(tail)
            _warn_if_certain(chosen, gaps, differences)
        else:
            guard = require_guard(inference).transformed(Linear(gaps.names, differences.matrix))
            lower, upper = require_guard(Inference(gaps, guard)).interval(tail, 2 * tail)
        pvalues = differences.adjusted(np.where(gaps.bse > 0, gaps.pvalues, 1))
        table = {"estimate": gaps.params, "std_err": gaps.bse, "lower": lower, "upper": upper}
        return chosen, differences, table | {"pvalue": np.where(gaps.bse > 0, pvalues, np.nan)}


def _selected(inference: Inference, select: Sequence[str] | None) -> Inference:
    if select is None:
        return inference
    estimates = inference.estimates
    rows = np.array(
        list(dict.fromkeys(choose_rows(estimates.names, estimates.params, False, select)))
    )
    picks = sparse.csr_array(
        (np.ones(len(rows)), (np.arange(len(rows)), rows)), (len(rows), len(estimates.names))
    )
    chosen = inference.transformed(Linear([estimates.names[row] for row in rows], compact(picks)))
    bounds = estimates.bounds and [estimates.bounds[row] for row in rows]
    return replace(chosen, estimates=replace(chosen.estimates, bounds=bounds))


def _separately(chosen: Estimates, differences: Differences) -> Estimates:
    """Return the differences with their variances alone, as their covariance would be huge."""
    first, second = differences.pairs
    cov = diagonal_matrix(differences.variances(differences.cov))
    df = np.minimum(chosen.df[first], chosen.df[second])
    cells = Cells(diagonal_matrix(np.ones(len(df))), df, df, df)
    params = chosen.params[first] - chosen.params[second]
    return Estimates([""] * len(df), params, cov, cov, cells, chosen.use_t)


def _warn_if_certain(chosen: Estimates, gaps: Estimates, differences: Differences) -> None:
    certain = np.flatnonzero((gaps.bse == 0) & (gaps.params != 0))
    if len(certain):
        names = listing(chosen.names[side[certain[0]]] for side in differences.pairs)
        warn(
            f"The difference between {names} has a standard error of zero, so it counts as "
            'certain. Use method="guarded".'
        )
