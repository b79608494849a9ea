"""What results can do with their fit's data. This is all that they know of any subject."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import Any, NoReturn

import numpy as np
import pandas as pd

from ssinference.arrays import Array
from ssinference.errors import DataError
from ssinference.estimators.fit import Fit
from ssinference.estimators.regression.coefficients import by_group, estimands
from ssinference.inference.infer import Inference
from ssinference.postestimation import working
from ssinference.postestimation.adjustments import Component, components
from ssinference.postestimation.bootstrap import bootstrap_limits
from ssinference.postestimation.marginal_effects import Estimator, MarginalEffects
from ssinference.postestimation.prediction import Prediction, predict_mean, t_test_pairwise
from ssinference.postestimation.totals import weighted_totals
from ssinference.results.estimators import Estimators, StoredEstimators

_SEE_DIAGNOSTICS = "diagnostics() has the pooled slopes."


def needs_coefficients(what: str) -> DataError:
    """Return the refusal of something that only a regression's own coefficients have."""
    return DataError(f"{what} is for the coefficients of SSOLS, SSGLM and SSIV.")


def needs_size() -> DataError:
    """Return the refusal of a total whose size the weights cannot give."""
    return DataError(
        "total() needs the population's size here. The weights give it only for the results of "
        "SSMean.fit() themselves, with their data and without pool=."
    )


class Operations:
    """The operations on any fit's working regressions, and refusals of the others.

    A subject overrides what it does otherwise, and its model names the subclass in `_operations`.
    Results are pickled with this object, so it holds no table.

    Several methods take `coefficients`. Those are the results' estimates if they are a
    regression's coefficients, and None if they are anything else, such as a function of those.
    """

    residuals_title = "Residuals of the working regression"

    def __init__(self, fit: Fit) -> None:
        self.fit = fit

    def bootstrap(
        self, inference: Inference, labels_only: bool, tail: float, reps: int, seed: Any
    ) -> tuple[Array, Array]:
        """Return the bootstrap's lower and upper limits."""
        raise DataError(
            'method="bootstrap" is for means and treatment effects. Use method="guarded".'
        )

    def weighted_totals(self, dropped: int) -> Inference:
        """Return totals whose size is the sum of the weights, given the number of dropped rows."""
        raise needs_size()

    def ols_results(self) -> Any:
        """Return statsmodels' fit of each working regression."""
        return working.ols_results(self.fit)

    def components(
        self, inference: Inference, labels_only: bool, what: str
    ) -> list[list[Component]]:
        """List what each estimate is made of, for `diagnostics` and its plots."""
        return components(self.fit, inference, labels_only)

    def residuals(self, coefficients: Inference | None, what: str) -> Array:
        """Return (labeled rows, responses), with NaN on the rows that were not fitted."""
        residuals = np.full(self.fit.labeled.responses.shape, np.nan)
        for each, regression in self.fit.regressions():
            residuals[each.labeled.members[regression.rows]] = regression.fit.residuals
        return residuals

    def fitted_and_residuals(
        self, coefficients: Inference | None, what: str
    ) -> tuple[pd.DataFrame, pd.DataFrame]:
        """Return the labeled rows' fitted values and residuals, a column for each response."""
        labeled = self.fit.labeled
        residuals = self.residuals(coefficients, what)
        used = ~np.isnan(residuals[:, 0])
        fitted = labeled.responses - residuals
        return (
            pd.DataFrame(fitted[used], labeled.index[used], labeled.response_names),
            pd.DataFrame(residuals[used], labeled.index[used], labeled.response_names),
        )

    def plotted_residuals(self, component: Component, labels_only: bool) -> tuple[Array, Array]:
        """Return the fitted values and the residuals to draw for one part of an estimate."""
        regression, response = component.regression, component.adjustment.response
        rows = regression.groups.members[component.group]
        residuals = regression.fit.residuals[rows, response]
        return regression.responses[rows, response] - residuals, residuals

    def predict(self, coefficients: Inference | None, data: Any) -> pd.Series | pd.DataFrame:
        """Return the predictions for new rows, or without any the fitted values."""
        if data is None:
            fitted, _ = self.fitted_and_residuals(coefficients, "predict()")
            return fitted.squeeze("columns")
        return working.predict(self.fit, data)

    def prediction(
        self, coefficients: Inference, method: str, data: Any, added: Mapping[str, Any]
    ) -> Any:
        """Return a regression's own mean, with intervals by `method`: "wald" or "guarded"."""
        raise needs_coefficients("get_prediction()")

    def marginal_effects(
        self, estimators: Estimators, model: Any, **options: Any
    ) -> tuple[Estimators, list[str], list[str]]:
        """Return the effects, lines for the summary, and warnings. A pickle has no `model`."""
        raise needs_coefficients("get_margeff()")

    def compare_levels(
        self, results: Any, term: str, method: Any, alpha: float, labels: Sequence[str] | None
    ) -> Any:
        """Test the difference between each two levels of a regression's factor."""
        raise needs_coefficients("t_test_pairwise()")


