"""The members of a result that a user of statsmodels' regressions expects."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from ssinference.core.estimates import Estimates
from ssinference.engine.fit import Fit
from ssinference.errors import DataError
from ssinference.regression import term_tests
from ssinference.regression.marginal_effects import MarginalEffects
from ssinference.regression.prediction import Prediction, predict_mean
from ssinference.regression.statistics import (
    ADJUSTED,
    DF_MODEL,
    RSQUARED,
    by_group,
    estimands,
    first_stage_f,
)
from ssinference.results import working
from ssinference.results.estimators import Estimators, StoredEstimators, StoredFindings
from ssinference.results.report import Report


class RegressionMembers:
    """Residuals, predictions, marginal effects and tests of terms."""

    _estimates: Estimates
    _estimators: Estimators
    _report: Report
    _fit: Fit | None
    _model: Any
    _findings: Any

    def _data(self, what: str) -> Fit:
        if self._report.setting == "naive":
            raise DataError(
                f"{what} is not available for the naive fit, which is only for comparison. Fit the "
                "machine's labels with statsmodels to get it."
            )
        if self._fit is None:
            raise DataError(
                f"{what} needs the data, which saved results do not hold. Fit the model again."
            )
        if what in self._fit.unavailable:
            raise DataError(f"{what} cannot be used with pool=. {self._fit.unavailable[what]}")
        return self._fit

    def _like(self, *arguments: Any) -> Any:
        """Return other results, from the arguments of `SSResults`."""
        return type(self)(*arguments)

    @property
    def _has_coefficients(self) -> bool:
        """Whether the estimates are a regression's coefficients, and no function of them."""
        return bool(self._report.terms)

    def _require_coefficients(self, what: str) -> None:
        if not self._has_coefficients:
            raise DataError(f"{what} is for the coefficients of SSOLS, SSGLM and SSIV.")

    def _statistic(self, name: str) -> float:
        if name not in self._report.statistics or not self._has_coefficients:
            raise AttributeError(
                f"{name} is for the coefficients of SSOLS, SSGLM and SSIV. The working "
                f"regression's is ols_results.{name}."
            )
        return self._report.statistics[name]

    @property
    def df_model(self) -> int:
        """The number of coefficients, not counting the constant and absorbed effects."""
        return int(self._statistic(DF_MODEL))

    @property
    def rsquared(self) -> float:
        """The share of the labeled responses' variance that `fittedvalues` explain.

        With `absorb`, it is the share within the levels.
        """
        return self._statistic(RSQUARED)

    @property
    def rsquared_adj(self) -> float:
        """`rsquared`, adjusted for the number of coefficients."""
        return self._statistic(ADJUSTED)

    @property
    def first_stage_f(self) -> pd.Series:
        """For `SSIV`, each endogenous column's robust first-stage F on the labeled rows."""
        if not first_stage_f(self._report):
            raise AttributeError("first_stage_f is on the results of SSIV.")
        return pd.Series(first_stage_f(self._report))

    @property
    def naive(self) -> Any:
        """With `predicted`, the results that take the machine's labels for true ones."""
        naive, report = self._estimators.naive, self._report
        if naive is None:
            raise AttributeError(
                "naive needs unlabeled rows, and a stand-in in predicted= for each costly column."
            )
        added = report.nobs_unlabeled or 0
        report = replace(
            report,
            title=f"Naive ({report.baseline} on the machine's labels)",
            setting="naive",
            nobs=report.nobs + added,
            nobs_unlabeled=0,
            df_resid=report.df_resid_supervised + added * (report.clusters is None),
            statistics={DF_MODEL: report.statistics[DF_MODEL]},
        )
        note = (
            "These intervals do not allow for the machine's errors. Show them for comparison only."
        )
        return self._like(StoredEstimators(naive), report, StoredFindings([note], None))

    def _labeled_rows(self, what: str) -> tuple[pd.DataFrame, pd.DataFrame]:
        """Return the labeled responses and their residuals."""
        try:
            fit = self._data(what)
            if estimands(fit):
                self._require_coefficients(what)
        except DataError as error:  # so that hasattr works
            raise AttributeError(str(error)) from None
        responses = fit.labeled.responses
        residuals = np.full(responses.shape, np.nan)
        if self._has_coefficients:
            for estimand, own in by_group(fit, self._estimates.params):
                residuals[estimand.group.members, 0] = estimand.residuals(own)
        else:
            for group, regression, _ in fit.regressions():
                residuals[group.labeled.members[regression.rows]] = regression.fit.residuals
        used, names = ~np.isnan(residuals[:, 0]), fit.labeled.response_names
        index = fit.labeled.index[used]
        return pd.DataFrame(responses[used], index, names), pd.DataFrame(
            residuals[used], index, names
        )

    @property
    def resid(self) -> pd.Series | pd.DataFrame:
        """The labeled responses less `fittedvalues`."""
        return self._labeled_rows("resid")[1].squeeze("columns")

    @property
    def fittedvalues(self) -> pd.Series | pd.DataFrame:
        """A regression's mean on the labeled rows; for other models, the working regression's."""
        responses, residuals = self._labeled_rows("fittedvalues")
        return (responses - residuals.to_numpy()).squeeze("columns")

    def predict(self, data: Any = None) -> pd.Series | pd.DataFrame:
        """Evaluate the working regression on new rows.

        With `auxiliary`, that is a linear regression which includes the auxiliary terms, and may
        leave a GLM's range. For the model's own mean, use `get_prediction`. A regression without
        `auxiliary` has no working regression, so it gives its own mean here too.

        Parameters
        ----------
        data : table, optional
            Rows with the covariates, and the columns of `by`. Without it, the result is
            `fittedvalues`, as in statsmodels.

        Returns
        -------
        pandas.Series or pandas.DataFrame
            Each response and arm has a column. A row that the fit would have dropped gets NaN.
        """
        fit = self._data("predict()")
        own_mean = any(each.regression.auxiliary is None for each in estimands(fit))
        if estimands(fit) and (data is None or own_mean):
            self._require_coefficients("predict()")
        if data is None:
            return self.fittedvalues
        if not own_mean:
            return working.predict(fit, data)
        found = self.get_prediction(data)
        return pd.Series(found.predicted_mean, found.row_labels, name=self._report.responses[0])

    def get_prediction(
        self, data: Any = None, *, offset: Any = None, exposure: Any = None
    ) -> Prediction:
        """Return a regression's own mean on some rows, with its intervals.

        Parameters
        ----------
        data : table, optional
            Rows with the formula's regressors, the columns of `by`, and any offset or exposure.
            By default, the labeled rows.
        offset, exposure : float or array_like, optional
            Their values on these rows, in place of a column of `data`.

        Returns
        -------
        object
            With `predicted_mean`, `se_mean`, `conf_int()` and `summary_frame()`, as in statsmodels.
            The intervals are for the mean, and not for a new response.
        """
        self._require_coefficients("get_prediction()")
        given = {"offset": offset, "exposure": exposure}
        added = {name: values for name, values in given.items() if values is not None}
        return predict_mean(self._data("get_prediction()"), self._estimates, data, added)

    def get_margeff(self, at: str = "overall", method: str = "dydx", *, dummy: bool = False) -> Any:
        """Return results for a GLM's marginal effects, one for each regressor.

        They are averaged over all rows, which are read again, or over the labeled rows if a
        regressor is costly. As in statsmodels, each column of the design counts as a regressor.

        Parameters
        ----------
        at : {"overall", "mean"}
            Average the rows' effects, or take the effect at the regressors' means.
        method : {"dydx", "eydx", "dyex", "eyex"}
            Derivatives of the mean; "ey" and "ex" make them relative to the mean and to the
            regressor.
        dummy : bool
            For a 0/1 column, give the change from 0 to 1. A factor's other dummies are held at 0.

        Returns
        -------
        SSResults
        """
        self._require_coefficients("get_margeff()")
        fit, ours = self._data("get_margeff()"), self._estimators
        regression = estimands(fit)[0].regression
        if regression.family is None:
            raise DataError("get_margeff() is for SSGLM. A linear model's are its coefficients.")
        effects, adjusted = MarginalEffects(fit, at, method, dummy), ours.supervised is not None
        adjusted = adjusted and not fit.labels_only
        every_row = adjusted and not regression.costly_regressors
        if every_row and self._model is None:
            raise DataError("get_margeff() needs the tables, which a pickle lacks. Fit again.")
        tables = self._model._tables if every_row else None
        estimators = StoredEstimators(
            effects.of(ours.inference, tables, noisy=adjusted and not every_row),
            ours.supervised and effects.of(ours.supervised, None, noisy=adjusted and not every_row),
            effects.of(ours.naive, tables) if ours.naive and every_row else None,
        )
        details = [*self._report.details, *effects.details(every_row)]
        report = replace(self._report, baseline="labels only", details=details, terms={})
        return self._like(estimators, report, self._findings, fit)

    def get_robustcov_results(
        self, cov_type: str = "HC1", use_t: bool | None = None, **cov_kwds: Any
    ) -> Any:
        """Fit the model again with another covariance.

        Parameters
        ----------
        cov_type, use_t
            As in `fit`.
        **cov_kwds
            Such as ``groups="firm"``.

        Returns
        -------
        SSResults
        """
        if self._model is None or self._fit is None:
            raise DataError(
                "get_robustcov_results() is for the results that fit() returned, as it fits the "
                "model again. Call it on those, and derive these from what it gives."
            )
        how = self._fit.arguments
        return self._model.fit(
            cov_type, cov_kwds, use_t, truncate=how.truncate, population_size=how.population_size
        )

    def wald_test_terms(
        self,
        skip_single: bool = False,
        extra_constraints: Sequence[tuple[str, Any]] | None = None,
        combine_terms: Sequence[str] | None = None,
        scalar: bool = True,
    ) -> Any:
        """Test, for each term of a regression, that all its coefficients are zero.

        Parameters
        ----------
        skip_single : bool
            Leave out the terms that have one coefficient.
        extra_constraints : list of (str, hypothesis), optional
            Further tests, each named, as `wald_test` takes them.
        combine_terms : list of str, optional
            For each, also test together all the terms that have it in their names.
        scalar : bool
            Taken for statsmodels' sake. The statistics are always numbers.

        Returns
        -------
        statsmodels.stats.contrast.WaldTestResults
        """
        self._require_coefficients("wald_test_terms()")
        extra, combine = extra_constraints or [], combine_terms or []
        return term_tests.wald_test_terms(self, self._report.terms, skip_single, extra, combine)

    def t_test_pairwise(
        self,
        term_name: str,
        method: str | list[str] = "hs",
        alpha: float = 0.05,
        factor_labels: Sequence[str] | None = None,
    ) -> Any:
        """Test the difference between each two levels of a regression's factor.

        Parameters
        ----------
        term_name : str
            The factor as the formula has it. With `by`, add the group, as in ``"C(g)[north]"``.
        method, alpha
            The correction for many tests, as in `statsmodels.stats.multitest.multipletests`.
        factor_labels : list of str, optional
            Names for the levels.

        Returns
        -------
        statsmodels.stats.contrast.MultiCompResult
            Its `result_frame` has a row for each pair.
        """
        self._require_coefficients("t_test_pairwise()")
        fit = self._data("t_test_pairwise()")
        return term_tests.t_test_pairwise(self, fit, term_name, method, alpha, factor_labels)
