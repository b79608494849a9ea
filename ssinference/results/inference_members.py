"""The members of a result that need its estimates and their uncertainty, and no data."""

from __future__ import annotations

import math
from typing import Any

import numpy as np
import pandas as pd

from ssinference.arrays import Array
from ssinference.arrays.matrices import dense
from ssinference.errors import DataError, warn
from ssinference.inference import hypotheses
from ssinference.inference.estimates import Estimates
from ssinference.inference.infer import Inference
from ssinference.inference.intervals import Interval
from ssinference.inference.projection import Projection
from ssinference.results.comparisons import per_estimate
from ssinference.results.report import STRATA, WEIGHTS, Report
from ssinference.results.side_by_side import register_with_maketables


class InferenceMembers:
    """Estimates, standard errors, tests and planning."""

    _estimates: Estimates
    _inference: Inference
    _report: Report

    def _series(self, values: Array) -> pd.Series:
        return pd.Series(values, index=self._estimates.names, copy=True)

    @property
    def _guarded(self) -> bool:
        """Whether the fit was told to use the guarded interval throughout."""
        return self._report.default_method == "guarded"

    @property
    def params(self) -> pd.Series:
        """The estimates."""
        register_with_maketables()  # which asks for these first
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
        """The two-sided p-values of the hypotheses that each estimate is zero.

        Under ``fit(interval="guarded")``, each is the `alpha` at which `conf_int` reaches zero.
        """
        return self._series(Interval(method=self._report.default_method).pvalues(self._inference))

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
        """The number of rows, labeled or not, dropped for a missing value or a weight of zero."""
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

        Examples
        --------
        >>> from ssinference import SSMean, datasets
        >>> forest = datasets.scanned_forest(seed=0)
        >>> forest["volume"] = forest.volume.sample(400, random_state=0)  # keep 400 labels
        >>> res = SSMean.from_formula("volume ~ height", forest, by="region").fit()
        >>> res.cov_params().round(1)
                       volume[hills]  volume[plain]
        volume[hills]           41.2            0.0
        volume[plain]            0.0            7.1
        """
        names = self._estimates.names
        return pd.DataFrame(dense(self._estimates.cov), names, names, copy=True)

    def t_test(
        self, r_matrix: Any, use_t: bool | None = None, *, alternative: str = "two-sided"
    ) -> Any:
        """Test linear hypotheses one at a time.

        Under ``fit(interval="guarded")``, the intervals and p-values are the guarded ones.

        Parameters
        ----------
        r_matrix : str, array_like or tuple
            Such as ``"y[a] = y[b]"``, a matrix R, or (R, q), for R @ params = q.
        use_t : bool, optional
            Overrides the results' `use_t`.
        alternative : {"two-sided", "larger", "smaller"}
            "larger" tests against R @ params > q, and gives a lower bound, as in `conf_int`.

        Returns
        -------
        statsmodels.stats.contrast.ContrastResults

        Examples
        --------
        >>> from ssinference import SSMean, datasets
        >>> forest = datasets.scanned_forest(seed=0)
        >>> forest["volume"] = forest.volume.sample(400, random_state=0)  # keep 400 labels
        >>> res = SSMean.from_formula("volume ~ height", forest, by="region").fit()
        >>> test = res.t_test("volume[hills] = volume[plain]")
        >>> test.summary_frame()[["coef", "std err", "z"]].round(2)
             coef  std err     z
        c0 -15.33     6.95 -2.21
        """
        if not self._guarded:
            use_t = self.use_t if use_t is None else use_t
            return hypotheses.t_test(self._estimates, r_matrix, use_t, alternative)
        if use_t is not None and not use_t:
            raise DataError(
                'use_t=False cannot be used with interval="guarded", which rests on the t '
                "distribution."
            )
        return hypotheses.guarded_t_test(self._inference, r_matrix, alternative)

    def wald_test(self, r_matrix: Any, use_f: bool | None = None, scalar: bool = True) -> Any:
        """Test linear hypotheses jointly.

        With G clusters, the statistic of q constraints gets Hotelling's scaling, and is referred
        to F(q, G - q). Under ``fit(interval="guarded")``, the statistic comes from the guarded
        interval of the combination of constraints that is furthest from its null, on the effective
        degrees of freedom. One constraint then has the p-value of `t_test`.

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

        Examples
        --------
        >>> from ssinference import SSMean, datasets
        >>> forest = datasets.scanned_forest(seed=0)
        >>> forest["volume"] = forest.volume.sample(400, random_state=0)  # keep 400 labels
        >>> res = SSMean.from_formula("volume ~ height", forest, by="region").fit()
        >>> test = res.wald_test("volume[hills] = 360, volume[plain] = 375")
        >>> print(f"chi2 = {test.statistic:.2f}, p = {test.pvalue:.3f}")
        chi2 = 1.29, p = 0.525
        """
        use_f = self.use_t if use_f is None else use_f
        clustered = self._report.clusters is not None
        if self._guarded:
            return hypotheses.guarded_wald_test(self._inference, r_matrix, use_f, scalar, clustered)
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

        Examples
        --------
        >>> from ssinference import SSMean, datasets
        >>> forest = datasets.scanned_forest(seed=0)
        >>> forest["volume"] = forest.volume.sample(400, random_state=0)  # keep 400 labels
        >>> res = SSMean.from_formula("volume ~ height", forest, by="region").fit()
        >>> test = res.f_test("volume[hills] = volume[plain]")
        >>> print(f"F = {test.fvalue:.2f}, p = {test.pvalue:.3f}")
        F = 4.87, p = 0.031
        """
        return self.wald_test(r_matrix, use_f=True)

    def labels_needed(self, half_width: float, alpha: float = 0.05) -> int | pd.Series:
        """Project how many labels, in all, would give an interval of some half-width.

        New labels go to the unlabeled rows while there are any, and then come with new rows.
        A finite population ends the count. The interval is the fit's own: Wald's, or the guarded
        one.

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

        Examples
        --------
        >>> from ssinference import SSMean, datasets
        >>> posts = datasets.judged_posts(seed=0)
        >>> res = SSMean.from_formula("spam ~ judge", posts[:300], posts[300:]).fit()
        >>> res.labels_needed(half_width=0.02)
        731
        """
        estimates = self._estimates
        widths = per_estimate(half_width, "half_width", estimates.names)
        if (widths <= 0).any():
            raise DataError(f"half_width must be positive, not {half_width!r}.")
        if estimates.shrunken:
            raise DataError(
                "The error of a shrunken estimate does not fall as 1/n, so it cannot be projected. "
                'Use pool="slopes".'
            )
        projection = self._projection(self._inference)
        if not projection.uncertain.all():
            raise DataError("A standard error is zero, so there is no variance to project from.")
        exact = projection.labels_for(widths, Interval(alpha).alpha)
        if not np.isfinite(exact).all():
            raise DataError(
                f"No number of labels is projected to give a half_width of {half_width!r}. Ask for "
                "a wider interval."
            )
        with_new_rows = (exact > estimates.size + 0.5).any()
        if with_new_rows and self._has_unequal_fractions:
            warn(
                "Past the rows in hand, the count takes every part of the population to have been "
                "sampled at the overall rate, so it is rough. Ask again as labels arrive."
            )
        elif with_new_rows and self.nobs_unlabeled:
            warn("Labeling every unlabeled row would not be enough: the count includes new rows.")
        needed = np.maximum(np.ceil(exact - 1e-6), self._report.regressors + 2)
        return int(needed[0]) if len(needed) == 1 else self._series(needed).map(int)

    @property
    def _has_unequal_fractions(self) -> bool:
        """Whether parts of a finite population may have been sampled at different rates."""
        report = self._report
        return bool(report.sampling_fraction and (report.detail(STRATA) or report.detail(WEIGHTS)))

    def _projection(self, inference: Inference) -> Projection:
        """Return how the fit's own interval would shorten with more labels."""
        report = self._report
        fraction = report.sampling_fraction
        most = math.inf
        if fraction and report.clusters is None:  # the size of clusters not drawn is unknown
            most = (report.nobs + (report.nobs_unlabeled or 0)) / fraction
        return Projection.of(inference, self._guarded, fraction, most)
