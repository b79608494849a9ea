"""A regression's own mean on new rows, with its intervals."""

from __future__ import annotations

import itertools
from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd
from statsmodels.stats.contrast import MultiCompResult, t_test_multi

from ssinference.arrays import Array
from ssinference.arrays.matrices import dense
from ssinference.data.options import suffix
from ssinference.errors import DataError, listing
from ssinference.estimators.fit import Fit
from ssinference.estimators.regression.coefficients import Coefficients, by_group, estimators
from ssinference.estimators.regression.columns import ModelTerms
from ssinference.fitting.equations import Family
from ssinference.formula.factors import LevelFactor
from ssinference.formula.terms import columns_of
from ssinference.inference.estimates import Estimates
from ssinference.inference.guarded import quadratic_forms
from ssinference.inference.infer import Inference
from ssinference.inference.intervals import Interval
from ssinference.inference.pointwise import Pointwise
from ssinference.io.rows import Rows, Tally, require_columns
from ssinference.io.sources import as_source


@dataclass(frozen=True, repr=False)
class Prediction:
    """A model's mean on some rows. A row that the fit would have dropped has NaN."""

    _linear: Array
    _error: Array  # of the linear predictor
    _intervals: Sequence[tuple[Array, Pointwise]]  # each group's rows, and their linear predictors
    _family: Family | None
    row_labels: pd.Index

    def _mean(self, linear: Array) -> Array:
        with np.errstate(all="ignore"):
            return linear.copy() if self._family is None else self._family.mean(linear)

    @property
    def predicted_mean(self) -> Array:
        """The mean of each row."""
        return self._mean(self._linear)

    @property
    def se_mean(self) -> Array:
        """Its standard error, by the delta method."""
        slope = 1.0 if self._family is None else self._family.slope(self._linear)
        return np.asarray(np.abs(slope) * self._error)

    def conf_int(self, alpha: float = 0.05) -> Array:
        """Return the limits of each mean, found on the scale of the linear predictor.

        Parameters
        ----------
        alpha : float
            The significance level: 0.05 gives 95% intervals.

        Returns
        -------
        numpy.ndarray
            The lower limits in column 0 and the upper in column 1.
        """
        tail = Interval(alpha).tail
        ends = np.full((len(self._linear), 2), np.nan)
        for positions, intervals in self._intervals:
            ends[positions] = np.column_stack(intervals.limits(tail, alpha))
        family = self._family
        if family is not None and family.has_units and family.limits[0] == 0:
            ends = ends.clip(0)  # beyond 0, a power of the linear predictor turns back
        return np.sort(self._mean(ends), axis=1)

    def summary_frame(self, alpha: float = 0.05) -> pd.DataFrame:
        """Return each row's `mean`, `mean_se`, `mean_ci_lower` and `mean_ci_upper`.

        Parameters
        ----------
        alpha : float
            The significance level: 0.05 gives 95% intervals.

        Returns
        -------
        pandas.DataFrame
        """
        values = np.column_stack([self.predicted_mean, self.se_mean, self.conf_int(alpha)])
        names = ["mean", "mean_se", "mean_ci_lower", "mean_ci_upper"]
        return pd.DataFrame(values, self.row_labels, names)


def model_residuals(fit: Fit, coefficients: Inference) -> Array:
    """Return a regression's own residuals (n, 1), with NaN on the rows that were not fitted."""
    residuals = np.full(fit.labeled.responses.shape, np.nan)
    for estimator, params in by_group(fit, coefficients.estimates.params):
        residuals[estimator.group.members, 0] = estimator.residuals(params)
    return residuals


def predict_mean(
    fit: Fit, coefficients: Inference, method: str, data: Any, added: Mapping[str, Any]
) -> Prediction:
    """Evaluate the model on new rows, or on the labeled ones.

    The intervals' `method` is "wald" or "guarded", and `added` is an offset or exposure.
    """
    regression = estimators(fit)[0].regression
    if regression.absorb:
        raise DataError(
            "A model with absorb= cannot predict, as the labels do not give each level's effect on "
            "the true response. Use fittedvalues, or put the factor in the formula."
        )
    if data is None and added:
        raise DataError(f"{next(iter(added))}= is for new rows, and none are given.")
    for role in added:
        if getattr(regression.terms, role) is None:
            raise DataError(f"{role}= cannot be used, as the model was built without an {role}.")
    if data is None:
        rows = replace(fit.labeled.rows, position=0)
        index = fit.labeled.index
    else:
        not_needed: dict[str, Any] = dict.fromkeys(["instruments", *added])
        rows, index = _new_rows(fit, replace(regression.terms, **not_needed), data)
    given_offset = _given_offset(added, index)

    estimates = coefficients.estimates
    groups = {
        estimator.group.key: (estimator, places)
        for estimator, places in by_group(fit, np.arange(len(estimates.params)))
    }
    linear = np.full(len(index), np.nan)
    error = np.full(len(index), np.nan)
    intervals = []
    for key, members in rows.grouped(fit.options.by):
        if key in fit.dropped_rows.groups:
            continue
        if key not in groups:
            raise DataError(f"The group {listing(key)} in {rows.where} has no regression.")
        estimator, places = groups[key]
        part = rows.take(members)
        positions = part.positions
        design, offset = _design(estimator, part, added)
        linear[positions] = estimates.params[places] @ design + offset + given_offset[positions]
        error[positions] = _standard_errors(estimates, places, design.T)
        if method == "guarded":
            pointwise = coefficients.require_guard().combinations(design.T, places)
            pointwise = replace(pointwise, params=linear[positions])  # with the offset
        else:
            df = estimates.df[places].min(keepdims=True) if estimates.use_t else None
            pointwise = Pointwise(linear[positions], error[positions], df)
        intervals.append((positions, pointwise))
    return Prediction(linear, error, intervals, regression.family, index)


