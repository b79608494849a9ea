"""Allowances for errors of a discrete proxy that the labeled rows happened to miss.

When a judge errs on three labeled rows, the sandwich rests on those three. So each variance is at
least one that spreads the errors over all the rows.
"""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace

import numpy as np

from ssinference.arrays import Array
from ssinference.arrays.grouping import ratio
from ssinference.data.labeled import Batch
from ssinference.data.sample import TwoPhaseSample
from ssinference.estimators.regression.columns import ProxyColumns, codes_of
from ssinference.estimators.regression.labeled_fit import LabeledFit
from ssinference.fitting.equations import Observations
from ssinference.formula.covariates import FeatureMap
from ssinference.io.columns import Coded
from ssinference.io.rows import Rows, Tally

_FEW_LEVELS = 20
_FEW_ERRORS = 9
_UNSEEN_ERRORS = 2  # as Agresti and Coull add to a count
_MISSED_ERRORS = 3  # that a 95% interval allows for when it has seen none


def response_errors(weights: Array, sizes: Array) -> Array:
    """Return how far (n, k) each coefficient moves by errors of these `sizes` (n, 1).

    A slope compares the rows of positive weight with those of negative weight, and a judge may err
    on one side alone, such as a minority. So only the side where unseen errors matter more counts.
    """
    sides = np.stack([weights.clip(0), (-weights).clip(0)])
    totals = sides.sum(axis=1)
    rule_of_three_unit = ratio(np.sum(sides**2, axis=1), totals)
    positive, negative = np.minimum(_MISSED_ERRORS * rule_of_three_unit, totals)
    return np.asarray(np.where(positive >= negative, sides[0], sides[1]) * sizes)


def binary_floor(
    theta: LabeledFit, gamma: LabeledFit, sample: TwoPhaseSample, omega: Array, trained: bool
) -> Array:
    """Return a model-based variance (k,) of the labeling, for a response with two values.

    The proxy is taken to be a line in y, of slope c, with noise of variance v. With p the fitted
    probability, and a and b a row's weights in theta and gamma_lab, the variance is the sum of

        (1 - the labeling probability) [p (1 - p) (a - omega c b)^2 + v (omega b)^2]

    A `trained` proxy follows the fitted probability by construction, so that is no part of its
    noise.
    """
    response = theta.data.response
    columns = [response, np.ones(len(response))]
    if trained:
        columns.append(gamma.fitted)
    weights = sample.design.two_phase_weights
    root = np.sqrt(weights / weights.sum())
    design = np.column_stack(columns) * root[:, None]
    proxy = gamma.data.response * root
    line = np.linalg.lstsq(design, proxy, rcond=None)[0]
    noise = np.sum((proxy - design @ line) ** 2)

    low, high = (0, 1) if np.isin(response, (0, 1)).all() else np.unique(response)
    mean = theta.fitted.clip(low, high)[:, None]
    control = omega * gamma.weights
    of_response = (mean - low) * (high - mean) * (theta.weights - line[0] * control) ** 2
    return np.asarray((1 - sample.label_probabilities) @ (of_response + noise * control**2))


@dataclass(frozen=True)
class RareErrors:
    """A proxy that is seldom wrong, and the effect (n, k) on phi_lab of an error on each row."""

    count: int
    effects: Array

    @property
    def variance(self) -> Array:
        """What its errors add to a variance. With none seen, only the guarded interval allows."""
        errors = self.count + _UNSEEN_ERRORS if self.count else 0
        return np.asarray(errors * np.mean(self.effects**2, axis=0))


def rare_errors(
    columns: ProxyColumns, names: Sequence[str], group: Batch, gamma: LabeledFit
) -> Iterator[RareErrors]:
    """Yield each of the named columns that is discrete and whose proxy seldom errs.

    An error is taken to be as likely on one row as on another, and to give a neighbouring level.
    """
    rows = group.rows
    shares = group.weights / group.weights.sum()
    for name in names:
        truth = rows.columns[name]
        codes = codes_of(truth)
        predicted = codes_of(rows.columns[columns.proxies[name]])
        levels, places = np.unique(codes, return_inverse=True)
        count = int(np.count_nonzero(codes != predicted))
        discrete = 1 < len(levels) <= min(_FEW_LEVELS, len(codes) // 2)
        predicted_alike = isinstance(truth, Coded) or np.isin(predicted, levels).all()
        if not (discrete and predicted_alike) or count > _FEW_ERRORS:
            continue
        neighbours = levels[np.where(places + 1 < len(levels), places + 1, places - 1)]
        mistake = Coded(neighbours, truth.values) if isinstance(truth, Coded) else neighbours
        right = gamma.influence_with(
            _with_prediction(columns, name, truth, rows, gamma.data), shares
        )
        wrong = gamma.influence_with(
            _with_prediction(columns, name, mistake, rows, gamma.data), shares
        )
        yield RareErrors(count, np.nan_to_num(wrong - right))


def _with_prediction(
    columns: ProxyColumns, name: str, prediction: Array | Coded, rows: Rows, data: Observations
) -> Observations:
    """Move the proxies' data by as much as another prediction would, whatever was absorbed."""
    proxy = columns.proxies[name]
    integers = {key: column for key, column in rows.integers.items() if key != proxy}
    changed = replace(rows, columns=rows.columns | {proxy: prediction}, integers=integers)
    features = FeatureMap([columns])
    shape = len(features.names), rows.size
    before = features.fill(rows, np.empty(shape), Tally())
    after = features.fill(changed, np.empty(shape), Tally())
    moves = after - before
    of_response = np.zeros(rows.size) if columns.response is None else moves[-1]
    move = columns.columns.observations(moves, of_response)
    return Observations(
        data.design + move.design, data.response + move.response, data.offset + move.offset
    )
