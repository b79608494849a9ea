"""Working regressions: the fits on labeled rows from which every adjustment is made."""

from __future__ import annotations

from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
from statsmodels.regression.linear_model import (
    OLS,
    WLS,
    OLSResults,
    RegressionResults,
    RegressionResultsWrapper,
)

from ssinference.design.features import Stack
from ssinference.estimation import Array
from ssinference.estimation.core import Target, regress, slopes_on_features
from ssinference.estimation.least_squares import LeastSquares, average
from ssinference.estimation.products import mix
from ssinference.estimation.sums import Coordinates
from ssinference.tables.rows import Tally


@dataclass
class Working:
    """One regression of the responses on some of a plan's features."""

    arm: Any  # the treatment's level, or None
    target: Target
    fit: LeastSquares
    intercept: bool  # False when the formula's own columns make up the constant
    details: list[str] = field(default_factory=list)  # for the summary

    @cached_property
    def rsquared(self) -> Array:
        shares, responses = self.fit.regressors.shares, self.target.responses
        total = shares @ (responses - average(responses, shares)) ** 2
        return np.asarray(1 - shares @ self.fit.residuals**2 / np.where(total > 0, total, np.nan))


@dataclass
class Plan:
    """One group's labeled rows with all that is learned from them, before any other is read."""

    key: tuple[Any, ...]  # the values of `by`
    members: Array  # the group's places among all labeled rows
    stack: Stack
    features: Array  # on the labeled rows, less `shift`
    shift: Array
    fit_weights: Array
    regressions: list[Working] = field(default_factory=list)
    tally: Tally = field(default_factory=Tally)
    cautions: list[str] = field(default_factory=list)  # warned of, and noted in the summary
    notes: list[str] = field(default_factory=list)
    estimand: Any = None  # whatever else the model wants to find again after the pass

    @classmethod
    def of(
        cls, key: tuple[Any, ...], members: Array, stack: Stack, features: Array, weights: Array
    ) -> Plan:
        shift = average(features, weights)
        return cls(key, members, stack, np.asfortranarray(features - shift), shift, weights)

    def regress(self, target: Target, arm: Any = None, intercept: bool = True) -> Working:
        fit = regress(self.features, self.shift, self.fit_weights, target)
        self.regressions.append(Working(arm, target, fit, intercept))
        return self.regressions[-1]

    def extend(self, part: Any) -> Array:
        """Add features that are computed from the others; return their positions."""
        start, added = len(self.shift), np.empty((len(part.names), len(self.features)))
        part.write(None, (self.features + self.shift).T, added, Tally())
        shift = average(added.T, self.fit_weights)
        self.stack = Stack([*self.stack.parts, part])
        self.features = np.vstack([self.features.T, added - shift[:, None]]).T
        self.shift = np.concatenate([self.shift, shift])
        return np.arange(start, len(self.shift))

    def coordinates(self) -> Coordinates:
        collinear = any(working.fit.regressors.nearly_collinear() for working in self.regressions)
        return Coordinates.suited_to(self.shift, self.features, collinear)

    def predictor(self, working: Working) -> Predictor:
        target, weights = working.target, self.fit_weights[working.target.rows]
        slopes = slopes_on_features(target, working.fit, len(self.shift))
        level: Array = (
            average(target.responses, weights)
            - average(self.features[target.rows], weights) @ slopes
        )
        return Predictor(self.shift, slopes, level)

    def constant_column(self, working: Working) -> int | None:
        """Find the column, aliased with our constant, that completes the formula's own."""
        regressors, columns = working.fit.regressors, working.target.columns
        if working.intercept:
            return None
        aliases, means = regressors.aliases(), regressors.means + self.shift[columns]
        nonzero = np.abs(means @ aliases) > 1e-7 * (np.abs(means) @ np.abs(aliases))
        return int(regressors.aliased[nonzero][0]) if nonzero.any() else None

    def statsmodels_fit(self, working: Working, response: int, name: str) -> Any:
        """Return a working regression as statsmodels' results, on the formula's own columns."""
        target, kept = working.target, working.fit.regressors.kept
        constant = self.constant_column(working)
        columns = target.columns[kept if constant is None else np.sort(np.append(kept, constant))]
        features = self.features[target.rows] + self.shift
        exog = pd.DataFrame(features[:, columns], columns=[self.stack.names[i] for i in columns])
        if constant is None:
            exog.insert(0, "Intercept", 1.0, allow_duplicates=True)
        offset = 0 if target.offset is None else features[:, target.offset]
        endog = pd.Series(target.responses[:, response] - offset, name=name)
        weights = self.fit_weights[target.rows]
        model = (
            OLS(endog, exog, hasconst=True)
            if (weights == 1).all()
            else WLS(endog, exog, weights, hasconst=True)
        )
        # statsmodels' own pseudo-inverse would drop a column whose scale is far from the others'.
        basis, triangle = np.linalg.qr(model.wexog)
        model.pinv_wexog = np.linalg.solve(triangle, basis.T)
        model.normalized_cov_params = model.pinv_wexog @ model.pinv_wexog.T
        model.wexog_singular_values = np.linalg.svd(triangle, compute_uv=False)
        model.rank = exog.shape[1]
        params = model.pinv_wexog @ model.wendog
        kind = OLSResults if isinstance(model, OLS) else RegressionResults
        return RegressionResultsWrapper(kind(model, params, model.normalized_cov_params))


@dataclass(frozen=True)
class Predictor:
    """A working regression as a function of features, a row each."""

    shift: Array
    slopes: Array
    level: Array

    def __call__(self, features: Array) -> Array:
        centred = features[: len(self.shift)] - self.shift[:, None]
        return np.asarray(mix(self.slopes.T, centred) + self.level[:, None])
