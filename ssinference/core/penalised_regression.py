"""The working regression of `penalty="auto"`."""

from __future__ import annotations

from dataclasses import dataclass, field, replace

import numpy as np

from ssinference.core import Array
from ssinference.core.cov_types import jackknife_type
from ssinference.core.matrices import group_sums
from ssinference.core.penalty import Penalty
from ssinference.core.regressors import Standardised
from ssinference.core.ridge import Ridge, RidgeFits, averaged_ridge, fit_free_columns, side_by_side
from ssinference.core.sample import TwoPhaseSample
from ssinference.core.working_regression import WorkingRegression


@dataclass(frozen=True)
class PenalisedRegression(WorkingRegression):
    """An averaged ridge fit. Until it is `finished`, its penalty is infinite."""

    fit: Ridge | RidgeFits
    penalty: Penalty = field(kw_only=True)
    explained: Array = field(kw_only=True)  # (n, r), the responses less any offset
    levels: Array | None = field(default=None, kw_only=True)  # as in `refitted`

    @classmethod
    def under(
        cls,
        penalty: Penalty,
        features: Array,
        shift: Array,
        weights: Array,
        responses: Array,
        columns: Array,
        rows: slice | Array,
        offset: int | None,
    ) -> PenalisedRegression:
        """Fit it, with the other arguments of `WorkingRegression.of`."""
        features = features[rows]
        regressors = Standardised(features[:, columns], weights[rows], shift[columns])
        explained = responses if offset is None else responses - features[:, [offset]]
        fit = fit_free_columns(regressors, explained, penalty)
        return cls(responses, rows, columns, offset, fit, penalty=penalty, explained=explained)

    def finished(self, sample: TwoPhaseSample) -> PenalisedRegression:
        covariance = None
        if sample.unlabeled.gram is not None:
            loadings = sample.centred(np.eye(len(sample.shift))[:, self.columns])
            covariance = sample.second_moment(loadings)
        clusters = sample.design.clusters
        if clusters is not None:
            clusters = clusters[self.rows]
        fit = averaged_ridge(
            self.fit.regressors, self.explained, self.penalty, covariance, clusters, self.levels
        )
        return replace(self, fit=fit)

    @property
    def parts(self) -> list[WorkingRegression]:
        if isinstance(self.fit, Ridge):
            return [self]
        penalty = replace(self.penalty, responses=[slice(None)])
        return [
            replace(
                self,
                responses=self.responses[:, span],
                explained=self.explained[:, span],
                fit=fit,
                penalty=penalty,
            )
            for span, fit in zip(self.penalty.responses, self.fit.fits, strict=True)
        ]

    def resampled(
        self, sample: TwoPhaseSample, responses: Array, rows: slice | Array
    ) -> PenalisedRegression:
        features = sample.features[rows]
        weights = sample.design.fit_weights[rows]
        regressors = Standardised(features[:, self.columns], weights, sample.shift[self.columns])
        explained = responses if self.offset is None else responses - features[:, [self.offset]]
        fits = [self.fit] if isinstance(self.fit, Ridge) else self.fit.fits
        refits = [
            fit.refit(regressors, explained[:, span])
            for span, fit in zip(self.penalty.responses, fits, strict=True)
        ]
        fit = side_by_side(refits)
        return replace(self, responses=responses, explained=explained, rows=rows, fit=fit)

    def refitted(
        self,
        features: Array,
        shift: Array,
        weights: Array,
        columns: Array,
        levels: Array | None = None,
    ) -> WorkingRegression:
        penalty = self.penalty.carried_over(self.columns, columns)
        refit = self.under(
            penalty, features, shift, weights, self.responses, columns, self.rows, self.offset
        )
        return replace(refit, arm=self.arm, intercept=self.intercept, levels=levels)

    def held_out_predictions(self, sample: TwoPhaseSample) -> Array:
        """Return each row's prediction, (n, r), by the slopes that were fitted without it.

        A fit with more columns than rows may all but reproduce its responses, and so tell nothing
        of how it predicts other rows. With r the jackknife's residual, leaving a row's unit out
        makes its prediction y - r. It also moves the mean prediction by minus the unit's sum of
        a r, which is put back so that all predictions compare.
        """
        clusters = sample.design.clusters
        if clusters is not None:
            clusters = clusters[self.rows]
        jackknife = jackknife_type(clusters is not None)
        residuals = jackknife.correct(self.fit.residuals, self.hat, clusters).values
        gap = sample.mean - sample.labeled_mean(self.rows)
        moves = self.fit.row_weights(gap[self.columns])[:, None] * residuals
        if clusters is not None:
            moves = group_sums(clusters, moves, clusters.max() + 1)[clusters]
        return np.asarray(self.responses - residuals + moves)
