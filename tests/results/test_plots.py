"""The plot of the intervals, and the diagnostic panels."""

import re

import matplotlib.pyplot as plt
import numpy as np
import pytest
import statsmodels.api as sm
from leaderboards import fit, systems
from regressions import guesses, hide, survey
from samples import close, every_model

from ssinference import SSATE, SSOLS, DataError


@pytest.fixture(autouse=True)
def close_figures():
    yield
    plt.close("all")


def drawn(results, **options):
    return [label.get_text() for label in results.plot(**options).axes[0].get_yticklabels()]


def bars(ax):
    """Return the limits of each series."""
    return [np.array(each[2][0].get_segments())[:, :, 0] for each in ax.containers]


def has_line_at_zero(results):
    return any(list(line.get_xdata()) == [0, 0] for line in results.plot().axes[0].lines)


def regression(shift=0.0, **arguments):
    rows = survey(600)
    rows[["y", "y_llm"]] += shift
    model = SSOLS.from_formula("y ~ x + z", *hide(rows, "y"), predicted=guesses("y"))
    return model.fit(**arguments)


def test_every_model_plots_its_intervals(tables):
    for results in every_model(tables):
        figure, ax = plt.subplots()
        assert results.plot(ax=ax) is figure
        close(bars(ax), [results.conf_int(), results.supervised.conf_int()])


def test_every_models_contributions_add_up_to_its_adjustment(tables):
    for results in every_model(tables):
        contributions = results.plot_diagnostics().axes[1].patches
        moved = sum(bar.get_width() for bar in contributions)
        close(moved, (results.params - results.supervised.params).iloc[0])


@pytest.mark.parametrize("interval", ["wald", "guarded"])
def test_the_naive_fit_is_drawn_third(interval):
    results = regression(interval=interval)
    ax = results.plot().axes[0]
    close(bars(ax), [each.conf_int() for each in (results, results.supervised, results.naive)])
    assert ax.get_legend_handles_labels()[1][:3] == ["semi-supervised", "OLS", "naive"]


def test_coefficients_and_effects_get_a_line_at_zero(tables):
    assert has_line_at_zero(regression())
    assert has_line_at_zero(SSATE.from_formula("y ~ x", *tables, treatment="t").fit())


def test_means_and_other_functions_get_no_line_at_zero(tables):
    assert not has_line_at_zero(regression().transform(np.exp))
    assert not has_line_at_zero(SSATE.from_formula("y ~ x", *tables, treatment="t").fit().arm_means)


@pytest.mark.parametrize("shift", [-5000, 5000])
def test_a_far_intercept_is_given_in_figures_and_leaves_the_scale_alone(shift):
    results = regression(shift)
    ax = results.plot().axes[0]
    assert np.ptp(ax.get_xlim()) < 2
    (text,) = ax.texts
    shown = [float(number) for number in re.findall(r"-?[\d.]+", text.get_text())]
    close(shown, [results.params.Intercept, *results.conf_int().loc["Intercept"]], 0, atol=0.005)


def test_an_intercept_that_is_selected_alone_is_drawn():
    ax = regression(5000).plot(select="Intercept").axes[0]
    assert ax.get_xlim()[1] > 5000
    assert not ax.texts


def test_an_arrays_constant_column_counts_as_the_intercept(rows):
    results = SSOLS(rows.y + 5000, sm.add_constant(rows[["x", "z"]])).fit()
    assert np.ptp(results.plot().axes[0].get_xlim()) < 4


def test_a_regressions_panel_shows_its_own_residuals():
    results = SSOLS.from_formula("y ~ x", *hide(survey(600), "x"), predicted=guesses("x")).fit()
    points = results.plot_diagnostics().axes[2].lines[0]
    close(points.get_xdata(), results.fittedvalues)
    close(points.get_ydata(), results.resid)


@pytest.mark.parametrize("interval", ["wald", "guarded"])
def test_the_projected_width_starts_from_the_fits_interval(interval):
    results = regression(interval=interval)
    today = results.plot_diagnostics(estimate="x").axes[3].lines[1]
    close(today.get_ydata(), np.ptp(results.conf_int().loc["x"].to_numpy()))


def test_long_names_stay_apart_in_a_plot():
    table, name = systems(3), "Unified forest district {} of the northern and western uplands"
    results = fit(table.assign(system=table.system.map(name.format)))
    assert drawn(results, sort=True) == ["y[...2...]", "y[...1...]", "y[...0...]"]
    assert drawn(results, select=slice(1)) == ["y[...0...]"]
    results = fit(table.assign(system=table.system.map(name.format).where(table.system > 0, "A")))
    assert drawn(results) == list(results.params.index)


def test_estimates_are_selected_by_a_condition():
    results = fit(systems(5))
    large = results.params > results.params.median()
    expected = list(results.params.index[large])
    assert drawn(results, select=large) == drawn(results, select=large.to_numpy()) == expected


@pytest.mark.parametrize(
    ("select", "message"), [(3, r"slice\(10\)"), ([True], "each of the 5"), ([], "no estimate")]
)
def test_a_selection_that_means_nothing_is_refused(select, message):
    with pytest.raises(DataError, match=message):
        fit(systems(5)).plot(select=select)


def test_estimates_are_renamed_by_name():
    names = {"y[2]": "third", "y[0]": "first"}
    assert drawn(fit(systems(3)), xname=names) == ["first", "y[1]", "third"]
