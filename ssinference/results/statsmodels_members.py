"""statsmodels' names for what other members give, and why its remaining ones are lacking."""

from __future__ import annotations

import math
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from ssinference.arrays import Array
from ssinference.errors import DataError, holding_warnings
from ssinference.results.report import CLUSTERS, MAXLAGS, STRATA, TIME, Report

# Names, with spaces between them, and why they are lacking. {name} stands for the one asked for.
_WORKING = "For the working regression on the labeled rows, see ols_results.{name}."
_LABELED_FIT = "Fit statsmodels' own model to the labeled rows to get theirs."
_REASONS = {
    "aic bic info_criteria llf": f"The estimates maximise no likelihood. {_WORKING}",
    "bic_deviance bic_llf deviance get_distribution im_ratio llf_scaled llnull null null_deviance "
    "pearson_chi2 prsquared pseudo_rsquared set_null_options": (
        f"The estimates maximise no likelihood. See rsquared for the fit. {_LABELED_FIT}"
    ),
    "compare_f_test compare_lm_test compare_lr_test conf_int_el el_test llr llr_pvalue "
    "score_test": (
        "Likelihoods and sums of squares on the labeled rows give no valid test of these "
        "estimates. Use wald_test, wald_test_terms, f_pvalue or conf_int."
    ),
    "centered_tss ess mse_model mse_resid mse_total scale ssr uncentered_tss": (
        f"The standard errors come from no single sum of squares. {_WORKING}"
    ),
    "het_scale normalized_cov_params": (
        "The covariance is no multiple of one design's inverse cross-products. Use cov_params()."
    ),
    "condition_number eigenvals get_influence outlier_test wresid": (
        f"The estimates come from no single least squares fit. {_WORKING}"
    ),
    "diagn get_hat_matrix_diag plot_added_variable plot_ceres_residuals plot_partial_residuals "
    "pred_table resid_anscombe resid_anscombe_scaled resid_anscombe_unscaled resid_dev "
    "resid_deviance resid_generalized resid_pearson resid_working": (
        "It checks a model of each row, which these estimates do not assume. See resid and "
        f"plot_diagnostics(). {_LABELED_FIT}"
    ),
    "fit_history initialize method mle_retvals mle_settings callback full_output max_start_irls "
    "maxiter start_params tol atol rtol": (
        "The solver has no settings and keeps no record. It runs until it converges, and a fit "
        "that does not converge raises a DataError."
    ),
    "count count_idx dummy_idx margeff_options results": (
        "Marginal effects are results of their own, whose summary() says how they were taken. "
        "For the step from 0 to 1, call get_margeff(dummy=True)."
    ),
    "atexog": (
        "Effects are taken over the rows or at their means. For other values, compare the means "
        "that get_prediction() gives there."
    ),
}
REASONS = {
    name: reason.format(name=name) for names, reason in _REASONS.items() for name in names.split()
}


@contextmanager
def as_attribute() -> Iterator[None]:
    """Turn a refusal into an AttributeError, so that `hasattr` works."""
    try:
        yield
    except DataError as error:
        raise AttributeError(str(error)) from None


def _robust_errors(cov_type: str) -> property:
    def errors(results: StatsmodelsMembers) -> pd.Series:
        return results._refitted(cov_type).bse

    return property(errors, doc=f"The standard errors of a fit with {cov_type}, and no clusters.")


def _robust_cov(cov_type: str) -> property:
    def cov(results: StatsmodelsMembers) -> Array:
        return np.asarray(results._refitted(cov_type).cov_params())

    return property(cov, doc=f"The covariance of a fit with {cov_type}, and no clusters.")


