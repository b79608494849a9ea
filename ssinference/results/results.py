"""The results of every model."""

from __future__ import annotations

import os
from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from functools import cached_property, partial
from typing import Any

import numpy as np
import pandas as pd

from ssinference.checks import Findings
from ssinference.core import Array
from ssinference.core.inference import Inference
from ssinference.core.matrices import column_sums
from ssinference.core.transforms import Smooth, name_values
from ssinference.engine.fit import Fit
from ssinference.errors import DataError, listing, warn
from ssinference.formula.portable import Portable
from ssinference.means.bootstrap import bootstrap_limits
from ssinference.regression.statistics import labels_only_statistics
from ssinference.results import hypotheses, storage, working
from ssinference.results.comparisons import Comparisons
from ssinference.results.diagnostics import Component, components, diagnostics
from ssinference.results.display import plots
from ssinference.results.display.diagnostic_plots import plot_diagnostics
from ssinference.results.display.plugins import ModelNames, TablePlugins
from ssinference.results.display.side_by_side import second_summary
from ssinference.results.display.summary import Layout, efficiency, summarise
from ssinference.results.estimators import (
    Estimators,
    StoredEstimators,
    StoredFindings,
    map_estimators,
)
from ssinference.results.intervals import Interval
from ssinference.results.regression_members import RegressionMembers
from ssinference.results.report import Report
from ssinference.results.wald import WaldInference


