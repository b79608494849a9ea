"""The results of every model."""

from __future__ import annotations

import os
from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from functools import cached_property, partial
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from ssinference.arrays import Array
from ssinference.arrays.matrices import column_sums
from ssinference.errors import DataError, listing, warn
from ssinference.estimators.fit import Fit
from ssinference.formula.portable import Portable
from ssinference.inference import hypotheses
from ssinference.inference.estimates import Estimates
from ssinference.inference.infer import Inference
from ssinference.inference.intervals import Interval
from ssinference.inference.transforms import Smooth, as_of_now, name_values
from ssinference.postestimation import working
from ssinference.postestimation.adjustments import Component, components, diagnostics
from ssinference.postestimation.bootstrap import bootstrap_limits
from ssinference.postestimation.prediction import model_residuals
from ssinference.postestimation.totals import weighted_totals
from ssinference.results import report, storage
from ssinference.results.comparisons import Comparisons, choose_rows, per_estimate
from ssinference.results.encoding import decode, encode
from ssinference.results.estimators import (
    Estimators,
    StoredDiagnostics,
    StoredEstimators,
    map_estimators,
)
from ssinference.results.inference_members import InferenceMembers
from ssinference.results.plots import IntervalPlot, PlottedEstimator, plot_diagnostics
from ssinference.results.regression_members import RegressionMembers
from ssinference.results.report import DELTA_METHOD, NEVER_ZERO, TOTAL, Report
from ssinference.results.side_by_side import ModelNames, TablePlugins, second_summary
from ssinference.results.statsmodels_members import StatsmodelsMembers
from ssinference.results.summary import Layout, efficiency, summarise
from ssinference.support import BOOTSTRAP

if TYPE_CHECKING:
    from ssinference.diagnostics import Diagnostics

_NAMES_IN_REPR = 4