class StatsmodelsMembers:
    """The overall F test, other covariances, and the members of a GLM and of its margins."""

    _report: Report

    if not TYPE_CHECKING:  # or a type checker would accept any misspelt member

        def __getattr__(self, name: str) -> Any:
            if name in REASONS:
                raise AttributeError(f"These results have no {name}. {REASONS[name]}")
            # A property's own AttributeError leads here too, and its message must not be lost.
            return object.__getattribute__(self, name)

    HC0_se = _robust_errors("HC0")
    HC1_se = _robust_errors("HC1")
    HC2_se = _robust_errors("HC2")
    HC3_se = _robust_errors("HC3")
    cov_HC0 = _robust_cov("HC0")
    cov_HC1 = _robust_cov("HC1")
    cov_HC2 = _robust_cov("HC2")
    cov_HC3 = _robust_cov("HC3")

    def _refitted(self: Any, cov_type: str) -> Any:
        """Return the results with another covariance. The fit has given its warnings already."""
        keywords = self.cov_kwds
        if cov_type == self.cov_type and "groups" not in keywords:
            return self
        keywords = {"strata": keywords["strata"]} if "strata" in keywords else {}
        with as_attribute(), holding_warnings():
            return self.get_robustcov_results(cov_type, **keywords)

    @property
    def cov_kwds(self) -> dict[str, Any]:
        """The names of the columns of clusters, strata or time, and the lags, as `fit` takes them.

        Results keep no value for each row, so an array appears as "(groups)" or the like.
        """
        keywords: dict[str, Any] = {}
        if clusters := self._report.detail(CLUSTERS):
            dimensions = clusters.split(", ")
            keywords["groups"] = dimensions if len(dimensions) == 2 else clusters
        if strata := self._report.detail(STRATA):
            keywords["strata"] = strata.split(", ") if ", " in strata else strata
        if time := self._report.detail(TIME):
            keywords |= {"time": time, "maxlags": int(self._report.detail(MAXLAGS) or 0)}
        return keywords

    @property
    def cov_params_default(self: Any) -> Array:
        """`cov_params()`, as an array."""
        return np.asarray(self.cov_params())

    @property
    def k_constant(self: Any) -> int:
        """The number of a regression's constants: 0 or 1, or with `by` one for each group."""
        with as_attribute():
            self._require_coefficients("k_constant")
        return int(len(self.params) - self.df_model)

    def _overall_test(self: Any, name: str) -> tuple[float, float]:
        """Return the F statistic and the p-value of the hypothesis that every slope is zero."""
        with as_attribute():
            self._require_coefficients(name)
            slopes = ~self.params.index.isin(self._report.regression.intercepts)
            if slopes.sum() != self.df_model:
                raise DataError(f"{name} needs an intercept, not dummies that add up to one.")
            if not slopes.any():
                return math.nan, math.nan
            test = self.f_test(np.eye(len(slopes))[slopes])
        return float(test.fvalue), float(test.pvalue)

    @property
    def fvalue(self) -> float:
        """The statistic of `f_test` that all of a regression's slopes are zero."""
        statistic, _ = self._overall_test("fvalue")
        return statistic

    @property
    def f_pvalue(self) -> float:
        """The p-value of `fvalue`."""
        _, pvalue = self._overall_test("f_pvalue")
        return pvalue

    @property
    def family(self: Any) -> Any:
        """For `SSGLM`, statsmodels' family."""
        if not hasattr(self.model, "family"):
            raise AttributeError("family is on the results that SSGLM.fit() returns.")
        return self.model.family

    @property
    def converged(self) -> bool:
        """Always true, since a fit that does not converge raises a `DataError`."""
        return True

    @property
    def mu(self: Any) -> Array:
        """`fittedvalues`, as an array."""
        return np.asarray(self.fittedvalues)

    @property
    def resid_response(self: Any) -> pd.Series | pd.DataFrame:
        """The same as `resid`."""
        return self.resid

    def _of_margins(self, name: str, values: Any) -> Array:
        report = self._report
        if report.regression is None or report.terms or not report.effects:
            raise AttributeError(f"{name} is on the results that get_margeff() returns.")
        return np.asarray(values)

    @property
    def margeff(self: Any) -> Array:
        """For marginal effects, `params` as an array."""
        return self._of_margins("margeff", self.params)

    @property
    def margeff_se(self: Any) -> Array:
        """For marginal effects, `bse` as an array."""
        return self._of_margins("margeff_se", self.bse)

    @property
    def margeff_cov(self: Any) -> Array:
        """For marginal effects, `cov_params()` as an array."""
        return self._of_margins("margeff_cov", self.cov_params())


# statsmodels' members and arguments that have no valid meaning here, each with the reason.


def refuse_keywords(method: str, keywords: Iterable[str]) -> None:
    """Refuse keywords that a method does not take, and say why if statsmodels' does."""
    name = next(iter(keywords), None)
    if name is not None:
        reason = REASONS.get(name, "")
        raise TypeError(f"{method}() got an unexpected keyword argument {name!r}. {reason}".strip())
