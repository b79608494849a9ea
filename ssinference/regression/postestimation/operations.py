"""What the results of a regression do with its own coefficients."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from ssinference.core import Array
from ssinference.core.inference import Inference
from ssinference.errors import DataError
from ssinference.regression.estimator.coefficients import by_group, estimands
from ssinference.regression.postestimation import term_tests
from ssinference.regression.postestimation.marginal_effects import Estimator, MarginalEffects
from ssinference.regression.postestimation.prediction import Prediction, predict_mean
from ssinference.results.diagnostics import Component
from ssinference.results.estimators import Estimators, StoredEstimators
from ssinference.results.operations import Operations, needs_coefficients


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
        return term_tests.t_test_pairwise(results, self.fit, term, method, alpha, labels)