class SSResults(InferenceMembers, Comparisons, RegressionMembers, StatsmodelsMembers, TablePlugins):
    """Estimates, with their intervals, tests and diagnostics. `fit()` and `load` return these.

    Vectors are pandas Series indexed by the estimates' names, also when there is one estimate.
    Intervals, p-values, tests, tables and plots follow the `interval` that `fit` was given.

    Examples
    --------
    >>> from ssinference import SSMean, datasets
    >>> posts = datasets.judged_posts(seed=0)
    >>> res = SSMean.from_formula("spam ~ judge", posts[:300], posts[300:]).fit()
    >>> res.params.round(3)
    spam    0.289
    dtype: float64
    >>> res.relative_efficiency.round(1)
    spam    2.8
    dtype: float64
    """

    def __init__(
        self,
        estimators: Estimators,
        report: Report,
        diagnostics: Diagnostics | StoredDiagnostics,
        fit: Fit | None = None,  # saved results have none, as they lack the data
        model: Any = None,
        arms: Estimators | None = None,
    ) -> None:
        self._estimators = estimators
        self._inference = estimators.inference
        self._estimates = estimators.inference.estimates
        self._report = report
        self._diagnostics = diagnostics
        self._fit = fit
        self._model = model
        self._arms = arms

    def __getstate__(self) -> dict[str, Any]:
        uncached = {name: value for name, value in vars(self).items() if name.startswith("_")}
        # The model holds the user's tables, which may be huge or open.
        return uncached | {"_model": None}

    def __repr__(self) -> str:
        estimates = self._estimates
        rows = zip(estimates.names[:_NAMES_IN_REPR], estimates.params, estimates.bse, strict=False)
        shown = [f"{name} = {value:.6g} (se {error:.3g})" for name, value, error in rows]
        if len(estimates.names) > _NAMES_IN_REPR:
            shown.append("...")
        return f"<{self._report.model} results: {', '.join(shown)}>"

    def _repr_html_(self) -> str:
        return str(self.summary().as_html())

    @property
    def _labels_only(self) -> bool:
        """Whether these are the labels-only estimates themselves."""
        return self._estimators.supervised is None and not self._report.no_baseline

    @property
    def _baseline(self) -> Inference:
        """The labels-only estimates."""
        if self._report.no_baseline:
            raise DataError(self._report.no_baseline)
        return self._estimators.supervised or self._inference

    @property
    def model(self) -> Any:
        """The model. Derived, loaded and unpickled results have only its formula and names."""
        if self._model is not None:
            return self._model
        responses = " + ".join(self._report.responses)
        return ModelNames(self._report.formula, responses, self._estimates.names)

    @property
    def notes(self) -> list[str]:
        """The summary's notes: reasons to doubt the interval, each with what to do."""
        return list(self._diagnostics.notes)

    @property
    def relative_efficiency(self) -> pd.Series:
        """The variance of the labels-only estimate divided by the variance of this one."""
        return self._series(efficiency(self._estimates, self._baseline.estimates))

    @property
    def effective_nobs(self) -> pd.Series:
        """The number of labels with which the labels-only estimate would be as precise."""
        return self.relative_efficiency * self._nobs_of_each

    @property
    def _nobs_of_each(self) -> Array:
        """The labeled rows behind each estimate. The naive fit takes every row for one."""
        estimates = self._estimates
        on_all_rows = self._report.setting == "naive" and np.isfinite(estimates.size).all()
        return estimates.size.round() if on_all_rows else estimates.nobs

    @cached_property
    def ols_results(self) -> Any:
        """The statsmodels fit of the working regression, that of the response on the covariates.

        It is a formula fit without aliased columns, so its `predict` takes a table, and `anova_lm`
        tests its terms. Any offset is taken off its response. Several fits come as a dict, keyed
        by whichever of group, arm and response differ.
        """
        return working.ols_results(self._with_data("ols_results"))

    @cached_property
    def supervised(self) -> SSResults:
        """The results of the labels-only estimator, with the same kind of covariance."""
        if self._labels_only:
            return self
        arms = self._arms and StoredEstimators(self._arms.supervised or self._arms.inference)
        return SSResults(
            StoredEstimators(self._baseline),
            self._report.of_supervised(),
            StoredDiagnostics([], None),
            self._fit,
            arms=arms,
        )

    @property
    def arm_means(self) -> SSResults:
        """For `SSATE`, the results for each arm's mean."""
        if self._arms is None:
            raise AttributeError("arm_means is on the results that SSATE.fit() returns.")
        return SSResults(self._arms, self._report.of_arm_means(), self._diagnostics, self._fit)

    def conf_int(
        self,
        alpha: float = 0.05,
        method: str | None = None,
        *,
        alternative: str = "two-sided",
        reps: int | None = None,
        seed: Any = None,
        planned: int | None = None,
        simultaneous: bool = False,
    ) -> pd.DataFrame:
        """Return confidence intervals.

        Parameters
        ----------
        alpha : float
            The significance level: 0.05 gives 95% intervals.
        method : {"wald", "guarded", "sequential", "bootstrap", "wilson"}, optional
            By default, the `interval` that `fit` was given, which is usually "wald". That is the
            estimate plus or minus a multiple of its standard error; for quantiles it inverts the
            distribution function. "guarded" holds also for responses that are skewed, rare or
            nearly perfectly predicted. "sequential" is the guarded interval, widened to hold
            however often you look as labels arrive. "bootstrap" is studentized, and "wilson" is
            for the mean of a 0/1 response.
        alternative : {"two-sided", "larger", "smaller"}
            "larger" (or "greater") gives a lower bound, "smaller" (or "less") an upper one.
        reps : int, optional
            The bootstrap's number of resamples, 999 by default.
        seed : int or numpy.random.Generator, optional
            The bootstrap's seed, 0 by default, so that a call always gives the same interval.
        planned : int, optional
            For "sequential", the number of labels that you expected to buy in all. The interval
            is shortest near it, and holds only if it was fixed before the first look.
        simultaneous : bool
            Make the intervals hold for all the estimates at once.

        Returns
        -------
        pandas.DataFrame
            The lower limits in column 0 and the upper in column 1.

        Examples
        --------
        >>> from ssinference import SSMean, datasets
        >>> posts = datasets.judged_posts(seed=0)
        >>> res = SSMean.from_formula("spam ~ judge", posts[:300], posts[300:]).fit()
        >>> res.conf_int().round(3)
                  0      1
        spam  0.258  0.319
        >>> res.conf_int(alpha=0.1, method="wilson").round(3)
                  0      1
        spam  0.264  0.315
        """
        if method is None:
            method = self._report.default_method
        interval = Interval(alpha, method, alternative, reps, seed, planned, simultaneous)
        return pd.DataFrame(self._limits(interval), index=self._estimates.names)

    def _interval(self, alpha: float, options: Mapping[str, Any]) -> Interval:
        return Interval.read(alpha, options, self._report.default_method)

    def _limits(self, interval: Interval) -> Array:
        return interval.limits(self._inference, self._bootstrap)

    def _bootstrap(self, tail: float, reps: int, seed: Any) -> tuple[Array, Array]:
        fit = self._with_data(BOOTSTRAP)
        return bootstrap_limits(fit, self._labels_only, self._inference, tail, reps, seed)

    def balance_test(self) -> Any:
        """Test that the labeled rows, or each arm's, have the covariate means of all rows.

        Returns
        -------
        statsmodels.stats.contrast.ContrastResults
            A chi-squared test. A small p-value says that labels were not drawn as the model
            assumes.

        Examples
        --------
        >>> from ssinference import SSMean, datasets
        >>> posts = datasets.judged_posts(seed=0)
        >>> res = SSMean.from_formula("spam ~ judge", posts[:300], posts[300:]).fit()
        >>> print(f"{res.balance_test().pvalue:.2f}")
        0.96
        """
        balance = self._diagnostics.balance
        if balance is None:
            raise DataError("The balance test needs covariates, and other rows to compare with.")
        return hypotheses.chi_squared(balance.statistic, balance.df)

    def summary(
        self,
        alpha: float = 0.05,
        *,
        yname: str | None = None,
        xname: Sequence[str] | Mapping[str, str] | None = None,
        title: str | None = None,
        slim: bool = False,
        **interval: Any,
    ) -> Any:
        """Summarise the fit.

        Parameters
        ----------
        alpha : float
            The significance level: 0.05 gives 95% intervals.
        yname, title : str, optional
            Another name for the response, and another title.
        xname : mapping or list of str, optional
            New names for the estimates: by their old names, or in the order of `params`, in which
            groups are sorted.
        slim : bool
            Leave out the labels-only and naive fits.
        **interval
            `method`, `alternative` and the other options of `conf_int`.

        Returns
        -------
        statsmodels.iolib.summary.Summary
            Print it, or call its `as_html`, `as_latex` or `as_csv`.

        Examples
        --------
        >>> from ssinference import SSMean, datasets
        >>> posts = datasets.judged_posts(seed=0)
        >>> res = SSMean.from_formula("spam ~ judge", posts[:300], posts[300:]).fit()
        >>> print(res.summary(slim=True).tables[1])
        ==============================================================================
                       estimate    std err          z      P>|z|     [0.025     0.975]
        ------------------------------------------------------------------------------
        spam             0.2889     0.0156     18.504      0.000     0.2583     0.3195
        ------------------------------------------------------------------------------
        """
        chosen = self._interval(alpha, interval)
        supervised_limits = None
        if self._estimators.supervised is not None:
            supervised_limits = self.supervised._limits(chosen)
        return summarise(
            self._report,
            self._estimators,
            self._limits(chosen),
            supervised_limits,
            self.notes,
            chosen,
            Layout(yname, xname, title, slim),
        )

    def summary2(
        self,
        yname: str | None = None,
        xname: Sequence[str] | Mapping[str, str] | None = None,
        title: str | None = None,
        alpha: float = 0.05,
        float_format: str | None = None,
    ) -> Any:
        """Summarise the fit in statsmodels' second style, whose `tables` are data frames.

        Parameters
        ----------
        yname, xname, title, alpha
            As in `summary`.
        float_format : str, optional
            The format of the figures. By default "%.4f", but a small coefficient keeps its digits.

        Returns
        -------
        statsmodels.iolib.summary2.Summary

        Examples
        --------
        >>> from ssinference import SSMean, datasets
        >>> posts = datasets.judged_posts(seed=0)
        >>> res = SSMean.from_formula("spam ~ judge", posts[:300], posts[300:]).fit()
        >>> res.summary2().tables[1][["Coef.", "Std.Err."]].round(3)
              Coef.  Std.Err.
        spam  0.289     0.016
        """
        layout = Layout(yname, xname, title)
        frame = self.summary_frame(alpha)
        return second_summary(
            self._report, frame, self.notes, layout, alpha, self.use_t, float_format
        )

    def summary_frame(self, alpha: float = 0.05, **interval: Any) -> pd.DataFrame:
        """Return a tidy table with a row for each estimate.

        Parameters
        ----------
        alpha : float
            The significance level: 0.05 gives 95% intervals.
        **interval
            `method`, `alternative` and the other options of `conf_int`.

        Returns
        -------
        pandas.DataFrame

        Examples
        --------
        >>> from ssinference import SSMean, datasets
        >>> posts = datasets.judged_posts(seed=0)
        >>> res = SSMean.from_formula("spam ~ judge", posts[:300], posts[300:]).fit()
        >>> res.summary_frame()[["estimate", "std_err", "ci_lower", "ci_upper"]].round(3)
              estimate  std_err  ci_lower  ci_upper
        spam     0.289    0.016     0.258     0.319
        """
        estimates = self._estimates
        chosen = self._interval(alpha, interval)
        lower, upper = self._limits(chosen).T
        columns = {
            "estimate": estimates.params,
            "std_err": estimates.bse,
            "statistic": estimates.statistics,
            "pvalue": chosen.for_tests(self._report.default_method).pvalues(self._inference),
            "ci_lower": lower,
            "ci_upper": upper,
            "supervised": np.nan,
            "supervised_std_err": np.nan,
            "relative_efficiency": np.nan,
            "nobs": self._nobs_of_each.astype(int),
            "effective_nobs": np.nan,
        }
        if not self._report.no_baseline:
            columns["supervised"] = self._baseline.estimates.params
            columns["supervised_std_err"] = self._baseline.estimates.bse
            columns["relative_efficiency"] = self.relative_efficiency
            columns["effective_nobs"] = self.effective_nobs
        if self._estimators.naive is not None:
            naive = self._estimators.naive.estimates
            columns |= {"naive": naive.params, "naive_std_err": naive.bse}
        return pd.DataFrame(columns, index=estimates.names, copy=True)

    def diagnostics(self) -> pd.DataFrame:
        """Show where the adjustment comes from.

        Returns
        -------
        pandas.DataFrame
            Each design column's `slope`, `labeled_mean`, `full_mean`, `gap` (full less
            labeled) and `contribution`. An estimate's contributions sum to its difference from
            `supervised`. Outer index levels name the estimate and the fit where there are several.

        Examples
        --------
        >>> from ssinference import SSMean, datasets
        >>> posts = datasets.judged_posts(seed=0)
        >>> res = SSMean.from_formula("spam ~ judge", posts[:300], posts[300:]).fit()
        >>> res.diagnostics().round(3)
                slope  labeled_mean  full_mean    gap  contribution
        column
        judge   0.757         0.383      0.382 -0.001        -0.001
        """
        return diagnostics(self._estimates.names, self._components("diagnostics()"))

    def _components(self, what: str) -> list[list[Component]]:
        return components(self._with_data(what), self._inference, self._labels_only)

    def _derive(
        self, function: Callable[[Inference], Inference], details: list[str], effects: bool = False
    ) -> SSResults:
        estimators = map_estimators(self._estimators, function)
        report = self._report.of_function(details, effects)
        return SSResults(estimators, report, self._diagnostics, self._fit)

    def total(self, size: Any = None, known: Any = 0) -> SSResults:
        """Return results for ``known + size * mean``.

        Parameters
        ----------
        size : float, sequence or mapping, optional
            The number of units that the mean is of, which is taken as known. Groups need one each.
            A mapping or Series may have the estimates' names as its keys, or their groups. A list
            must be in the order of `params`, in which groups are sorted. By default it is the sum
            of `SSMean`'s weights, whose error then counts, as in R's ``svytotal``.
        known : float, sequence or mapping
            A part of the total that was counted in full.

        Returns
        -------
        SSResults

        Examples
        --------
        >>> from ssinference import SSMean, datasets
        >>> posts = datasets.judged_posts(seed=0)
        >>> res = SSMean.from_formula("spam ~ judge", posts[:300], posts[300:]).fit()
        >>> res.total(size=1_000_000).params.round(-3)
        total(spam)    289000.0
        dtype: float64
        """
        report.require_means(self._report, self._coefficients is not None)
        parts = per_estimate(known, "known", self._estimates.names)
        added = f"{_one_or_each(parts, 'known part')} + " if parts.any() else ""
        if size is None:
            return self._weighted_total(parts, f"{TOTAL}{added}the weights' sum times the mean")
        sizes = per_estimate(size, "size", self._estimates.names)
        if (sizes <= 0).any():
            raise DataError(f"size must be positive, not {size!r}.")
        if np.isscalar(size):
            report.check_one_size(self._report, self._estimates, size)
        names = [f"total({name})" for name in self._estimates.names]
        multiple = f"{_one_or_each(sizes, 'size')} times the mean, with the size taken as known"
        totals = self._derive(
            lambda inference: inference.rescaled(names, sizes, parts),
            [f"{TOTAL}{added}{multiple}"],
            effects=self._report.effects and not parts.any(),
        )
        if notes := list(report.size_taken_as_known(self._report)):
            totals._diagnostics = StoredDiagnostics(
                [*self.notes, *notes], self._diagnostics.balance
            )
        return totals

    def _weighted_total(self, known: Array, detail: str) -> SSResults:
        """Return totals that are no function of the means alone, and so keep none of their data."""
        fit = self._fit
        is_means = fit is not None and fit.arguments.model == "SSMean" and not fit.options.pool
        if fit is None or not is_means or self._inference is not fit.inference:
            raise DataError(
                "total() needs the population's size here. The weights give it only for the "
                "results of SSMean.fit() themselves, with their data and without pool=."
            )
        totals = weighted_totals(fit, self.nobs_dropped)
        totals = totals.rescaled(totals.estimates.names, np.ones(len(known)), known)
        report = self._report.of_function([detail])
        if self.nobs_unlabeled:
            reason = "The labeled rows' weights alone do not add up to the population's size."
            report = replace(report, no_baseline=reason)
        return SSResults(StoredEstimators(totals), report, self._diagnostics)

    def transform(
        self, func: Callable[[pd.Series], Any], names: str | Sequence[str] | None = None
    ) -> SSResults:
        """Return results for a smooth function of the estimates, by the delta method.

        Wald's interval takes the function to be linear. The guarded one is its range over the
        estimates' confidence ellipsoid, which for a ratio is Fieller's. The p-values test that each
        value is 0, so for odds ratios keep the coefficients'. Tables put no stars on such a ratio.

        Parameters
        ----------
        func : callable
            Takes `params` and returns a number, a sequence, or a dict or Series of named values.
        names : str or sequence of str, optional
            Names for the values.

        Returns
        -------
        SSResults

        Examples
        --------
        >>> from ssinference import SSMean, datasets
        >>> forest = datasets.scanned_forest(seed=0)
        >>> forest["volume"] = forest.volume.sample(400, random_state=0)  # keep 400 labels
        >>> res = SSMean.from_formula("volume ~ height", forest, by="region").fit()
        >>> ratio = res.transform(lambda means: means.iloc[0] / means.iloc[1], "hills / plain")
        >>> ratio.conf_int().round(2)
                          0    1
        hills / plain  0.92  1.0
        """
        if not callable(func):
            raise DataError(
                "transform() takes a function of params, such as lambda p: p['y'] ** 2."
            )
        arguments = self._estimates.names
        portable = partial(_call, Portable("the transform", as_of_now(func)))
        smooth = Smooth(name_values(func, self.params, names), portable, arguments)
        details = [f"{DELTA_METHOD}{listing(arguments)}. The p-values test that a value is 0."]
        if self._report.effects and _never_zero(smooth, self._estimates):
            details.append(NEVER_ZERO)
        results = self._derive(
            lambda inference: inference.transformed(smooth).require_finite(), details
        )
        function = results._inference.function
        assert function is not None
        flat = column_sums(abs(function.jacobian).T) == 0
        if flat.any() and self._estimates.bse.all():
            warn(
                "The function is flat at the estimates, as a rounded one is, so its standard error "
                "of zero means nothing."
            )
        return results

    def plot(
        self,
        ax: Any = None,
        alpha: float = 0.05,
        *,
        sort: bool = False,
        select: Any = None,
        xname: Sequence[str] | Mapping[str, str] | None = None,
        **interval: Any,
    ) -> Any:
        """Draw the intervals beside the labels-only ones, and the naive ones if there are any.

        Coefficients and effects get a line at zero. An intercept that would flatten the other
        coefficients is given in figures at the edge; `select` it alone to draw it.

        Parameters
        ----------
        ax : matplotlib.axes.Axes, optional
            Where to draw. By default, a new figure.
        alpha : float
            The significance level: 0.05 gives 95% intervals.
        sort : bool
            Order the estimates from the largest down.
        select : str, list of str, array of bool or slice, optional
            The estimates to draw: their names, a condition such as ``res.params > 0``, or a slice
            of them after sorting, such as ``slice(10)``. By default, all.
        xname : mapping or list of str, optional
            New names for the estimates, as in `summary`.
        **interval
            `method`, `simultaneous` and the other options of `conf_int`. Without a `method`, a
            guarded interval that is over a tenth longer is drawn behind Wald's.

        Returns
        -------
        matplotlib.figure.Figure

        Examples
        --------
        >>> from ssinference import SSMean, datasets
        >>> forest = datasets.scanned_forest(seed=0)
        >>> forest["volume"] = forest.volume.sample(400, random_state=0)  # keep 400 labels
        >>> res = SSMean.from_formula("volume ~ height", forest, by="region").fit()
        >>> res.plot(sort=True).savefig("regions.png")
        """
        chosen = self._interval(alpha, interval)
        estimates = self._estimates
        series = self._series_to_plot(chosen)
        guarded = None
        if interval.get("method") is None:
            guarded = chosen.longer_guarded(self._inference, series[0].limits)
        regression = self._report.regression
        intercepts = regression.intercepts if regression and self._coefficients else []
        plot = IntervalPlot(
            names=Layout(xname=xname).names(estimates.names),
            rows=choose_rows(estimates.names, estimates.params, sort, select),
            series=series,
            guarded=guarded,
            description=chosen.description,
            unlabeled=estimates.nobs == 0,
            intercepts=np.isin(estimates.names, intercepts),
            zero_line=self._report.effects,
        )
        return plot.draw(ax)

    def _series_to_plot(self, interval: Interval) -> list[PlottedEstimator]:
        """Return our estimates, and then those that they are compared with."""
        label = "semi-supervised"
        if self._labels_only:
            label = "naive" if self._report.setting == "naive" else self._report.baseline
        series = [PlottedEstimator(label, self._estimates.params, self._limits(interval))]
        if self._estimators.supervised is not None:
            params = self._baseline.estimates.params
            series.append(
                PlottedEstimator(self._report.baseline, params, self.supervised._limits(interval))
            )
        naive = self._estimators.naive
        if naive is not None:
            limits = interval.for_tests(self._report.default_method).limits(naive)
            series.append(PlottedEstimator("naive", naive.estimates.params, limits))
        return series

    def plot_diagnostics(self, ax: Any = None, estimate: str | None = None) -> Any:
        """Draw covariate balance, each term's contribution, residuals, and width against labels.

        Parameters
        ----------
        ax : array_like of matplotlib.axes.Axes, optional
            Four axes. By default, a new figure.
        estimate : str, optional
            The name of the estimate to show. By default, the first.

        Returns
        -------
        matplotlib.figure.Figure

        Examples
        --------
        >>> from ssinference import SSMean, datasets
        >>> posts = datasets.judged_posts(seed=0)
        >>> res = SSMean.from_formula("spam ~ judge", posts[:300], posts[300:]).fit()
        >>> res.plot_diagnostics().savefig("diagnostics.png")
        """
        names = self._estimates.names
        made_of = self._components("plot_diagnostics()")
        if estimate is not None and estimate not in names:
            raise DataError(f"estimate must be one of {listing(names)}, not {estimate!r}.")
        index = 0 if estimate is None else names.index(estimate)
        projections = {"semi-supervised": self._projection(self._inference)}
        if not self._report.no_baseline:
            projections["labels only"] = self._projection(self._baseline)
        return plot_diagnostics(
            names[index],
            made_of[index],
            self._model_residuals(),
            projections,
            index,
            ax,
        )

    def _model_residuals(self) -> Array | None:
        """Return those of a regression's own coefficients, even if these are functions of them."""
        if self._report.regression is None:
            return None
        fit = self._with_data("plot_diagnostics()")
        coefficients = fit.supervised if self._labels_only else None
        return model_residuals(fit, coefficients or fit.inference)

    def save(self, path: str | os.PathLike[str], remove_data: bool = False) -> None:
        """Write the results, without the data, as JSON that `ssinference.load` reads.

        Parameters
        ----------
        path : str or path-like
            The file, which is replaced whole or not at all.
        remove_data : bool
            Also call `remove_data`, as statsmodels does. The file is the same either way.

        Examples
        --------
        >>> from ssinference import SSMean, datasets, load
        >>> posts = datasets.judged_posts(seed=0)
        >>> res = SSMean.from_formula("spam ~ judge", posts[:300], posts[300:]).fit()
        >>> res.save("spam.json")
        >>> load("spam.json").params.round(3)
        spam    0.289
        dtype: float64
        """
        diagnostics = StoredDiagnostics(self.notes, self._diagnostics.balance)
        storage.write(
            path, storage.Contents(self._estimators, self._report, diagnostics, self._arms)
        )
        if remove_data:
            self.remove_data()

    @staticmethod
    def load(path: str | os.PathLike[str]) -> SSResults:
        """Read results that `save` wrote. This is `ssinference.load`.

        Examples
        --------
        >>> from ssinference import SSMean, SSResults, datasets
        >>> posts = datasets.judged_posts(seed=0)
        >>> SSMean.from_formula("spam ~ judge", posts[:300], posts[300:]).fit().save("spam.json")
        >>> SSResults.load("spam.json").params.round(3)
        spam    0.289
        dtype: float64
        """
        return load(path)

    def remove_data(self) -> None:
        """Let go of the model and every row, and keep what a saved file would.

        Examples
        --------
        >>> from ssinference import SSMean, datasets
        >>> posts = datasets.judged_posts(seed=0)
        >>> res = SSMean.from_formula("spam ~ judge", posts[:300], posts[300:]).fit()
        >>> res.remove_data()
        >>> res.conf_int().round(3)
                  0      1
        spam  0.258  0.319
        """

        def stored(inference: Inference) -> Inference:
            return decode(encode(inference, self._guarded))

        bare = SSResults(
            map_estimators(self._estimators, stored),
            self._report,
            StoredDiagnostics(self.notes, self._diagnostics.balance),
            arms=self._arms and map_estimators(self._arms, stored),
        )
        self.__dict__ = bare.__dict__  # the cached members hold rows too


