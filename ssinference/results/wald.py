"""The members of a result that need its estimates and their covariance, and nothing else."""

from __future__ import annotations

import math
from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from ssinference.core import Array
from ssinference.core.estimates import Estimates
from ssinference.core.matrices import dense
from ssinference.engine.options import suffix
from ssinference.errors import DataError, listing, warn
from ssinference.results import hypotheses
from ssinference.results.intervals import Interval
from ssinference.results.report import Report


def _by_name_or_group(values: dict[Any, Any], names: list[str]) -> list[Any] | None:
    """Put values in the estimates' order, or return None if they are not for just those."""
    if values.keys() == set(names):
        return [values[name] for name in names]
    groups = {suffix(key if isinstance(key, tuple) else [key]): v for key, v in values.items()}
    # A group's own name may hold a bracket, so the longest ending that is a group counts.
    endings = [[name[at:] for at in range(len(name)) if name[at:] in groups] for name in names]
    matched = [found[0] for found in endings if found]
    whole = len(matched) == len(names) and len(set(matched)) == len(values)
    return [groups[ending] for ending in matched] if whole else None


class WaldInference:
    """Estimates, standard errors, tests and planning."""

    _estimates: Estimates
    _report: Report

    def _series(self, values: Array) -> pd.Series:
        return pd.Series(values, index=self._estimates.names, copy=True)

    def _per_estimate(self, values: Any, name: str) -> Array:
        names, keys = self._estimates.names, []
        try:
            if isinstance(values, Mapping | pd.Series):
                keys = list(values.keys())
                values = _by_name_or_group(dict(values), names)
            array = np.broadcast_to(np.asarray(values, dtype=float), len(names))
        except (TypeError, ValueError):
            array = np.array(np.nan)
        if not np.isfinite(array).all():
            advice = f" Its keys must be those names or their groups, and are {listing(keys)}."
            raise DataError(
                f"{name} must be a number, or one for each of {listing(names)}."
                + advice * bool(keys)
            )
        return array

    @property
    def params(self) -> pd.Series:
        """The estimates."""
        return self._series(self._estimates.params)

    @property
    def bse(self) -> pd.Series:
        """The standard errors."""
        return self._series(self._estimates.bse)

    @property
    def tvalues(self) -> pd.Series:
        """The estimates divided by their standard errors."""
        return self._series(self._estimates.statistics)

    @property
    def pvalues(self) -> pd.Series:
        """The two-sided p-values of the hypotheses that each estimate is zero."""
        return self._series(self._estimates.pvalues)

    @property
    def nobs(self) -> int:
        """The number of labeled rows used."""
        return self._report.nobs

    @property
    def nobs_unlabeled(self) -> float:
        """The number of unlabeled rows used, or infinity if the population's means are known."""
        return math.inf if self._report.nobs_unlabeled is None else self._report.nobs_unlabeled

    @property
    def nobs_dropped(self) -> int:
        """The number of rows, labeled or not, dropped for a gap or a weight of zero."""
        return self._report.nobs_dropped

    @property
    def df_resid(self) -> int:
        """The residual degrees of freedom, or the number of labeled clusters less one.

        With `by`, each interval uses those of its own group.
        """
        return self._report.df_resid

    @property
    def cov_type(self) -> str:
        """The kind of covariance."""
        return self._report.cov_type

    @property
    def use_t(self) -> bool:
        """Whether intervals and tests use the t and F distributions."""
        return self._estimates.use_t

    def cov_params(self) -> pd.DataFrame:
        """Return the joint covariance of the estimates.

        Returns
        -------
        pandas.DataFrame
        """
        names = self._estimates.names
        return pd.DataFrame(dense(self._estimates.cov), names, names, copy=True)

    def t_test(self, r_matrix: Any, use_t: bool | None = None) -> Any:
        """Test linear hypotheses one at a time.

        Parameters
        ----------
        r_matrix : str, array_like or tuple
            Such as ``"y[a] = y[b]"``, a matrix R, or (R, q), for R @ params = q.
        use_t : bool, optional
            Overrides the results' `use_t`.

        Returns
        -------
        statsmodels.stats.contrast.ContrastResults
        """
        return hypotheses.t_test(self._estimates, r_matrix, self.use_t if use_t is None else use_t)

    def wald_test(self, r_matrix: Any, use_f: bool | None = None, scalar: bool = True) -> Any:
        """Test linear hypotheses jointly.

        With G clusters, the statistic of q constraints gets Hotelling's scaling, and is referred
        to F(q, G - q).

        Parameters
        ----------
        r_matrix : str, array_like or tuple
            As in `t_test`.
        use_f : bool, optional
            Use the F distribution, not chi-squared. By default, when `use_t` is true.
        scalar : bool
            Give the statistic as a number, not a 1 by 1 array.

        Returns
        -------
        statsmodels.stats.contrast.ContrastResults
        """
        use_f = self.use_t if use_f is None else use_f
        clustered = self._report.clusters is not None
        return hypotheses.wald_test(self._estimates, r_matrix, use_f, scalar, clustered)

    def f_test(self, r_matrix: Any) -> Any:
        """Test linear hypotheses jointly, on the F distribution.

        Parameters
        ----------
        r_matrix : str, array_like or tuple
            As in `t_test`.

        Returns
        -------
        statsmodels.stats.contrast.ContrastResults
        """
        return self.wald_test(r_matrix, use_f=True)

    def labels_needed(self, half_width: float, alpha: float = 0.05) -> int | pd.Series:
        """Project how many labels, in all, would give an interval of some half-width.

        New labels go to the unlabeled rows while there are any, and then come with new rows.

        Parameters
        ----------
        half_width : float
            Half the width wanted.
        alpha : float
            The significance level: 0.05 gives 95% intervals.

        Returns
        -------
        int or pandas.Series
            A Series if there are several estimates, counting the labels of each one's group.
        """
        estimates, widths = self._estimates, self._per_estimate(half_width, "half_width")
        if (widths <= 0).any():
            raise DataError(f"half_width must be positive, not {half_width!r}.")
        if estimates.shrunken:
            raise DataError(
                "The error of a shrunken estimate does not fall as 1/n, so it cannot be projected. "
                'Use pool="slopes".'
            )
        if not estimates.bse.all():
            raise DataError("A standard error is zero, so there is no variance to project from.")
        exact = estimates.labels_for((widths / estimates.critical(Interval(alpha).tail)) ** 2)
        if (exact > estimates.size + 0.5).any() and self.nobs_unlabeled:
            warn("Labeling every unlabeled row would not be enough: the count includes new rows.")
        needed = np.maximum(np.ceil(exact - 1e-6), self._report.regressors + 2)
        return int(needed[0]) if len(needed) == 1 else self._series(needed).map(int)