# What the results of means and treatment effects can do beyond those of any model.


class MeanOperations(Operations):
    """Adds the bootstrap and totals, for a model whose estimand is `Means`."""

    def bootstrap(
        self, inference: Inference, labels_only: bool, tail: float, reps: int, seed: Any
    ) -> tuple[Array, Array]:
        return bootstrap_limits(self.fit, labels_only, inference, tail, reps, seed)

    def weighted_totals(self, dropped: int) -> Inference:
        if self.fit.specification.treatment is not None or self.fit.inference.source is not None:
            return super().weighted_totals(dropped)
        return weighted_totals(self.fit, dropped)


# What the results of pooled groups cannot do, as no group has a regression of its own.


class PooledOperations(Operations):
    """Refusals, each with what to do instead."""

    def bootstrap(
        self, inference: Inference, labels_only: bool, tail: float, reps: int, seed: Any
    ) -> NoReturn:
        raise DataError('The bootstrap cannot be used with pool=. Use method="guarded".')

    def ols_results(self) -> NoReturn:
        raise DataError(f"ols_results cannot be used with pool=. {_SEE_DIAGNOSTICS}")

    def predict(self, coefficients: Inference | None, data: Any) -> NoReturn:
        raise DataError(f"predict() cannot be used with pool=. {_SEE_DIAGNOSTICS}")


# What the results of a regression do with its own coefficients.


class RegressionOperations(Operations):
    """Residuals, predictions, marginal effects and comparisons of levels."""

    residuals_title = "Residuals of the labeled rows"

    def residuals(self, coefficients: Inference | None, what: str) -> Array:
        if coefficients is None:
            raise needs_coefficients(what)
        residuals = np.full(self.fit.labeled.responses.shape, np.nan)
        for estimand, params in by_group(self.fit, coefficients.estimates.params):
            residuals[estimand.group.members, 0] = estimand.residuals(params)
        return residuals

    def plotted_residuals(self, component: Component, labels_only: bool) -> tuple[Array, Array]:
        coefficients = self.fit.supervised if labels_only else self.fit.inference
        members = component.working.labeled.members
        residuals = self.residuals(coefficients, "plot_diagnostics()")[members, 0]
        return self.fit.labeled.responses[members, 0] - residuals, residuals

    def predict(self, coefficients: Inference | None, data: Any) -> pd.Series | pd.DataFrame:
        has_working_regression = estimands(self.fit)[0].regression.auxiliary is not None
        if data is None or has_working_regression:
            return super().predict(coefficients, data)
        if coefficients is None:
            raise needs_coefficients("predict()")
        prediction = self.prediction(coefficients, "wald", data, {})
        name = self.fit.specification.response_names[0]
        return pd.Series(prediction.predicted_mean, prediction.row_labels, name=name)

    def prediction(
        self, coefficients: Inference, method: str, data: Any, added: Mapping[str, Any]
    ) -> Prediction:
        return predict_mean(self.fit, coefficients, method, data, added)

    def marginal_effects(
        self, estimators: Estimators, model: Any, **options: Any
    ) -> tuple[Estimators, list[str], list[str]]:
        fit = self.fit
        regression = estimands(fit)[0].regression
        if regression.family is None:
            raise DataError("get_margeff() is for SSGLM. A linear model's are its coefficients.")
        effects = MarginalEffects(fit, **options)
        warnings = list(effects.warnings())
        labels_only = Estimator(fit.supervised, fit.baseline, fit.supervised_fractions)
        if estimators.supervised is None or fit.labels_only:
            margins = effects.of(labels_only)
            supervised = estimators.supervised and margins
            return StoredEstimators(margins, supervised), effects.details(False), warnings

        costly = bool(regression.costly_regressors)
        if model is None and not costly:
            raise DataError("get_margeff() needs the tables, which a pickle lacks. Fit again.")
        reading = None if model is None else model._reading_behind(fit)
        ours = Estimator(fit.inference, fit.estimates, fit.fractions, None if costly else reading)
        naive = None
        if fit.naive is not None and reading is not None:
            groups = [group.estimates.naive for group in fit.batches if group.estimates.naive]
            naive = effects.of(Estimator(fit.naive, groups, fit.fractions, reading, guessed=costly))
        margins_of_each = StoredEstimators(
            effects.of(ours._replace(stands_for_all=costly)),
            effects.of(labels_only._replace(stands_for_all=costly)),
            naive,
        )
        return margins_of_each, effects.details(every_row=not costly), warnings

    def compare_levels(
        self, results: Any, term: str, method: Any, alpha: float, labels: Sequence[str] | None
    ) -> Any:
        return t_test_pairwise(results, self.fit, term, method, alpha, labels)
