"""What the summary says: its tables and the lines below them."""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace

import numpy as np

from ssinference.arrays import Array
from ssinference.errors import DataError, counted, listing
from ssinference.inference.estimates import Estimates
from ssinference.inference.guarded import MissingGuard
from ssinference.inference.infer import Inference
from ssinference.inference.intervals import Interval
from ssinference.inference.pointwise import LOWER, UPPER
from ssinference.io.markup import Figure
from ssinference.results.estimators import Estimators
from ssinference.results.report import FIRST_STAGE, Report
from ssinference.results.tables import SSSummary, Table, figures, short_figure, signed_count

_EXACT_FIT = 1e12  # a relative efficiency beyond this comes from rounding error
_FEWEST_DF = 4  # effective degrees of freedom, below which a large gain is not believed
_GLOSSES = {"ordinary": "ordinary (unlabeled sample)", "ideal": "ideal (known population)"}
GUARDED_THROUGHOUT = "Intervals: guarded. A p-value is the level at which an interval reaches zero."
_GUARDED = (
    "The guarded interval is over a tenth longer than the default one, so the default is probably "
    'too short. Report the guarded one, from conf_int(method="guarded"). It allows for few '
    "labels, skewness, and errors of the prediction that the labels happened to miss."
)
_NOT_LISTED = " For the estimates that its table does not list, the two are much the same."
_EXTRA_LABELS = (
    'The column "labels" says how many more labels the labels-only estimate would need to be as '
    "precise as ours."
)
_NAIVE = (
    "The naive fit takes the machine's labels for true ones on every row. Its intervals do not "
    "allow for their errors; the last column is its distance from our estimate, in our standard "
    "errors."
)


@dataclass(frozen=True)
class Layout:
    """The arguments of `summary` that rename or shorten it."""

    yname: str | None = None
    xname: Sequence[str] | Mapping[str, str] | None = None
    title: str | None = None
    slim: bool = False

    def names(self, names: Sequence[str]) -> list[str]:
        """Return the names to show for the estimates."""
        if self.xname is None:
            return list(names)
        if isinstance(self.xname, Mapping):
            unknown = [name for name in self.xname if name not in names]
            if unknown:
                raise DataError(
                    f"xname has {listing(unknown)}; the estimates are {listing(names)}."
                )
            return [str(self.xname.get(name, name)) for name in names]
        given = [self.xname] if isinstance(self.xname, str) else list(map(str, self.xname))
        if len(given) != len(names):
            estimates = counted(len(names), "estimate")
            raise DataError(f"xname must give a name for each of {estimates}.")
        return given

    def heading(self, report: Report) -> tuple[str, Table]:
        """Return the title, and the table of facts under it."""
        if self.yname is not None:
            report = replace(report, responses=[str(self.yname)])
        title = f"{report.title} Results" if self.title is None else str(self.title)
        return title, _facts(report)


def summarise(
    report: Report,
    estimators: Estimators,
    limits: Array,
    supervised_limits: Array | None,
    notes: Sequence[str],
    interval: Interval,
    layout: Layout,
) -> SSSummary:
    """Build the summary. There are no `supervised_limits` if our estimates are labels-only."""
    inference = estimators.inference
    estimates = replace(inference.estimates, names=layout.names(inference.estimates.names))
    tested = interval.for_tests(report.default_method)
    title, facts = layout.heading(report)
    ends = _limit_headings(interval)
    tables = [facts, _main_table(estimates, limits, tested, tested.pvalues(inference), ends)]
    lines = []

    guarded = None
    if report.default_method == "wald":
        guarded = interval.longer_guarded(inference, limits)
    if guarded is not None:
        tables.append(_guarded_table(estimates, guarded, ends))
        lines.append(_GUARDED + _NOT_LISTED if np.isnan(guarded).any() else _GUARDED)

    # A regression on the labels alone would only be shown twice.
    repeated = report.setting == "labels only" and report.regression is not None
    supervised = None if layout.slim or repeated else estimators.supervised
    if supervised is not None and supervised_limits is not None:
        baseline = supervised.estimates
        gained, reasons = _labels_gained(report, inference, baseline)
        heading = ["", report.baseline, "std err", *ends, "rel. eff.", "labels"]
        rows = _supervised_rows(baseline, supervised_limits, estimates, gained)
        tables.append(Table(heading, rows))
        lines += _worth(report, estimates, gained, predicted=estimators.naive is not None)
        lines += reasons

    if estimators.naive is not None and not layout.slim:
        tables.append(_naive_table(estimators.naive, estimates, tested, ends))
        lines.append(_NAIVE)

    lines += description(report)
    lines += _interval_lines(report, interval, tested)
    if isinstance(inference.guard, MissingGuard):
        lines.append(inference.guard.reason)
    if notes:
        lines += ["", "Notes:", *numbered(notes)]
    return SSSummary(title, tables, lines)


