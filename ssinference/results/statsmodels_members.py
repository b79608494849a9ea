"""statsmodels' names for what other members give, and why its remaining ones are lacking."""

from __future__ import annotations

import math
from collections.abc import Iterator
from contextlib import contextmanager
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from ssinference.core import Array
from ssinference.errors import DataError, holding_warnings
from ssinference.results.report import CLUSTERS, STRATA, Report
from ssinference.results.unsupported import REASONS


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
        clusters = keywords.pop("groups", None)
        if cov_type == self.cov_type and clusters is None:
            return self
        with as_attribute(), holding_warnings():
            return self.get_robustcov_results(cov_type, **keywords)

    @property
    def cov_kwds(self) -> dict[str, Any]:
        """The names of the columns of clusters and strata, as `fit` takes them.

        Results keep no value for each row, so an array appears as "(groups)" or "(strata)".
        """
        keywords: dict[str, Any] = {}
        if clusters := self._report.detail(CLUSTERS):
            dimensions = clusters.split(", ")
            keywords["groups"] = dimensions if len(dimensions) == 2 else clusters
        if strata := self._report.detail(STRATA):
            keywords["strata"] = strata.split(", ") if ", " in strata else strata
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
