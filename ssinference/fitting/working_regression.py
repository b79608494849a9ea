"""The working regression: the linear fit by which an estimate is sharpened."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, Protocol

import numpy as np

from ssinference.arrays import Array
from ssinference.arrays.grouping import Grouping
from ssinference.arrays.matrices import mix
from ssinference.fitting.hat import Hat
from ssinference.fitting.least_squares import LinearFit, fit_linear, left_out_residuals
from ssinference.fitting.ridge import Penalty, Ridge

EVERY_ROW = slice(None)


class AllRows(Protocol):
    """What a penalty needs to know of a sample of one group."""

    @property
    def clusters(self) -> Array | None:
        """Each labeled row's cluster."""

    def covariance(self, columns: Array) -> Array | None:
        """Return that of some features over all rows, or None if only their means are known."""


@dataclass(frozen=True)
class WorkingRegression:
    """The fit of some responses on c of the features, in each of G groups.

    Attributes
    ----------
    responses, rows
        The responses, a column each, on these of the labeled rows: a treatment's arm, or all.
    columns, used : (c,), (G, c)
        The positions of the features, and marks of those that each group's regression has.
    offset
        The position of a feature whose slope is fixed at 1.
    fits
        The one least squares fit, or a ridge fit for each set of responses with its own penalty.
    ridge
        The data of the latter. Until the regression is `finished`, their penalty is infinite.
    constants : (G,), optional
        For a formula with no intercept, the column that completes its own constant, or else -1.
    earlier_hat
        That of a fit from which its features were made.
    """

    responses: Array
    rows: slice | Array
    columns: Array
    used: Array
    offset: int | None
    fits: Sequence[LinearFit]
    ridge: Ridge | None = None
    arm: Any = None
    constants: Array | None = None
    earlier_hat: Hat | None = None

    @classmethod
    def of(
        cls,
        features: LabeledFeatures,
        responses: Array,
        columns: Array,
        rows: slice | Array = EVERY_ROW,
        offset: int | None = None,
        penalty: Penalty | None = None,
        absorb: Grouping | None = None,
        resample: bool = False,
    ) -> WorkingRegression:
        """Fit it. `responses` and `absorb` have only the regression's own rows."""
        groups = features.groups.take(rows)
        values = features.centred[rows]
        endog = responses if offset is None else responses - values[:, [offset]]
        exog = values if len(columns) == features.width else values[:, columns]
        size = features.shift[:, columns]
        used = features.used[:, columns]
        if penalty is not None:
            ridge = Ridge.of(endog, exog, groups, penalty, size, absorb)
            fits = [] if resample else ridge.unpenalised()
            return cls(responses, rows, columns, used, offset, fits, ridge)
        fit = fit_linear(
            endog, exog, groups, size=size, used=used, absorb=absorb, resample=resample
        )
        return cls(responses, rows, columns, used, offset, [fit])

    def refitted(
        self,
        features: LabeledFeatures,
        columns: Array,
        responses: Array | None = None,
        absorb: Grouping | None = None,
    ) -> WorkingRegression:
        """Fit its rows again on other columns, of which any new ones get no penalty."""
        penalty = self.ridge.penalty.carried_over(self.columns, columns) if self.ridge else None
        endog = self.responses if responses is None else responses
        refit = self.of(features, endog, columns, self.rows, self.offset, penalty, absorb)
        return replace(refit, responses=self.responses, arm=self.arm, constants=self.constants)

    def resampled(
        self, features: LabeledFeatures, responses: Array, rows: slice | Array
    ) -> WorkingRegression:
        """Return the same regression on some `rows` of a resample, which have these responses."""
        penalty = self.ridge.penalty if self.ridge else None
        refit = self.of(features, responses, self.columns, rows, self.offset, penalty, None, True)
        fits = refit.ridge.under_penalty_of(list(self.fits)) if refit.ridge else refit.fits
        return replace(refit, fits=fits, arm=self.arm)

    def without_features(self) -> WorkingRegression:
        """Return the fit on a constant alone."""
        fit = fit_linear(self.responses, self.responses[:, :0], self.groups)
        return WorkingRegression(
            self.responses, self.rows, self.columns[:0], fit.kept, None, [fit], arm=self.arm
        )

    def finished(self, sample: AllRows) -> WorkingRegression:
        """Return the fit once all rows' moments are known. Only a penalty has a use for them."""
        if self.ridge is None:
            return self
        covariance = sample.covariance(self.columns)
        clusters = sample.clusters
        clusters = None if clusters is None else clusters[self.rows]
        return replace(self, fits=self.ridge.averaged(covariance, clusters))

    @property
    def parts(self) -> list[WorkingRegression]:
        """The regression, cut into those whose responses share a hat matrix."""
        if self.ridge is None or len(self.fits) == 1:
            return [self]
        pairs = zip(self.ridge.penalty.responses, self.fits, strict=True)
        return [replace(self, responses=self.responses[:, span], fits=[fit]) for span, fit in pairs]

    @cached_property
    def fit(self) -> LinearFit:
        """The slopes and residuals of all the responses, with the richest of their hat matrices."""
        if len(self.fits) == 1:
            return self.fits[0]
        richest = max(self.fits, key=lambda fit: fit.hat.leverage.sum())
        slopes = np.concatenate([fit.slopes for fit in self.fits], axis=2)
        return richest.solved(slopes, np.hstack([fit.residuals for fit in self.fits]))

    @property
    def groups(self) -> Grouping:
        """The group of each of its rows."""
        return self.fit.groups

    @property
    def hat(self) -> Hat:
        """The projection that shrank the residuals."""
        return self.earlier_hat or self.fit.hat

    @property
    def df_resid(self) -> Array:
        """Each group's residual degrees of freedom."""
        hat = self.earlier_hat
        return self.fit.df_resid if hat is None else np.asarray(hat.size - hat.rank)

    @property
    def nearly_collinear(self) -> bool:
        """Whether sums of squares of its columns would lose digits that least squares needs."""
        return self.ridge is None and self.fit.nearly_collinear

    @property
    def aliased(self) -> Array:
        """Marks (G, c) of the columns that are used, and are constant or repeat earlier ones."""
        return np.asarray(self.used & ~self.fit.kept)

    def marks(self, of_columns: Array, width: int) -> Array:
        """Spread marks (G, c) of its columns over all `width` features, and mark the offset."""
        marks = np.zeros((len(of_columns), width), bool)
        marks[:, self.columns] = of_columns
        if self.offset is not None:
            marks[:, self.offset] = True
        return marks

    def widened(self, matrices: Array, width: int) -> Array:
        """Spread the rows of matrices (G, c, k) over all `width` features."""
        wide = np.zeros((len(matrices), width, matrices.shape[2]))
        wide[:, self.columns] = matrices
        return wide

    def slopes(self, width: int) -> Array:
        """Return the slopes (G, width, r) on all the features, the offset's 1 included."""
        slopes = self.widened(self.fit.slopes, width)
        if self.offset is not None:
            slopes[:, self.offset] = 1
        return slopes

    def whitening(self, width: int) -> Array:
        """Return slopes (G, width, q) for its kept columns and its offset, on comparable scales.

        In least squares the columns become uncorrelated too.
        """
        fit = self.fit
        factor = fit.factor
        if self.ridge is not None:
            factor = np.diag(1 / fit.columns.scale[0])[None, :, fit.kept[0]]
        slopes = self.widened(factor, width)
        if self.offset is None:
            return slopes
        of_offset = np.zeros((len(slopes), width, 1))
        of_offset[:, self.offset] = 1
        return np.concatenate([slopes, of_offset], axis=2)

    @cached_property
    def mean_square(self) -> Array:
        """The weighted mean (G, r) of the squared residuals."""
        return self.groups.weighted_mean(self.fit.residuals**2)

    @cached_property
    def rsquared(self) -> Array:
        """The share (G, r) of each response's variance that the fit explains."""
        total = self.groups.weighted_mean(self.groups.demean(self.responses)[1] ** 2)
        return np.asarray(1 - self.mean_square / np.where(total > 0, total, np.nan))

    @cached_property
    def press(self) -> Array:
        """The mean squared errors (G, r) when each row is left out of the fit.

        Where no fit without a row can predict it, the mean does.
        """
        errors = []
        for part in self.parts:
            _, centred = self.groups.demean(part.responses)
            errors.append(left_out_residuals(part.fit.residuals, part.fit.hat.leverage, centred))
        return self.groups.weighted_mean(np.hstack(errors) ** 2)

    def predictor(self, features: LabeledFeatures) -> Predictor:
        """Return the regression of one group as a function. It passes through its rows' means."""
        (slopes,) = self.slopes(features.width)
        (response_means,), _ = self.groups.demean(self.responses)
        (feature_means,) = self.groups.weighted_mean(features.centred[self.rows])
        return Predictor(features.shift[0], slopes, response_means - feature_means @ slopes)


@dataclass(frozen=True)
class Predictor:
    """The function level + (x - shift) @ slopes, of features that come a row each."""

    shift: Array
    slopes: Array
    level: Array

    def __call__(self, features: Array) -> Array:
        centred = features[: len(self.shift)] - self.shift[:, None]
        return np.asarray(mix(self.slopes.T, centred) + self.level[:, None])


@dataclass(frozen=True)
class LabeledFeatures:
    """The p features of n labeled rows.

    Attributes
    ----------
    centred, shift : (n, p), (G, p)
        The features less their group's labeled mean, and those means.
    used : (G, p)
        Marks of the features that each group would have by itself. It has no dummy for a level
        that it never saw.
    """

    centred: Array
    shift: Array
    groups: Grouping
    used: Array

    @property
    def width(self) -> int:
        """The number of features."""
        return int(self.shift.shape[1])
