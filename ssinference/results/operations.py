"""What results can do with their fit's data. This is all that they know of any subject."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from ssinference.core import Array
from ssinference.core.inference import Inference
from ssinference.engine.fit import Fit
from ssinference.errors import DataError
from ssinference.results import working
from ssinference.results.diagnostics import Component, components
from ssinference.results.estimators import Estimators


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
