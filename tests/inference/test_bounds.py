"""Fieller's interval, against a search over a grid of ratios."""

from dataclasses import replace

import numpy as np
import pytest
from samples import close
from scipy import stats

from ssinference import SSMean, load
from ssinference.inference.bounds import FiellerBounds
from ssinference.inference.pointwise import Pointwise
from ssinference.results.estimators import StoredEstimators

RATIOS = {
    "precise": FiellerBounds(0.2, 0.8, 0.002, 0.001, 0.003, 0, 1),
    "near an end": FiellerBounds(0.02, 0.6, 0.002, 0.001, 0.003, 0, 1),
    "weak denominator": FiellerBounds(0.01, 0.2, 0.0004, 0.0001, 0.02, 0, 1),
    "negative": FiellerBounds(-0.3, -0.5, 0.002, -0.001, 0.004, 0, 1),
}
every_ratio = pytest.mark.parametrize("ratio", RATIOS.values(), ids=RATIOS)


def pivot(ratio, value):
    variance = (
        ratio.numerator_variance
        - 2 * value * ratio.covariance
        + value**2 * ratio.denominator_variance
    )
    return abs(ratio.numerator - value * ratio.denominator) / np.sqrt(variance)


@every_ratio
@pytest.mark.parametrize("critical", [0.5, 2, 4])
def test_the_limits_span_the_ratios_that_are_not_rejected(ratio, critical):
    grid = np.linspace(0, 1, 10_001)
    kept = grid[pivot(ratio, grid) <= critical]
    close(ratio(critical, np.nan), kept[[0, -1]], 0, atol=1e-4)


@every_ratio
def test_a_rescaled_ratio_has_the_rescaled_limits(ratio):
    lower, upper = ratio(2, np.nan)
    close(ratio.rescaled(1, -3)(2, np.nan), [1 - 3 * upper, 1 - 3 * lower])


def test_a_ratio_beyond_its_range_has_an_interval_from_the_nearer_end():
    ratio = RATIOS["precise"]
    close(replace(ratio, numerator=-0.5)(2, np.nan), replace(ratio, numerator=0)(2, np.nan))


def test_the_p_value_is_that_of_fiellers_test():
    ratio = RATIOS["precise"]
    intervals = Pointwise(np.array([0.25]), np.ones(1), np.array([20.0]), bounds=[ratio])
    close(intervals.pvalues(0.37), 2 * stats.t.sf(pivot(ratio, 0.37), 20))


def test_a_saved_ratio_has_its_interval_at_every_level(tmp_path):
    results = SSMean(np.arange(40) < 10).fit(interval="guarded")
    guard = results._inference.guard
    guard = replace(guard, robust=replace(guard.robust, bounds=[RATIOS["precise"]]))
    estimators = StoredEstimators(replace(results._inference, guard=guard))
    total = type(results)(estimators, results._report, results._diagnostics).total(200, known=5)
    total.save(tmp_path / "r.json")
    expected = 5 + 200 * np.array(RATIOS["precise"](stats.t.isf(0.015, 39), np.nan))
    close(load(tmp_path / "r.json").conf_int(0.03), expected)
