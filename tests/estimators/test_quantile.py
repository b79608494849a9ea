import functools
import warnings

import numpy as np
import pandas as pd
import pytest
from jackknife import hidden, jackknife, uneven_firms
from samples import close, split, table

from ssinference import DataError, DataWarning, SSQuantile


def test_quantiles_without_other_rows_are_the_samples(rows):
    levels = [0.1, 0.25, 0.5]
    results = SSQuantile.from_formula("y ~ pred", rows, q=levels).fit("nonrobust")
    assert list(results.params.index) == ["y[q=0.1]", "y[q=0.25]", "y[q=0.5]"]
    close(results.params, np.quantile(rows.y, levels, method="inverted_cdf"))
    reach = 1.959964 * np.sqrt(0.25 / 599)
    close(
        results.conf_int().iloc[2],
        np.quantile(rows.y, [0.5 - reach, 0.5 + reach], method="inverted_cdf"),
    )


@pytest.mark.filterwarnings("ignore::ssinference.DataWarning")
@pytest.mark.parametrize("seed", range(5))
def test_quantiles_never_cross(seed):
    tables = split(table(seed=seed), 30)
    results = SSQuantile.from_formula("y ~ pred + z", *tables, q=np.arange(1, 50) / 50).fit()
    assert results.params.is_monotonic_increasing


def test_without_covariates_the_unlabeled_rows_change_nothing(tables):
    results = SSQuantile.from_formula("y ~ 1", *tables).fit()
    close(results.params, results.supervised.params)


def test_a_quantile_too_far_out_has_an_open_interval(tables):
    with pytest.warns(DataWarning, match="too few labels to bound"):
        results = SSQuantile.from_formula("y ~ 1", *tables, q=0.995).fit()
    assert results.conf_int().iloc[0, 1] == np.inf


@pytest.mark.parametrize("q", [0, 1, [0.5, 0.5], [], "median", 50])
def test_bad_levels_are_refused(tables, q):
    with pytest.raises(DataError, match="q must be"):
        SSQuantile.from_formula("y ~ x", *tables, q=q)


def median_of_draw(rng, rounded):
    """Fit the median, which is 0. Rounded, the response has 52% of its mass at or below that."""
    x = rng.normal(size=2100)
    y = 0.9 * x[:100] + np.sqrt(0.19) * rng.normal(size=100)
    labeled = pd.DataFrame({"x": x[:100], "y": np.ceil(y - 0.05) if rounded else y})
    return SSQuantile.from_formula("y ~ x", labeled, pd.DataFrame({"x": x[100:]})).fit()


@functools.cache
def medians(rounded):
    rng = np.random.default_rng(0)
    # One clean draw in a thousand fails the balance test, and a true -1 may look like a code.
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", DataWarning)
        return [median_of_draw(rng, rounded) for _ in range(300)]


@pytest.mark.parametrize("rounded", [False, True])
def test_quantile_intervals_cover(rounded):
    lower, upper = np.array([results.conf_int().iloc[0] for results in medians(rounded)]).T
    assert np.mean((lower <= 0) & (upper >= 0)) > 0.95 - 3 * np.sqrt(0.95 * 0.05 / 300)


def test_a_covariate_sharpens_the_median():
    ours = np.mean([results.params.iloc[0] ** 2 for results in medians(False)])
    theirs = np.mean([results.supervised.params.iloc[0] ** 2 for results in medians(False)])
    assert ours / theirs < 0.9  # in theory 0.5


@pytest.mark.parametrize("rounded", [False, True])
def test_ties_at_the_quantile_are_noted(rounded):
    assert any("tied" in note for note in medians(rounded)[-1].notes) == rounded


def ratio_to_jackknife(table, units, *how, **options):
    """Compare the standard error of F at each quantile, from which its interval is read.

    The jackknife of a quantile itself does not estimate its variance.
    """

    def fit(rows):
        return SSQuantile.from_formula("y ~ y_llm + x", rows, q=[0.3, 0.5], **options).fit(*how)

    def function_at_quantiles(rows):
        function = fit(rows)._inference.estimates.bounds[0].distribution
        return function.adjusted[np.searchsorted(function.values, whole.params, "right") - 1]

    whole = fit(table)
    sigmas = [bounds.sigma for bounds in whole._inference.estimates.bounds]
    return sigmas / np.sqrt(jackknife(function_at_quantiles, table, units))


@pytest.mark.filterwarnings("ignore::ssinference.DataWarning")
@pytest.mark.parametrize("options", [{}, {"weights": "w"}])
def test_cr3_is_the_jackknife_of_the_distribution_function(options):
    table = hidden(uneven_firms(2400), 0.3)
    ratios = ratio_to_jackknife(table, table.firm, "CR3", {"groups": "firm"}, **options)
    assert ratios.min() > 0.9 and ratios.max() < 1.2


@pytest.mark.filterwarnings("ignore::ssinference.DataWarning")
def test_hc3_is_the_jackknife_of_the_distribution_function():
    table = hidden(uneven_firms(150), 0.5)
    ratios = ratio_to_jackknife(table, table.index, "HC3")
    assert ratios.min() > 0.9 and ratios.max() < 1.2