class SSResults(WaldInference, Comparisons, RegressionMembers, TablePlugins):
    """Estimates, with their intervals, tests and diagnostics. `fit()` and `load` return these.

    Vectors are pandas Series indexed by the estimates' names, also when there is one estimate.
    """

    def __init__(
        self,
        estimators: Estimators,
        report: Report,
        findings: Findings | StoredFindings,
        fit: Fit | None = None,
        model: Any = None,
        arms: Estimators | None = None,
    ) -> None:
        self._estimators, self._report, self._findings = estimators, report, findings
        self._inference, self._estimates = estimators.inference, estimators.inference.estimates
        self._fit, self._model, self._arms = fit, model, arms

    def __getstate__(self) -> dict[str, Any]:
        # The model holds the user's tables, which may be huge or open.
        return {key: value for key, value in vars(self).items() if key[0] == "_"} | {"_model": None}

    def __repr__(self) -> str:
        shown = zip(
            self._estimates.names[:4], self._estimates.params, self._estimates.bse, strict=False
        )
        values = ", ".join(f"{name} = {value:.6g} (se {error:.3g})" for name, value, error in shown)
        return (
            f"<{self._report.model} results: {values}{', ...' * (len(self._estimates.names) > 4)}>"
        )

    def _repr_html_(self) -> str:
        return str(self.summary().as_html())

    @property
    def _labels_only(self) -> bool:
        return self._estimators.supervised is None

    @property
    def _baseline(self) -> Inference:
        return self._estimators.supervised or self._inference

    @property
    def model(self) -> Any:
        """The model. Derived, loaded and unpickled results have only its formula and names."""
        report = self._report
        return self._model or ModelNames(
            report.formula, " + ".join(report.responses), self._estimates.names
        )

    @property
    def notes(self) -> list[str]:
        """The summary's notes: reasons to doubt the interval, each with what to do."""
        return list(self._findings.notes)

    @property
    def relative_efficiency(self) -> pd.Series:
        """The variance of the labels-only estimate divided by the variance of this one."""
        return self._series(efficiency(self._estimates, self._baseline.estimates))

    @property
    def effective_nobs(self) -> pd.Series:
        """The number of labels with which the labels-only estimate would be as precise."""
        return self.relative_efficiency * self._estimates.nobs

    @cached_property
    def ols_results(self) -> Any:
        """The statsmodels fit of the working regression, that of the response on the covariates.

        It is a fit to the design matrix, without aliased columns, and knows no formula: use
        `predict` for new rows. Several fits come as a dict, keyed by whichever of group, arm and
        response differ.
        """
        return working.ols_results(self._data("ols_results"))

    @cached_property
    def supervised(self) -> SSResults:
        """The results of the labels-only estimator, with the same kind of covariance."""
        if self._labels_only:
            return self
        report = self._report
        report = replace(
            report,
            title=f"Labels-only ({report.baseline})",
            setting="labels only",
            nobs_unlabeled=0,
            df_resid=report.df_resid_supervised,
            regressors=0,
            rsquared=[],
            details=[],
            statistics=labels_only_statistics(report),
        )
        arms = self._arms and StoredEstimators(self._arms.supervised or self._arms.inference)
        estimators = StoredEstimators(self._baseline)
        return SSResults(estimators, report, StoredFindings([], None), self._fit, arms=arms)

    @property
    def arm_means(self) -> SSResults:
        """For `SSATE`, the results for each arm's mean."""
        if self._arms is None:
            raise AttributeError("arm_means is on the results that SSATE.fit() returns.")
        report = replace(self._report, title="Semi-supervised Arm Mean", baseline="sample mean")
        return SSResults(self._arms, report, self._findings, self._fit)

    def conf_int(
        self,
        alpha: float = 0.05,
        method: str = "wald",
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
        method : {"wald", "guarded", "sequential", "bootstrap", "wilson"}
            "wald" is the estimate plus or minus a multiple of its standard error; for quantiles
            it inverts the distribution function. "guarded" holds also for responses that are
            skewed, rare or nearly perfectly predicted. "sequential" is the guarded interval,
            widened to hold however often you look as labels arrive. "bootstrap" is studentized,
            and "wilson" is for the mean of a 0/1 response.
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
        """
        interval = Interval(alpha, method, alternative, reps, seed, planned, simultaneous)
        return pd.DataFrame(self._limits(interval), index=self._estimates.names)

    def _limits(self, interval: Interval) -> Array:
        def bootstrap(*settings: Any) -> tuple[Array, Array]:
            fit = self._data("The bootstrap")
            return bootstrap_limits(fit, self._labels_only, self._inference, *settings)

        return interval.limits(self._inference, bootstrap)

    def balance_test(self) -> Any:
        """Test that the labeled rows, or each arm's, have the covariate means of all rows.

        Returns
        -------
        statsmodels.stats.contrast.ContrastResults
            A chi-squared test. A small p-value says that labels were not drawn as the model
            assumes.
        """
        found = self._findings.balance
        if found is None:
            raise DataError("The balance test needs covariates, and other rows to compare with.")
        return hypotheses.chi_squared(found.statistic, found.df)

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
        """
        chosen = Interval.read(alpha, interval)
        baseline = None if self._labels_only else self.supervised._limits(chosen)
        limits = self._limits(chosen), baseline
        layout = Layout(yname, xname, title, slim)
        return summarise(self._report, self._estimators, limits, self.notes, chosen, layout)

    def summary2(
        self,
        yname: str | None = None,
        xname: Sequence[str] | Mapping[str, str] | None = None,
        title: str | None = None,
        alpha: float = 0.05,
        float_format: str = "%.4f",
    ) -> Any:
        """Summarise the fit in statsmodels' second style, whose `tables` are data frames.

        Parameters
        ----------
        yname, xname, title, alpha
            As in `summary`.
        float_format : str
            The format of the figures.

        Returns
        -------
        statsmodels.iolib.summary2.Summary
        """
        layout, frame = Layout(yname, xname, title), self.summary_frame(alpha)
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
        """
        ours, theirs = self._estimates, self._baseline.estimates
        chosen = Interval.read(alpha, interval)
        lower, upper = self._limits(chosen).T
        columns = {
            "estimate": ours.params,
            "std_err": ours.bse,
            "statistic": ours.statistics,
            "pvalue": chosen.pvalues(ours),
            "ci_lower": lower,
            "ci_upper": upper,
            "supervised": theirs.params,
            "supervised_std_err": theirs.bse,
            "relative_efficiency": self.relative_efficiency,
            "nobs": ours.nobs.astype(int),
            "effective_nobs": self.effective_nobs,
        }
        if self._estimators.naive is not None:
            naive = self._estimators.naive.estimates
            columns |= {"naive": naive.params, "naive_std_err": naive.bse}
        return pd.DataFrame(columns, index=ours.names, copy=True)

    def diagnostics(self) -> pd.DataFrame:
        """Show where the adjustment comes from.

        Returns
        -------
        pandas.DataFrame
            Each design column's `slope`, `labeled_mean`, `full_mean`, `gap` (full less
            labeled) and `contribution`. An estimate's contributions sum to its difference from
            `supervised`. Outer index levels name the estimate and the fit where there are several.
        """
        return diagnostics(self._estimates.names, self._components("diagnostics()"))

    def _components(self, what: str) -> list[list[Component]]:
        return components(self._data(what), self._inference, self._labels_only)

    def _derive(self, function: Callable[[Inference], Inference], detail: str) -> SSResults:
        details = [*self._report.details, detail]
        report = replace(self._report, baseline="labels only", details=details, terms={})
        return SSResults(
            map_estimators(self._estimators, function), report, self._findings, self._fit
        )

    def total(self, size: Any, known: Any = 0) -> SSResults:
        """Return results for ``known + size * mean``.

        Parameters
        ----------
        size : float, sequence or mapping
            The number of units that the mean is of: one number, or one for each estimate. A
            mapping or Series may have the estimates' names as its keys, or their groups. A list
            must be in the order of `params`, in which groups are sorted.
        known : float, sequence or mapping
            A part of the total that was counted in full.

        Returns
        -------
        SSResults
        """
        sizes, parts = self._per_estimate(size, "size"), self._per_estimate(known, "known")
        if (sizes <= 0).any():
            raise DataError(f"size must be positive, not {size!r}.")
        names = [f"total({name})" for name in self._estimates.names]
        part, count = (
            f"{values[0]:,.12g}" if np.ptp(values) == 0 else f"each estimate's {name}"
            for values, name in ((parts, "known part"), (sizes, "size"))
        )
        detail = f"Total: {f'{part} + ' * bool(parts.any())}{count} times the mean"
        return self._derive(lambda inference: inference.rescaled(names, sizes, parts), detail)

    def transform(
        self, func: Callable[[pd.Series], Any], names: str | Sequence[str] | None = None
    ) -> SSResults:
        """Return results for a smooth function of the estimates, by the delta method.

        The intervals are symmetric, and the p-values test that each value is 0. For odds ratios or
        rate ratios, take ``np.exp(res.conf_int())`` and keep the coefficients' p-values.

        Parameters
        ----------
        func : callable
            Takes `params` and returns a number, a sequence, or a dict or Series of named values.
        names : str or sequence of str, optional
            Names for the values.

        Returns
        -------
        SSResults
        """
        if not callable(func):
            raise DataError(
                "transform() takes a function of params, such as lambda p: p['y'] ** 2."
            )
        old, portable = self._estimates, partial(_call, Portable("the transform", func))
        smooth = Smooth(name_values(func, self.params, names), portable, old.names)

        detail = f"Delta method on {listing(old.names)}. The p-values test that a value is 0."
        results = self._derive(lambda each: each.transformed(smooth).require_finite(), detail)
        function = results._inference.function
        if function and old.bse.all() and not column_sums(abs(function.jacobian).T).all():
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
        """Draw the intervals beside the labels-only ones.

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
            guarded interval that is over a tenth longer is drawn behind the default one.

        Returns
        -------
        matplotlib.figure.Figure
        """
        chosen, ours = Interval.read(alpha, interval), self._estimates
        shown = {self._report.baseline: self.supervised}
        if not self._labels_only:
            shown = {"semi-supervised": self} | shown
        series = {
            name: (each._estimates.params, each._limits(chosen)) for name, each in shown.items()
        }
        limits = next(iter(series.values()))[1]
        guarded = None if "method" in interval else chosen.longer_guarded(self._inference, limits)
        rows = plots.choose_rows(ours.names, ours.params, sort, select)
        alone = ours.nobs == 0
        names = Layout(xname=xname).names(ours.names)
        return plots.intervals(names, rows, series, guarded, chosen.description, ax, alone)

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
        """
        ours, made_of = self._estimates, self._components("plot_diagnostics()")
        if estimate is not None and estimate not in ours.names:
            raise DataError(f"estimate must be one of {listing(ours.names)}, not {estimate!r}.")
        index = ours.names.index(estimate or ours.names[0])
        return plot_diagnostics(made_of[index], ours, self._baseline.estimates, index, ax)

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write the results, without the data, as JSON that `ssinference.load` reads.

        Parameters
        ----------
        path : str or path-like
            The file, which is replaced whole or not at all.
        """
        findings = StoredFindings(self.notes, self._findings.balance)
        storage.write(path, self._estimators, self._report, findings, self._arms)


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
    """
    estimators, report, findings, arms = storage.read(path)
    return SSResults(estimators, report, findings, arms=arms)