def efficiency(estimates: Estimates, supervised: Estimates) -> Array:
    """Return the labels-only variances over ours."""
    with np.errstate(all="ignore"):
        return np.asarray(supervised.bse**2 / estimates.bse**2)


def numbered(notes: Sequence[str]) -> list[str]:
    """Give each note its number."""
    return [f"[{number}] {note}" for number, note in enumerate(notes, 1)]


def description(report: Report) -> list[str]:
    """Return the lines that say what was fitted."""
    lines = [f"Formula: {report.formula}"]
    if report.regression is not None and report.regression.first_stage_f:
        statistics = ", ".join(
            f"{short_figure(value, 1)} for {name}"
            for name, value in report.regression.first_stage_f.items()
        )
        rows = "all rows" if report.detail(FIRST_STAGE) else "the labeled rows"
        lines.append(f"First-stage F (robust, on {rows}): {statistics}")
    return [*lines, *report.details]


def unlabeled_count(report: Report) -> str:
    """Return the number of unlabeled rows, or what stands in their place."""
    return "means known" if report.nobs_unlabeled is None else f"{report.nobs_unlabeled:,}"


def _facts(report: Report) -> Table:
    left = {
        "Dep. Variable:": ", ".join(report.responses),
        "Model:": report.model,
        "Setting:": _GLOSSES.get(report.setting, report.setting),
        "Covariance Type:": report.cov_type,
    }
    if report.clusters:
        left["Labeled clusters:"] = f"{report.clusters:,}"
    else:
        left["Df Residuals:"] = f"{report.df_resid:,}"
    right = {
        "Labeled rows (n):": f"{report.nobs:,}",
        "Unlabeled rows (m):": unlabeled_count(report),
        "Dropped rows:": f"{report.nobs_dropped:,}",
    }
    facts = [*right.items(), *_model_facts(report)]
    return Table(None, [(*a, *b) for a, b in zip(left.items(), facts, strict=True)])


def _model_facts(report: Report) -> list[tuple[str, str]]:
    """Return the size and the fit of the user's regression, or else of the working ones."""
    if report.regression is not None:
        goodness = report.regression.goodness
        rsquared = "" if goodness is None else short_figure(goodness.rsquared, 3)
        return [("Df Model:", f"{report.regression.df_model:,}"), ("R-squared:", rsquared)]
    if not (report.regressors or report.rsquared):  # there is no working regression
        return [("", ""), ("", "")]
    return [("Regressors (p):", f"{report.regressors:,}"), ("R-squared:", _range(report.rsquared))]


def _range(values: list[float]) -> str:
    if len(values) > 1:
        return f"{min(values):.3f} to {max(values):.3f}"
    return f"{values[0] if values else math.nan:.3f}"


def _limit_headings(interval: Interval) -> list[str]:
    lower, upper = interval.levels
    return [f"[{lower:.6g}", f"{upper:.6g}]"]


def _figure_rows(estimates: Estimates, limits: Array, errors: Array) -> list[list[Figure]]:
    """Format each estimate, its standard error and its limits, to the precision of `errors`."""
    values = np.column_stack([estimates.params, estimates.bse, limits])
    return [figures(row.tolist(), error) for row, error in zip(values, errors, strict=True)]


def _main_table(
    estimates: Estimates, limits: Array, tested: Interval, pvalues: Array, ends: list[str]
) -> Table:
    letter = "t" if estimates.use_t else "z"
    probabilities = {None: f"P>|{letter}|", LOWER: f"P>{letter}", UPPER: f"P<{letter}"}
    # A guarded p-value is no tail of the statistic beside it.
    probability = "p-value" if tested.method == "guarded" else probabilities[tested.only_limit]
    statistics = estimates.statistics
    errors = estimates.bse
    if tested.method == "guarded":  # it has a length even with no standard error
        errors = np.array(list(map(_precision, estimates.params, estimates.bse, limits)))
    rows = []
    for index, (estimate, error, *shown) in enumerate(_figure_rows(estimates, limits, errors)):
        name = estimates.names[index]
        if not estimates.nobs[index]:
            name += " *"
        statistic = short_figure(statistics[index], 3)
        rows.append([name, estimate, error, statistic, short_figure(pvalues[index], 3), *shown])
    return Table(["", "estimate", "std err", letter, probability, *ends], rows)


def _guarded_table(estimates: Estimates, limits: Array, ends: list[str]) -> Table:
    rows = []
    for index in np.flatnonzero(~np.isnan(limits[:, 0])):
        estimate = estimates.params[index]
        precision = _precision(estimate, estimates.bse[index], limits[index])
        rows.append([estimates.names[index], *figures([estimate, *limits[index]], precision)])
    return Table(["guarded interval", "estimate", *ends], rows)