def _standard_errors(estimates: Estimates, places: Array, design: Array) -> Array:
    """Return those (m,) of design @ params[places], for a design of shape (m, k)."""
    block = np.ix_(places, places)
    return np.sqrt(
        estimates.largest_variances(lambda cov: quadratic_forms(design, dense(cov)[block]))
    )


def _new_rows(fit: Fit, terms: ModelTerms, data: Any) -> tuple[Rows, pd.Index]:
    """Return the complete ones among some new rows, and the labels of them all."""
    source = as_source(_named(data, columns_of(terms.regressors.expressions)), "new")
    names = columns_of(terms.expressions)
    wanted = list(dict.fromkeys([*names, *fit.options.by]))
    require_columns(wanted, source.columns, source.name)
    frame = source.collect(wanted or source.columns[:1], fit.labeled.schema.text)
    index = frame.index if source.frame is None else source.frame.index
    frame = frame.set_axis(index)
    types = {name: fit.labeled.types[name] for name in names}
    schema = replace(fit.labeled.schema, types=types, weights=None, fills={}, flagged=())
    return schema.complete(schema.convert(frame, source.name, 0), Tally()), index


def _given_offset(added: Mapping[str, Any], index: pd.Index) -> Array:
    """Return, for each new row, the offset and the log of the exposure that were given."""
    total = np.zeros(len(index))
    for role, given in added.items():
        if isinstance(given, pd.Series) and not given.index.equals(index):
            shares_labels = given.index.is_unique and index.isin(given.index).all()
            given = given.reindex(index) if shares_labels else given
        try:
            values = np.broadcast_to(np.asarray(given, dtype=float), len(index))
        except (TypeError, ValueError):
            raise DataError(
                f"{role}= must be one number, or one for each of the {len(index):,} new rows."
            ) from None
        if role == "exposure" and (values <= 0).any():
            raise DataError("exposure= must be above 0 on every row.")
        total += np.log(values) if role == "exposure" else values
    return total


def _named(data: Any, regressors: list[str]) -> Any:
    """Name the columns of an array of numbers. Any other table has its own names."""
    if not isinstance(data, np.ndarray | list):
        return data
    values = np.asarray(data)
    if values.dtype.kind not in "fiub":
        return data
    is_one_column = values.ndim == 1 and len(regressors) == 1
    values = values[:, None] if is_one_column else np.atleast_2d(values)
    if values.shape[1] != len(regressors):
        raise DataError(f"The new rows need a column for each of {listing(regressors)}.")
    return pd.DataFrame(values, columns=regressors)


def _design(
    estimator: Coefficients, rows: Rows, given: Collection[str]
) -> tuple[Array, Array | float]:
    """Return the columns that have coefficients, (k, n), and the offset that is not `given`."""
    columns = estimator.columns.for_prediction(given)
    unseen = Tally()
    data = columns.observations(columns.values(rows, unseen), np.empty(0))
    if unseen:
        _, factor, level, _ = next(iter(unseen))
        raise DataError(
            f"{factor!r} has the level {level!r} in {rows.where}, which has no coefficient as no "
            "labeled row has it."
        )
    return estimator.theta.equation.basis.unstandardised(data.design), data.offset


# Tests of the differences between a factor's levels.


def t_test_pairwise(
    results: Any, fit: Fit, term: str, method: Any, alpha: float, labels: Sequence[str] | None
) -> MultiCompResult:
    """Test the difference between each two levels of a factor that is a term by itself."""
    estimator, places, factor = _find_factor(fit, term, len(results.params))
    design = estimator.columns.design
    columns = [index for index, name in enumerate(design.terms) if name == factor.name]
    names = [design.names[index] for index in columns]
    lost = [name for name in names if name not in estimator.names]
    if lost:
        raise DataError(f"The levels cannot be compared, as {listing(lost)} has no coefficient.")
    levels, examples = np.unique(factor.evaluate(estimator.group.rows, Tally()), return_index=True)
    if labels is None:
        labels = [str(factor.levels[level]) for level in levels]
    labels = list(labels)
    if len(labels) != len(levels):
        raise DataError(f"factor_labels must name each of the {len(levels)} levels.")

    coefficients = places[[estimator.names.index(name) for name in names]]
    coding = np.zeros((len(levels), len(results.params)))
    coding[:, coefficients] = estimator.true_values[columns][:, examples].T
    pairs = list(itertools.combinations(range(len(levels)), 2))
    contrasts = np.array([coding[later] - coding[earlier] for earlier, later in pairs])
    shown = [f"{labels[later]}-{labels[earlier]}" for earlier, later in pairs]
    frame = t_test_multi(results, contrasts, method=method, alpha=alpha, contrast_names=shown)
    return MultiCompResult(
        result_frame=frame,
        contrasts=contrasts,
        term=term,
        contrast_labels=shown,
        term_encoding_matrix=coding[:, coefficients],
    )


def _find_factor(fit: Fit, term: str, count: int) -> tuple[Coefficients, Array, LevelFactor]:
    """Return a term's group, that group's places among the `count` estimates, and its factor."""
    factors = {}
    for estimator, places in by_group(fit, np.arange(count)):
        design = estimator.columns.design
        for factor in design.factors:
            if isinstance(factor, LevelFactor) and factor.name in design.terms:
                factors[factor.name + suffix(estimator.group.key)] = estimator, places, factor
    if term not in factors:
        known = f"Choose from {listing(factors)}." if factors else "The model has none."
        raise DataError(f"{term!r} is not a categorical term by itself. {known}")
    return factors[term]
