"""The results of every model."""

from __future__ import annotations

import os
from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from ssinference.errors import DataError, listing, warn
from ssinference.estimation import Array
from ssinference.results import hypotheses, plots, storage
from ssinference.results.derived import Linear, Smooth, Step, Stretched
from ssinference.results.estimates import Estimates
from ssinference.results.evidence import Evidence
from ssinference.results.intervals import Interval
from ssinference.results.notes import Findings, StoredFindings
from ssinference.results.plugins import MakeTables, ModelNames
from ssinference.results.report import Report
from ssinference.results.summary import efficiency, summarise
from ssinference.results.wald import WaldInference

_Arms = tuple[Estimates, Estimates | None, Evidence | None]


class SSResults(WaldInference, MakeTables):
    """Estimates, with their intervals, tests and diagnostics. `fit()` and `load` return these.

    Vectors are pandas Series indexed by the estimates' names, also when there is one estimate.
    """

    _supervised: Estimates | None
    _evidence: Evidence | None
    _findings: Findings | StoredFindings
    _arms: _Arms | None
    _model: Any

    def __init__(self) -> None:
        raise TypeError("Results come from a model's fit() or from ssinference.load().")

    @classmethod
    def _build(
        cls,
        estimates: Estimates,
        supervised: Estimates | None,
        report: Report,
        evidence: Evidence | None,
        *,
        findings: Findings | StoredFindings | None = None,
        model: Any = None,
        arms: _Arms | None = None,
    ) -> SSResults:
        self = cls.__new__(cls)
        self._estimates, self._supervised, self._report = estimates, supervised, report
        self._evidence, self._model, self._arms = evidence, model, arms
        if findings is None:
            findings = Findings(self._data("The notes"), estimates, supervised or estimates, report)
        self._findings = findings
        return self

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

    def _data(self, what: str) -> Evidence:
        if self._evidence is None:
            raise DataError(
                f"{what} needs the data, which saved results do not hold. Fit the model again."
            )
        return self._evidence

    @property
    def model(self) -> Any:
        """The model; for derived, loaded or unpickled results, only its formula and names."""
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
        """The variance of `supervised` over ours."""
        return self._series(efficiency(self._estimates, self._supervised or self._estimates))

    @property
    def effective_nobs(self) -> pd.Series:
        """The number of labels with which `supervised` would be as precise."""
        return self.relative_efficiency * self._estimates.nobs

    @cached_property
    def ols_results(self) -> Any:
        """The statsmodels fit of the working regression; a dict by group, arm and response."""
        return self._data("ols_results").ols_results()

    @cached_property
    def supervised(self) -> SSResults:
        """The results of the labels-only estimator, with the same kind of covariance."""
        if self._supervised is None:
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
        )
        arms_alone = self._arms and (self._arms[1] or self._arms[0], None, _baseline(self._arms[2]))
        return self._build(
            self._supervised,
            None,
            report,
            _baseline(self._evidence),
            findings=StoredFindings([], None),
            arms=arms_alone,
        )

    @property
    def arm_means(self) -> SSResults:
        """For `SSATE`, the results for each arm's mean."""
        if self._arms is None:
            raise AttributeError("arm_means is on the results that SSATE.fit() returns.")
        estimates, supervised, evidence = self._arms
        report = replace(self._report, title="Semi-supervised Arm Mean", baseline="sample mean")
        return self._build(estimates, supervised, report, evidence, findings=self._findings)

    def conf_int(
        self,
        alpha: float = 0.05,
        method: str = "wald",
        *,
        alternative: str = "two-sided",
        reps: int | None = None,
        seed: Any = None,
    ) -> pd.DataFrame:
        """Return confidence intervals.

        Parameters
        ----------
        alpha : float
            One less the confidence level.
        method : {"wald", "bootstrap", "wilson"}
            "bootstrap" is studentized and suits skewed responses. "wilson" is for 0/1 responses.
            For quantiles, "wald" inverts the Wald test on the distribution function.
        alternative : {"two-sided", "larger", "smaller"}
            "larger" (or "greater") gives a lower bound, "smaller" (or "less") an upper one.
        reps : int, optional
            The bootstrap's number of resamples, 999 by default.
        seed : int or numpy.random.Generator, optional
            The bootstrap's seed, 0 by default, so that a call always gives the same interval.

        Returns
        -------
        pandas.DataFrame
            The lower limits in column 0 and the upper in column 1.
        """
        interval = Interval(alpha, method, alternative, reps, seed)
        return pd.DataFrame(self._limits(interval), index=self._estimates.names)

    def _limits(self, interval: Interval) -> Array:
        return interval.limits(self._estimates, self._data)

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

    def summary(self, alpha: float = 0.05, **interval: Any) -> Any:
        """Summarise the fit.

        Parameters
        ----------
        alpha : float
            One less the intervals' confidence level.
        **interval
            `method`, `alternative`, `reps` and `seed`, as in `conf_int`.

        Returns
        -------
        statsmodels.iolib.summary.Summary
            Print it, or call its `as_html`, `as_latex` or `as_csv`.
        """
        chosen = Interval(alpha, **interval)
        shown = [self] if self._supervised is None else [self, self.supervised]
        tables = [(results._estimates, results._limits(chosen)) for results in shown]
        return summarise(self._report, tables, self.notes, chosen)

    def summary_frame(self, alpha: float = 0.05, **interval: Any) -> pd.DataFrame:
        """Return a tidy table with a row an estimate.

        Parameters
        ----------
        alpha : float
            One less the intervals' confidence level.
        **interval
            `method`, `alternative`, `reps` and `seed`, as in `conf_int`.

        Returns
        -------
        pandas.DataFrame
        """
        ours, theirs = self._estimates, self._supervised or self._estimates
        lower, upper = self._limits(Interval(alpha, **interval)).T
        columns = {
            "estimate": ours.params,
            "std_err": ours.bse,
            "statistic": ours.statistics,
            "pvalue": ours.pvalues,
            "ci_lower": lower,
            "ci_upper": upper,
            "supervised": theirs.params,
            "supervised_std_err": theirs.bse,
            "relative_efficiency": self.relative_efficiency,
            "nobs": ours.nobs.astype(int),
            "effective_nobs": self.effective_nobs,
        }
        return pd.DataFrame(columns, index=ours.names, copy=True)

    def diagnostics(self) -> pd.DataFrame:
        """Show where the adjustment comes from.

        Returns
        -------
        pandas.DataFrame
            A row a design column: its `slope`, `labeled_mean`, `full_mean`, `gap` (full less
            labeled) and `contribution`. An estimate's contributions sum to its difference from
            `supervised`. Outer index levels name the estimate and the fit where there are several.
        """
        return self._data("diagnostics()").diagnostics()

    def predict(self, data: Any) -> pd.Series | pd.DataFrame:
        """Evaluate the working regression on new rows.

        Parameters
        ----------
        data : table
            Rows with the covariates, and the columns of `by`.

        Returns
        -------
        pandas.Series or pandas.DataFrame
            A column a response and arm. A row that the fit would have dropped gets NaN.
        """
        return self._data("predict()").predict(data)

    def _derive(self, names: list[str], step: Step, detail: str) -> SSResults:
        def apply(these: Estimates) -> tuple[Estimates, Array]:
            values, jacobian = step(these.params, these.bse)
            if not (np.isfinite(values).all() and np.isfinite(jacobian).all()):
                raise DataError(
                    f"The function is not finite and smooth at {listing(these.params)}."
                )
            return these.combined(names, jacobian, values), jacobian

        estimates, jacobian = apply(self._estimates)
        if self._estimates.bse.all() and not jacobian.any(axis=1).all():
            warn(
                "The function is flat at the estimates, as a rounded one is, so its standard error "
                "of zero means nothing."
            )
        return self._build(
            estimates,
            self._supervised and apply(self._supervised)[0],
            replace(self._report, baseline="labels only", details=[*self._report.details, detail]),
            self._evidence and self._evidence.followed_by(names, step, jacobian),
            findings=self._findings,
        )

    def total(self, size: Any, known: Any = 0) -> SSResults:
        """Return results for ``known + size * mean``.

        Parameters
        ----------
        size : float, sequence or mapping
            The number of units that the mean is of: one number, or one an estimate.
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
        shown = [
            ", ".join(f"{value:,.12g}" for value in (v if np.ptp(v) else v[:1]))
            for v in (parts, sizes)
        ]
        results = self._derive(
            names, Linear(np.diag(sizes), parts), "Total: {} + {} times the mean".format(*shown)
        )

        def with_intervals(new: Estimates, old: Estimates) -> Estimates:
            zero, one = (parts + sizes * end for end in old.span)
            bounds = old.bounds and list(map(Stretched, old.bounds, parts, sizes))
            return replace(new, trials=old.trials, span=(zero, one), bounds=bounds)

        results._estimates = with_intervals(results._estimates, self._estimates)
        if results._supervised and self._supervised:
            results._supervised = with_intervals(results._supervised, self._supervised)
        return results

    def transform(
        self, func: Callable[[pd.Series], Any], names: str | Sequence[str] | None = None
    ) -> SSResults:
        """Return results for a smooth function of the estimates, by the delta method.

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
        step, old = Smooth(func, self._estimates.names), self._estimates
        detail = f"Delta method on {listing(old.names)}"
        return self._derive(step.names(old.params, names), step, detail)

    def plot(self, ax: Any = None, alpha: float = 0.05) -> Any:
        """Draw the intervals beside the labels-only ones.

        Parameters
        ----------
        ax : matplotlib.axes.Axes, optional
            Where to draw. By default, a new figure.
        alpha : float
            One less the confidence level.

        Returns
        -------
        matplotlib.figure.Figure
        """
        return plots.intervals(
            self._estimates, self._supervised, self._report.baseline, Interval(alpha).alpha, ax
        )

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
        ours, evidence = self._estimates, self._data("plot_diagnostics()")
        if estimate is not None and estimate not in ours.names:
            raise DataError(f"estimate must be one of {listing(ours.names)}, not {estimate!r}.")
        index = ours.names.index(estimate or ours.names[0])
        return plots.diagnostics(evidence, ours, self._supervised or ours, index, ax)

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write the results, without the data, as JSON that `ssinference.load` reads.

        Parameters
        ----------
        path : str or path-like
            The file, which is replaced whole or not at all.
        """
        findings = StoredFindings(self.notes, self._findings.balance)
        arms = self._arms and self._arms[:2]
        storage.write(
            path, storage.Contents(self._report, self._estimates, self._supervised, arms, findings)
        )


def _baseline(evidence: Evidence | None) -> Evidence | None:
    return evidence and replace(evidence, groups=evidence.baseline, actual=evidence.baseline)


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
    saved = storage.read(path)
    arms = saved.arms and (*saved.arms, None)
    return SSResults._build(
        saved.estimates, saved.supervised, saved.report, None, findings=saved.findings, arms=arms
    )