def _precision(estimate: float, error: float, limits: Array) -> float:
    """Return the standard error, or where that is next to nothing, one that the limits suggest."""
    suggested = min(abs(limit - estimate) or math.inf for limit in limits) / 2
    return error if error > 1e-3 * suggested or math.isinf(suggested) else suggested


def _labels_gained(
    report: Report, inference: Inference, supervised: Estimates
) -> tuple[Array, list[str]]:
    """Return each estimate's gain in labels, or NaN where it would mean nothing, and say why."""
    estimates = inference.estimates
    ratios = efficiency(estimates, supervised)
    gained = (ratios - 1) * estimates.nobs
    exact = ~(ratios < _EXACT_FIT)
    guard = inference.guard
    df = estimates.df if isinstance(guard, MissingGuard) else guard.robust.df
    # A ratio of such variances is mostly noise, which the rows in a cluster then multiply.
    few_clusters = (df < _FEWEST_DF) & (report.clusters is not None)
    noisy = few_clusters & (gained > report.nobs)
    reasons = []
    if exact.any():
        reasons.append("No gain in labels is shown where a standard error is zero.")
    if noisy.any():
        reasons.append("A large gain in labels is not shown where it rests on very few clusters.")
    return np.where(exact | noisy, np.nan, gained), reasons


def _supervised_rows(
    supervised: Estimates, limits: Array, estimates: Estimates, gained: Array
) -> list[list[str]]:
    ratios = efficiency(estimates, supervised)
    # They get our precision, unless ours is that of an exact fit.
    errors = np.where(ratios < 1e4, np.minimum(estimates.bse, supervised.bse), supervised.bse)
    shown = _figure_rows(supervised, limits, errors)
    rows = []
    for name, row, ratio, gain in zip(estimates.names, shown, ratios, gained, strict=True):
        gains = ["", ""] if np.isnan(gain) else [short_figure(ratio, 2), signed_count(gain)]
        rows.append([name, *row, *gains])
    return rows


def _naive_table(
    inference: Inference, estimates: Estimates, interval: Interval, ends: list[str]
) -> Table:
    """Tabulate the fit that trusts the machine, and its distance from ours."""
    naive = inference.estimates
    errors = np.where(naive.bse > 1e-2 * estimates.bse, naive.bse, estimates.bse)
    shown = _figure_rows(naive, interval.limits(inference), errors)
    gaps = (naive.params - estimates.params) / np.where(estimates.bse > 0, estimates.bse, np.nan)
    gaps = gaps.round(2) + 0.0  # so that none is printed as -0.00
    rows = [
        [name, *row, short_figure(gap, 2)]
        for name, row, gap in zip(estimates.names, shown, gaps, strict=True)
    ]
    return Table(["", "naive", "std err", *ends, "gap / se"], rows)


def _worth(report: Report, estimates: Estimates, gained: Array, predicted: bool) -> list[str]:
    """Say how many labels were gained, or where the table has that."""
    if len(gained) > 1 and np.isfinite(gained).any():
        return [_EXTRA_LABELS]
    gain = gained[0]
    if not np.isfinite(gain) or abs(gain) < 0.5:
        return []
    if report.nobs_unlabeled is None:
        source = "The known means were"
    elif report.experiment and predicted:
        source = "The predictions and any covariates were"
    elif report.nobs_unlabeled == 0 or report.experiment:
        source = "Adjusting for the covariates was"
    else:
        source = f"The {counted(report.nobs_unlabeled, 'unlabeled row')} were"
    labels = counted(round(abs(gain)), "more label" if gain > 0 else "fewer label")
    return [f"{source} worth {labels} ({estimates.nobs[0] + gain:,.0f} in all)."]


def _interval_lines(report: Report, interval: Interval, tested: Interval) -> list[str]:
    """Say which intervals and p-values are shown, unless they are Wald's as a matter of course."""
    lines = []
    if interval.method != report.default_method or interval.simultaneous:
        kind = f"simultaneous {interval.method}" if interval.simultaneous else interval.method
        if interval.planned:
            kind += f", for {interval.planned:,.0f} planned labels"
        whose = "the guarded interval's" if tested.method == "guarded" else "Wald's"
        lines.append(f"Intervals: {kind}. The p-values are {whose}, one at a time.")
    elif interval.method == "guarded":
        lines.append(GUARDED_THROUGHOUT)
    if any(getattr(interval, name, None) != value for name, value in report.interval.items()):
        options = ", ".join(f"{name}={value!r}" for name, value in report.interval.items())
        lines.append(f"The command that saved these results used another interval: {options}.")
    return lines