def _one_or_each(values: Array, noun: str) -> str:
    """Say a number that all the estimates share, or that each has its own."""
    return f"{values[0]:,.12g}" if np.ptp(values) == 0 else f"each estimate's {noun}"


def _never_zero(smooth: Smooth, effects: Estimates) -> bool:
    """Tell whether some value is positive with no effect, and not negative with huge ones."""

    def values(scale: float) -> Array:
        return replace(effects, params=scale * effects.params).linearize(smooth).values

    try:
        with np.errstate(all="ignore"):
            at_null = values(0)
            positive = np.isfinite(at_null) & (at_null > 0)
            return bool(positive.any() and any(positive & (values(-100) >= 0) & (values(100) >= 0)))
    except Exception:  # the user's function need not be defined so far from the estimates
        return False


def _call(function: Portable, params: pd.Series) -> Any:
    return function.value(params)


def load(path: str | os.PathLike[str]) -> SSResults:
    """Read results that `SSResults.save` wrote. No code is run.

    Parameters
    ----------
    path : str or path-like
        The file.

    Returns
    -------
    SSResults
        With everything but what needs the data: the bootstrap, `diagnostics`, `predict`,
        `ols_results` and `plot_diagnostics`.

    Raises
    ------
    DataError
        If the file is damaged, is something else, or has a newer format.

    Examples
    --------
    >>> from ssinference import SSMean, datasets, load
    >>> posts = datasets.judged_posts(seed=0)
    >>> SSMean.from_formula("spam ~ judge", posts[:300], posts[300:]).fit().save("spam.json")
    >>> load("spam.json").conf_int().round(3)
              0      1
    spam  0.258  0.319
    """
    saved = storage.read(path)
    return SSResults(saved.estimators, saved.report, saved.diagnostics, arms=saved.arms)
