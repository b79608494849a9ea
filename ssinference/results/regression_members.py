"""The members of a result that a user of statsmodels' regressions expects."""

from __future__ import annotations

from collections.abc import Sequence
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from ssinference.errors import DataError, warn
from ssinference.estimators.fit import Fit
from ssinference.estimators.regression.coefficients import estimators
from ssinference.inference import hypotheses
from ssinference.inference.infer import Inference
from ssinference.postestimation import working
from ssinference.postestimation.marginal_effects import MarginalEffects
from ssinference.postestimation.prediction import model_residuals, predict_mean, t_test_pairwise
from ssinference.postestimation.working import working_residuals
from ssinference.results.estimators import Estimators, StoredDiagnostics, StoredEstimators
from ssinference.results.report import GoodnessOfFit, Report
from ssinference.results.statsmodels_members import as_attribute, refuse_keywords
from ssinference.support import require_supported


class RegressionMembers:
    """Residuals, predictions, marginal effects and tests of terms."""

    _estimators: Estimators
    _inference: Inference
    _report: Report
    _fit: Fit | None
    _model: Any
    _diagnostics: Any

    def _with_data(self, what: str) -> Fit:
        """Return the fit with its data, or say why `what` cannot be had."""
        if self._report.setting == "naive":
            raise DataError(
                f"{what} is not available for the naive fit, which is only for comparison. Fit the "
                "machine's labels with statsmodels to get it."
            )
        if self._fit is None:
            raise DataError(
                f"{what} needs the data, which results do not hold once they are loaded, or "
                "after remove_data(). Fit the model again."
            )
        arguments = self._fit.arguments
        require_supported(arguments.model, [what, *arguments.features])
        return self._fit

    def _like(self, *arguments: Any) -> Any:
        """Return other results, from the arguments of `SSResults`."""
        return type(self)(*arguments)

    @property
    def _coefficients(self) -> Inference | None:
        """The estimates if they are a regression's coefficients, and no function of them."""
        return self._inference if self._report.terms else None

    def _require_coefficients(self, what: str) -> Inference:
        if self._coefficients is None:
            raise DataError(f"{what} is for the coefficients of SSOLS, SSGLM and SSIV.")
        return self._coefficients

    def _goodness(self, name: str) -> GoodnessOfFit:
        """Return the R-squared of the coefficients, or for other models of the working fit."""
        report = self._report
        if report.regression is None and len(report.rsquared) == 1:
            (rsquared,) = report.rsquared
            inflation = (report.nobs - 1) / (report.nobs - 1 - report.regressors)
            return GoodnessOfFit(rsquared, 1 - (1 - rsquared) * inflation)
        if report.regression is None or report.regression.goodness is None or not report.terms:
            raise AttributeError(
                f"{name} is for the coefficients of SSOLS, SSGLM and SSIV, and for a model with "
                f"one working regression. Each of several has its own in ols_results."
            )
        return report.regression.goodness

    @property
    def df_model(self) -> int:
        """The number of coefficients, not counting the constant and absorbed effects."""
        if self._report.regression is None or self._coefficients is None:
            raise AttributeError(
                "df_model is for the coefficients of SSOLS, SSGLM and SSIV. The working "
                "regression's is ols_results.df_model."
            )
        return self._report.regression.df_model

    @property
    def rsquared(self) -> float:
        """The share of the labeled responses' variance that `fittedvalues` explain.

        With `absorb` or `pool`, it is the share within the levels or groups.
        """
        return self._goodness("rsquared").rsquared

    @property
    def rsquared_adj(self) -> float:
        """`rsquared`, adjusted for the number of coefficients."""
        return self._goodness("rsquared_adj").rsquared_adj

    @property
    def first_stage_f(self) -> pd.Series:
        """For `SSIV`, each endogenous column's robust first-stage F.

        It is taken on all rows if only the response is missing, and otherwise on the labeled ones.
        """
        regression = self._report.regression
        if regression is None or not regression.first_stage_f:
            raise AttributeError("first_stage_f is on the results of SSIV.")
        return pd.Series(regression.first_stage_f)

    @property
    def naive(self) -> Any:
        """With `predicted`, the results that take the predictions for the true values."""
        naive = self._estimators.naive
        if naive is None:
            raise AttributeError(
                "naive needs unlabeled rows, and a prediction in predicted= for each gold-standard "
                "column."
            )
        note = (
            "These intervals do not allow for the machine's errors. Show them for comparison only."
        )
        diagnostics = StoredDiagnostics([note], None)
        return self._like(
            StoredEstimators(naive), self._report.of_naive(naive.estimates), diagnostics
        )

    def _fitted_and_residuals(self, what: str) -> tuple[pd.DataFrame, pd.DataFrame]:
        """Return the labeled rows' fitted values and residuals, a column for each response."""
        fit = self._with_data(what)
        if self._report.regression is None:
            residuals = working_residuals(fit)
        else:
            self._with_data("fittedvalues")  # which predict() gives without new rows
            residuals = model_residuals(fit, self._require_coefficients(what))
        labeled = fit.labeled
        used = ~np.isnan(residuals[:, 0])
        frame = partial(pd.DataFrame, index=labeled.index[used], columns=labeled.response_names)
        return frame((labeled.responses - residuals)[used]), frame(residuals[used])

    @property
    def resid(self) -> pd.Series | pd.DataFrame:
        """The labeled responses less `fittedvalues`."""
        with as_attribute():
            _, residuals = self._fitted_and_residuals("resid")
        return residuals.squeeze("columns")

    @property
    def fittedvalues(self) -> pd.Series | pd.DataFrame:
        """A regression's mean on the labeled rows; for other models, the working regression's."""
        with as_attribute():
            fitted, _ = self._fitted_and_residuals("fittedvalues")
        return fitted.squeeze("columns")

    def predict(
        self, data: Any = None, *, offset: Any = None, exposure: Any = None
    ) -> pd.Series | pd.DataFrame:
        """Evaluate the working regression on new rows.

        With `auxiliary`, that is a linear regression which includes the auxiliary terms, and may
        leave a GLM's range. For the model's own mean, use `get_prediction`. A regression without
        `auxiliary` has no working regression, so it gives its own mean here too.

        Parameters
        ----------
        data : table, optional
            Rows with the covariates, and the columns of `by`. Without it, the result is
            `fittedvalues`, as in statsmodels.
        offset, exposure : float or array_like, optional
            For `SSGLM`, their values on these rows. The result is then the model's own mean.

        Returns
        -------
        pandas.Series or pandas.DataFrame
            Each response and arm has a column. A row that the fit would have dropped gets NaN.

        Examples
        --------
        >>> from ssinference import SSMean, datasets
        >>> forest = datasets.scanned_forest(seed=0)
        >>> forest["volume"] = forest.volume.sample(400, random_state=0)  # keep 400 labels
        >>> res = SSMean.from_formula("volume ~ height", forest).fit()
        >>> res.predict(forest[:2]).round(1)
        0    365.5
        1    286.5
        Name: volume, dtype: float64
        """
        if offset is not None or exposure is not None:
            self._require_coefficients("predict() with offset= or exposure=")
        elif data is None:
            fitted, _ = self._fitted_and_residuals("predict()")
            return fitted.squeeze("columns")
        else:
            fit = self._with_data("predict() on new rows")
            if self._report.regression is None or estimators(fit)[0].regression.auxiliary:
                return working.predict(fit, data)
            self._require_coefficients("predict()")
        prediction = self.get_prediction(data, offset=offset, exposure=exposure)
        name = self._report.responses[0]
        return pd.Series(prediction.predicted_mean, prediction.row_labels, name=name)

    def get_prediction(self, data: Any = None, *, offset: Any = None, exposure: Any = None) -> Any:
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
            The intervals are of the fit's own kind. They are for the mean, and not for a new
            response.

        Examples
        --------
        >>> from ssinference import SSOLS, datasets
        >>> forest = datasets.scanned_forest(seed=0)
        >>> forest["volume"] = forest.volume.sample(400, random_state=0)  # keep 400 labels
        >>> res = SSOLS.from_formula("volume ~ region", forest, auxiliary="height").fit()
        >>> res.get_prediction(forest[:1]).summary_frame().round(1)
            mean  mean_se  mean_ci_lower  mean_ci_upper
        0  356.9      6.4          344.4          369.5
        """
        coefficients = self._require_coefficients("get_prediction()")
        given = {"offset": offset, "exposure": exposure}
        added = {name: values for name, values in given.items() if values is not None}
        fit = self._with_data("get_prediction()")
        return predict_mean(fit, coefficients, self._report.default_method, data, added)

    def get_margeff(
        self,
        at: str = "overall",
        method: str = "dydx",
        *,
        dummy: bool = False,
        by_variable: bool = False,
        **unsupported: Any,
    ) -> Any:
        """Return results for a regression's marginal effects, one for each regressor.

        They are averaged over all rows, which are read again, or over the labeled rows if a
        regressor is a gold-standard variable.

        Parameters
        ----------
        at : {"overall", "mean"}
            Average the rows' effects, or take the effect at the regressors' means.
        method : {"dydx", "eydx", "dyex", "eyex"}
            Derivatives of the mean; "ey" and "ex" make them relative to the mean and to the
            regressor.
        dummy : bool
            For a 0/1 column, give the change from 0 to 1. A factor's other dummies are held at 0.
        by_variable : bool
            Give the effect of each variable through all its terms, such as `age` through both
            ``age`` and ``I(age**2)``. A factor's effects are then the changes from its reference
            level. By default, as in statsmodels, each column of the design counts as a regressor.
            `SSOLS` and `SSIV` need it set.
        **unsupported
            statsmodels' `atexog` and `count` are refused, with what to use instead.

        Returns
        -------
        SSResults

        Warns
        -----
        DataWarning
            If a variable is in several columns, and `by_variable` is not set.

        Examples
        --------
        >>> from ssinference import SSGLM, datasets
        >>> posts = datasets.judged_posts(seed=0)
        >>> options = {"family": "binomial", "predicted": {"spam": "judge_prob"}}
        >>> model = SSGLM.from_formula("spam ~ filter_d", posts[:500], posts[500:], **options)
        >>> model.fit().get_margeff(dummy=True).params.round(2)
        filter_d    0.51
        dtype: float64
        """
        refuse_keywords("get_margeff", unsupported)
        self._require_coefficients("get_margeff()")
        fit = self._with_data("get_margeff()")
        effects = MarginalEffects(fit, at, method, dummy, by_variable)
        warnings = effects.warnings()
        if fit.labels_only or (self._estimators.supervised is None and fit.baseline):
            margins = effects.of_labels()
            estimators = StoredEstimators(margins, self._estimators.supervised and margins)
            details = effects.details(every_row=False)
        else:
            passes = None if self._model is None else self._model._passes_behind(fit)
            estimators = StoredEstimators(*effects.of_each(passes))
            details = effects.details(every_row=not effects.gold)
        diagnostics = self._diagnostics
        if warnings:
            diagnostics = StoredDiagnostics([*warnings, *diagnostics.notes], diagnostics.balance)
        for message in warnings:
            warn(message)
        report = self._report.of_function(details, effects=True)
        return self._like(estimators, report, diagnostics, fit)

    def get_robustcov_results(
        self, cov_type: str = "HC1", use_t: bool | None = None, **cov_kwds: Any
    ) -> Any:
        """Fit the model again with another covariance, and the same kind of interval.

        Parameters
        ----------
        cov_type, use_t
            As in `fit`.
        **cov_kwds
            Such as ``groups="firm"``.

        Returns
        -------
        SSResults

        Examples
        --------
        >>> from ssinference import SSOLS, datasets
        >>> forest = datasets.scanned_forest(seed=0)
        >>> forest["volume"] = forest.volume.sample(400, random_state=0)  # keep 400 labels
        >>> res = SSOLS.from_formula("volume ~ region", forest, auxiliary="height").fit()
        >>> res.get_robustcov_results("cluster", groups="stand").bse.round(1)
        Intercept          6.7
        region[T.plain]    7.3
        dtype: float64
        """
        if self._model is None or self._fit is None:
            raise DataError(
                "get_robustcov_results() is for the results that fit() returned, as it fits the "
                "model again. Call it on those, and derive these from what it gives."
            )
        arguments = self._fit.arguments
        same_units = bool(arguments.groups) == ("groups" in cov_kwds)
        if arguments.population_size is not None and not same_units:
            raise DataError(
                "population_size counts clusters with groups=, and rows without, so it cannot "
                "carry over. Call fit() with the new population_size."
            )
        return self._model.fit(
            cov_type,
            cov_kwds,
            use_t,
            truncate=arguments.truncate,
            population_size=arguments.stratum_sizes or arguments.population_size,
            interval=arguments.interval,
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

        Examples
        --------
        >>> from ssinference import SSOLS, datasets
        >>> forest = datasets.scanned_forest(seed=0)
        >>> forest["volume"] = forest.volume.sample(400, random_state=0)  # keep 400 labels
        >>> res = SSOLS.from_formula("volume ~ region", forest, auxiliary="height").fit()
        >>> res.wald_test_terms().table[["statistic", "df_constraint"]].round(1)
                   statistic  df_constraint
        Intercept     3119.5              1
        region           4.8              1
        """
        self._require_coefficients("wald_test_terms()")
        return hypotheses.wald_test_terms(
            self, self._report.terms, skip_single, extra_constraints or [], combine_terms or []
        )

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

        Examples
        --------
        >>> from ssinference import SSOLS, datasets
        >>> forest = datasets.scanned_forest(seed=0)
        >>> forest["volume"] = forest.volume.sample(400, random_state=0)  # keep 400 labels
        >>> res = SSOLS.from_formula("volume ~ region", forest, auxiliary="height").fit()
        >>> pairs = res.t_test_pairwise("region")
        >>> pairs.result_frame[["coef", "std err", "reject-hs"]].round(1)
                     coef  std err  reject-hs
        plain-hills  15.2      6.9       True
        """
        self._require_coefficients("t_test_pairwise()")
        fit = self._with_data("t_test_pairwise()")
        return t_test_pairwise(self, fit, term_name, method, alpha, factor_labels)
