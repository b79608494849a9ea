"""The working regression: the linear fit by which an estimate is sharpened."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, Protocol

import numpy as np

from ssinference.core import Array
from ssinference.core.hat import Hat
from ssinference.core.influence import EVERY_ROW
from ssinference.core.least_squares import LeastSquares, average, left_out_residuals
from ssinference.core.products import mix
from ssinference.core.regressors import Regressors, Standardised
from ssinference.core.sample import TwoPhaseSample


class LinearFit(Protocol):
    """A fit of r responses on p columns, by least squares or with a penalty."""

    residuals: Array  # (n, r)
    slopes: Array  # (p, r)

    @property
    def regressors(self) -> Standardised:
        """The columns, and which of them are used."""

    @property
    def hat(self) -> Hat:
        """The hat matrix."""

    @property
    def factor(self) -> Array:
        """F (p, k - 1), which turns the centred columns into the hat's basis less the constant."""

    def row_weights(self, gap: Array, constant: Array | float = 1.0) -> Array:
        """Return a (n,), each response's weight in the fit at the labeled mean plus `gap` (p,)."""


@dataclass(frozen=True)
class WorkingRegression:
    """The least squares fit of some responses, a column each, on some of a group's features."""

    responses: Array
    rows: slice | Array  # of the group's labeled rows: a treatment's arm, or all
    columns: Array
    offset: int | None  # the feature whose slope is fixed at 1
    fit: LinearFit
    arm: Any = None  # the treatment's level
    intercept: bool = True  # False if the formula's own columns make up the constant
    earlier_hat: Hat | None = None  # of a fit from which its features were made

    @classmethod
    def of(
        cls,
        features: Array,
        shift: Array,
        weights: Array,
        responses: Array,
        columns: Array,
        rows: slice | Array = EVERY_ROW,
        offset: int | None = None,
        resample: bool = False,
    ) -> WorkingRegression:
        """Fit it. `features` (n, p) has every labeled row of the group, with `shift` taken off."""
        features = features[rows]
        weights = weights[rows]
        regressors = Regressors(features[:, columns], weights, shift[columns])
        explained = 0.0 if offset is None else features[:, [offset]]
        fit = LeastSquares(regressors, responses - explained, weights, resample)
        return cls(responses, rows, columns, offset, fit)

    def finished(self, sample: TwoPhaseSample) -> WorkingRegression:
        """Return the fit once all rows' moments are known. Least squares has no use for them."""
        return self

    @property
    def parts(self) -> list[WorkingRegression]:
        """The regression, cut into those whose responses share a hat matrix."""
        return [self]

    def resampled(
        self, sample: TwoPhaseSample, responses: Array, rows: slice | Array
    ) -> WorkingRegression:
        """Return the same regression on some `rows` of a resample, which have these responses."""
        weights = sample.design.fit_weights
        refit = self.of(
            sample.features, sample.shift, weights, responses, self.columns, rows, self.offset, True
        )
        return replace(refit, arm=self.arm)

    def refitted(
        self,
        features: Array,
        shift: Array,
        weights: Array,
        columns: Array,
        levels: Array | None = None,
    ) -> WorkingRegression:
        """Fit its rows and responses again, on other columns. The arguments are those of `of`.

        If features and responses were demeaned within cells, `levels` has each of its rows' cell.
        """
        refit = self.of(features, shift, weights, self.responses, columns, self.rows, self.offset)
        return replace(refit, arm=self.arm, intercept=self.intercept)

    @property
    def size(self) -> int:
        """The number of rows in the fit."""
        return len(self.responses)

    @property
    def hat(self) -> Hat:
        """The projection that shrank the residuals."""
        return self.earlier_hat or self.fit.hat

    @property
    def effective_columns(self) -> float:
        """The trace of the fit's hat matrix, less the constant's 1."""
        return max(float(self.fit.hat.leverage.sum()) - 1, 0.0)

    @property
    def used(self) -> Array:
        """The positions of its features, the offset last."""
        return self.columns if self.offset is None else np.append(self.columns, self.offset)

    @cached_property
    def rsquared(self) -> Array:
        """The share of each response's variance that the fit explains."""
        shares = self.fit.regressors.shares
        total = shares @ (self.responses - average(self.responses, shares)) ** 2
        return np.asarray(1 - shares @ self.fit.residuals**2 / np.where(total > 0, total, np.nan))

    @cached_property
    def press(self) -> Array:
        """Each response's mean squared error (r,) when its row is left out of the fit.

        Where no fit without a row can predict it, the mean does.
        """
        shares = self.fit.regressors.shares
        errors = []
        for part in self.parts:
            centred = part.responses - average(part.responses, shares)
            errors.append(left_out_residuals(part.fit.residuals, part.fit.hat, centred))
        return np.asarray(shares @ np.hstack(errors) ** 2)

    def slopes(self, width: int) -> Array:
        """Return the slopes on all `width` features, the offset's 1 included."""
        slopes = np.zeros((width, self.responses.shape[1]))
        slopes[self.columns] = self.fit.slopes
        if self.offset is not None:
            slopes[self.offset] = 1
        return slopes

    def without_features(self, weights: Array) -> WorkingRegression:
        """Return the fit on a constant alone."""
        nothing = np.empty((len(weights), 0))
        plain = WorkingRegression.of(
            nothing, np.empty(0), weights, self.responses, self.columns[:0], self.rows
        )
        return replace(plain, arm=self.arm)


@dataclass(frozen=True)
class Predictor:
    """A working regression as a function of features, which come a row each."""

    shift: Array
    slopes: Array
    level: Array

    def __call__(self, features: Array) -> Array:
        centred = features[: len(self.shift)] - self.shift[:, None]
        return np.asarray(mix(self.slopes.T, centred) + self.level[:, None])
