"""The results of every model."""

from __future__ import annotations

import math
import numbers
import os
from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from ssinference.errors import DataError, listing, warn
from ssinference.estimation import Array
from ssinference.results import hypotheses, plots, storage
from ssinference.results.derived import Linear, Smooth, Step
from ssinference.results.estimates import Estimates
from ssinference.results.evidence import Evidence
from ssinference.results.notes import Findings, StoredFindings
from ssinference.results.plugins import MakeTables, ModelNames
from ssinference.results.report import Report
from ssinference.results.summary import efficiency, summarise

_SIDES = {
    "two-sided": "both",
    "larger": "lower",
    "greater": "lower",
    "smaller": "upper",
    "less": "upper",
}
_Arms = tuple[Estimates, Estimates | None, Evidence | None]


class SSResults(MakeTables):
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

    def _series(self, values: Array) -> pd.Series:
        return pd.Series(values, index=self._estimates.names, copy=True)

    @property
    def model(self) -> Any:
        """The model; for derived, loaded or unpickled results, only its formula and names."""
        report = self._report
        return self._model or ModelNames(
            report.formula, " + ".join(report.responses), self._estimates.names
        )

    @property
    def params(self) -> pd.Series:
        """The estimates."""
        return self._series(self._estimates.params)

    @property
    def bse(self) -> pd.Series:
        """The standard errors."""
        return self._series(self._estimates.bse)

    @property
    def tvalues(self) -> pd.Series:
        """The estimates over their standard errors."""
        return self._series(self._estimates.statistics)

    @property
    def pvalues(self) -> pd.Series:
        """The two-sided p-values of the hypotheses that each estimate is zero."""
        return self._series(self._estimates.pvalues)

    @property
    def nobs(self) -> int:
        """The number of labeled rows used."""
        return self._report.nobs

    @property
    def nobs_unlabeled(self) -> float:
        """The number of unlabeled rows used; infinite in the ideal setting."""
        return math.inf if self._report.nobs_unlabeled is None else self._report.nobs_unlabeled

    @property
    def nobs_dropped(self) -> int:
        """The number of rows, labeled or not, dropped for a gap or a weight of zero."""
        return self._report.nobs_dropped

    @property
    def df_resid(self) -> int:
        """The residual degrees of freedom, or G - 1. With `by`, intervals use each group's own."""
        return self._report.df_resid

    @property
    def cov_type(self) -> str:
        """The kind of covariance."""
        return self._report.cov_type

    @property
    def use_t(self) -> bool:
        """Whether intervals and tests use the t and F distributions."""
        return self._estimates.use_t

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
            raise AttributeError("Only the results of SSATE have arm_means.")
        estimates, supervised, evidence = self._arms
        report = replace(self._report, title="Semi-supervised Arm Mean", baseline="sample mean")
        return self._build(estimates, supervised, report, evidence, findings=self._findings)

    def cov_params(self) -> pd.DataFrame:
        """Return the joint covariance of the estimates.

        Returns
        -------
        pandas.DataFrame
        """
        names = self._estimates.names
        return pd.DataFrame(self._estimates.cov, names, names, copy=True)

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
        if alternative not in _SIDES:
            raise DataError(f"alternative must be one of {listing(_SIDES)}, not {alternative!r}.")
        side, estimates = _SIDES[alternative], self._estimates
        tail = _level(alpha) / (2 if side == "both" else 1)
        ends: tuple[Any, Any] = (-np.inf, np.inf)
        if method == "bootstrap":
            if reps is not None and not isinstance(reps, numbers.Integral):
                raise DataError(f"reps must be a whole number, not {reps!r}.")
            settings = 999 if reps is None else reps, 0 if seed is None else seed
            lower, upper = self._data("The bootstrap").bootstrap(estimates, tail, *settings)
        elif reps is not None or seed is not None:
            raise DataError('reps= and seed= belong to method="bootstrap".')
        elif method == "wilson":
            (lower, upper), ends = estimates.wilson(tail), estimates.span
        elif method == "wald":
            lower, upper = estimates.interval(tail)
        else:
            raise DataError(f'method must be "wald", "bootstrap" or "wilson", not {method!r}.')
        limits = np.column_stack([lower, upper])
        if side != "both":
            limits[:, int(side == "lower")] = ends[side == "lower"]
        return pd.DataFrame(limits, index=estimates.names)

    def t_test(self, r_matrix: Any, use_t: bool | None = None) -> Any:
        """Test linear hypotheses one at a time.

        Parameters
        ----------
        r_matrix : str, array_like or tuple
            Such as ``"y[a] = y[b]"``, a matrix R, or (R, q), for R @ params = q.
        use_t : bool, optional
            Overrides the results' `use_t`.

        Returns
        -------
        statsmodels.stats.contrast.ContrastResults
        """
        return hypotheses.t_test(self._estimates, r_matrix, self.use_t if use_t is None else use_t)

    def wald_test(self, r_matrix: Any, use_f: bool | None = None, scalar: bool = True) -> Any:
        """Test linear hypotheses jointly.

        Parameters
        ----------
        r_matrix : str, array_like or tuple
            As in `t_test`.
        use_f : bool, optional
            Use the F distribution, not chi-squared. By default, when `use_t` is true.
        scalar : bool
            Give the statistic as a number, not a 1 by 1 array.

        Returns
        -------
        statsmodels.stats.contrast.ContrastResults
        """
        use_f = self.use_t if use_f is None else use_f
        return hypotheses.wald_test(self._estimates, r_matrix, use_f, scalar)

    def f_test(self, r_matrix: Any) -> Any:
        """Test linear hypotheses jointly, on the F distribution.

        Parameters
        ----------
        r_matrix : str, array_like or tuple
            As in `t_test`.

        Returns
        -------
        statsmodels.stats.contrast.ContrastResults
        """
        return self.wald_test(r_matrix, use_f=True)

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

    def summary(self, alpha: float = 0.05) -> Any:
        """Summarise the fit.

        Parameters
        ----------
        alpha : float
            One less the intervals' confidence level.

        Returns
        -------
        statsmodels.iolib.summary.Summary
            Print it, or call its `as_html`, `as_latex` or `as_csv`.
        """
        return summarise(self._report, self._estimates, self._supervised, self.notes, _level(alpha))

    def summary_frame(self, alpha: float = 0.05) -> pd.DataFrame:
        """Return a tidy table with a row an estimate.

        Parameters
        ----------
        alpha : float
            One less the intervals' confidence level.

        Returns
        -------
        pandas.DataFrame
        """
        ours, theirs = self._estimates, self._supervised or self._estimates
        lower, upper = ours.interval(_level(alpha) / 2)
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
        return self._build(
            estimates,
            self._supervised and apply(self._supervised)[0],
            replace(self._report, baseline="labels only", details=[*self._report.details, detail]),
            self._evidence and self._evidence.followed_by(names, step, jacobian),
            findings=self._findings,
        )

    def _per_estimate(self, values: Any, name: str) -> Array:
        names = self._estimates.names
        try:
            if isinstance(values, Mapping | pd.Series):
                values = [values[key] for key in names] if len(values) == len(names) else None
            array = np.broadcast_to(np.asarray(values, dtype=float), len(names))
        except (KeyError, TypeError, ValueError):
            array = np.array(np.nan)
        if not np.isfinite(array).all():
            raise DataError(f"{name} must be a number, or one for each of {listing(names)}.")
        return array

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
        if self._estimates.bounds is not None:
            raise DataError("total() is for means; a quantile times a size is no total.")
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

        def as_proportion(new: Estimates, old: Estimates) -> Estimates:
            zero, one = (parts + sizes * end for end in old.span)
            return replace(new, trials=old.trials, span=(zero, one))

        results._estimates = as_proportion(results._estimates, self._estimates)
        if results._supervised and self._supervised:
            results._supervised = as_proportion(results._supervised, self._supervised)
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

    def labels_needed(self, half_width: float, alpha: float = 0.05) -> int | pd.Series:
        """Project how many labels, in all, would give an interval of some half-width.

        New labels go to the unlabeled rows while there are any, and then come with new rows.

        Parameters
        ----------
        half_width : float
            Half the width wanted.
        alpha : float
            One less the confidence level.

        Returns
        -------
        int or pandas.Series
            A Series if there are several estimates, counting the labels of each one's group.
        """
        estimates, widths = self._estimates, self._per_estimate(half_width, "half_width")
        if (widths <= 0).any():
            raise DataError(f"half_width must be positive, not {half_width!r}.")
        if not estimates.bse.all():
            raise DataError("A standard error is zero, so there is no variance to project from.")
        exact = estimates.labels_for((widths / estimates.critical(_level(alpha) / 2)) ** 2)
        if (exact > estimates.size + 0.5).any() and self.nobs_unlabeled:
            warn("Labeling every unlabeled row would not be enough: the count includes new rows.")
        needed = np.maximum(np.ceil(exact - 1e-6), self._report.regressors + 2)
        return int(needed[0]) if len(needed) == 1 else self._series(needed).map(int)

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
            self._estimates, self._supervised, self._report.baseline, _level(alpha), ax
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
    return evidence and replace(evidence, groups=evidence.baseline)


def _level(alpha: Any) -> float:
    if not isinstance(alpha, numbers.Real) or not 0 < float(alpha) < 1:
        raise DataError(f"alpha must lie between 0 and 1, such as 0.05 for 95%, not {alpha!r}.")
    return float(alpha)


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
