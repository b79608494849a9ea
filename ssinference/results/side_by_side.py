"""Summaries in statsmodels' second style: of one result, or of several side by side."""

from __future__ import annotations

import math
import re
import sys
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from statsmodels.iolib import summary2

from ssinference.results.report import CLUSTERS, COLLAPSED, Report
from ssinference.results.summary import (
    GUARDED_THROUGHOUT,
    Layout,
    description,
    numbered,
    unlabeled_count,
)
from ssinference.results.tables import FourDecimals, FrameSummary

_Notes = dict[str, Callable[[Report], Any]]  # sentences, and the fits for which each holds
_ON_STARS: _Notes = {
    "Stars{} follow the guarded interval.": lambda fit: fit.default_method == "guarded",
    "Stars{} test against zero.": lambda fit: fit.transformed and not fit.never_zero,
    "There are no stars{}, as a test of zero is no test of an effect.": lambda fit: fit.never_zero,
}


def _absorbed(report: Report | None) -> list[str]:
    return report.regression.absorbed if report and report.regression else []


_ON_RSQUARED: _Notes = {
    "R-squared{} is within the absorbed levels.": lambda fit: _absorbed(fit),
    "R-squared{} is the working regression's.": lambda fit: (
        fit.regression is None and len(fit.rsquared) == 1
    ),
}


def second_summary(
    report: Report,
    frame: pd.DataFrame,
    notes: Sequence[str],
    layout: Layout,
    alpha: float,
    use_t: bool,
    float_format: str | None,
) -> Any:
    """Lay out the columns of `summary_frame` as statsmodels' `summary2` does."""
    title, facts = layout.heading(report)
    letter = "t" if use_t else "z"
    ends = [f"[{alpha / 2:g}", f"{1 - alpha / 2:g}]"]
    header = ["Coef.", "Std.Err.", letter, f"P>|{letter}|", *ends]
    frame = frame.iloc[:, : len(header)].set_axis(header, axis=1)
    frame = frame.set_axis(layout.names(frame.index))
    if float_format is None:
        tiny = frame["Std.Err."].between(0, 1e-4, inclusive="neither")
        float_format = "%.4g" if tiny.any() else "%.4f"
    lines = description(report)
    if report.default_method == "guarded":
        lines.append(GUARDED_THROUGHOUT)
    summary = FrameSummary()
    summary.title = title
    summary.add_df(pd.DataFrame(facts.data), index=False, header=False, align="l")
    summary.add_df(frame, float_format=float_format)
    summary.add_extra_txt([*lines, *numbered(notes)])
    return summary


def summary_col(results: Sequence[Any], **options: Any) -> Any:
    """Put results side by side as statsmodels does, but keep names as text in every format.

    Parameters
    ----------
    results : list
        Results of this package and of statsmodels.
    **options
        Those of `statsmodels.iolib.summary2.summary_col`. Without a `float_format`, figures have
        four decimals, and those below 0.001 have three digits and an exponent. Without an
        `info_dict`, the table ends with the counts of rows, the absorbed effects and the clusters.

    Returns
    -------
    statsmodels.iolib.summary2.Summary
        Print it, or call its `as_html`, `as_latex` or `as_csv`.

    Examples
    --------
    >>> from ssinference import SSOLS, datasets, summary_col
    >>> forest = datasets.scanned_forest(seed=0)
    >>> forest["volume"] = forest.volume.sample(400, random_state=0)  # keep 400 labels
    >>> res = SSOLS.from_formula("volume ~ region", forest, auxiliary="height").fit()
    >>> names = ["all rows", "labels only"]
    >>> table = summary_col([res, res.supervised], model_names=names, float_format="%.1f")
    >>> table.tables[0].head(4)
                    all rows labels only
    Intercept          356.9       351.8
                       (6.4)      (11.2)
    region[T.plain]     15.2        17.8
                       (6.9)      (12.4)
    """
    fits: list[Any] = list(results) if isinstance(results, list | tuple) else [results]
    reports = [fit._report if isinstance(fit, TablePlugins) else None for fit in fits]
    defaults: dict[str, Any] = {"float_format": FourDecimals()}
    for_paper = options.get("info_dict") is None
    responses = [str(fit.model.endog_names) for fit in fits]
    if for_paper and len(set(responses)) < len(fits):  # statsmodels would count I, II, III, IIII
        defaults["model_names"] = [f"{name} ({at})" for at, name in enumerate(responses, 1)]
    options["info_dict"] = dict(options.get("info_dict") or {})  # statsmodels adds to it
    theirs = summary2.summary_col(fits, **defaults | options)
    (frame,) = theirs.tables

    notes = list(theirs.extra_txt)
    if options.get("stars"):
        frame = _without_misleading_stars(frame, reports)
        notes += _column_notes(_ON_STARS, reports)
    if for_paper and "R-squared" in frame.index:
        notes += _column_notes(_ON_RSQUARED, reports)
        # Early releases of statsmodels sort these rows in among the coefficients.
        goodness = frame.index.isin(["R-squared", "R-squared Adj."])
        frame = pd.concat([frame[~goodness], frame[goodness]])

    rows = _effect_rows(fits, reports, for_paper, options)
    frame = frame[~frame.index.isin(list(rows))]  # statsmodels' own such rows know only dummies
    if for_paper:
        rows = _count_rows(fits, reports) | _unit_rows(reports) | rows
        rows |= _cluster_rows(fits, reports) | _lag_rows(fits)
    footer = pd.DataFrame(list(rows.values()), list(rows), frame.columns, dtype=object)

    summary = FrameSummary()
    summary.add_df(pd.concat([frame, footer]), align="l")
    summary.add_extra_txt(notes)
    return summary


def _count_rows(fits: list[Any], reports: list[Report | None]) -> dict[str, list[str]]:
    labeled = []
    unlabeled = []
    for fit, report in zip(fits, reports, strict=True):
        count = f"{fit.nobs:,.0f}" if hasattr(fit, "nobs") else ""
        if report is not None and report.setting == "naive":  # it takes no true label
            labeled.append("0")
            unlabeled.append(count)
        else:
            labeled.append(count)
            unlabeled.append("" if report is None else unlabeled_count(report))
    return {"Labeled rows": labeled, "Unlabeled rows": unlabeled}


def _cluster_rows(fits: list[Any], reports: list[Report | None]) -> dict[str, list[str]]:
    """Name and count the clusters. statsmodels' results know only their number."""
    names = []
    counts = []
    for fit, report in zip(fits, reports, strict=True):
        if report is None:
            count = np.min(getattr(fit, "n_groups", 0))
            name = "Yes" if getattr(fit, "cov_type", "").startswith("cluster") else ""
        else:
            count = 0 if report.setting == "naive" else report.clusters
            name = report.detail(CLUSTERS) or ""
            if name.startswith("(groups)") or (report.clusters and not name):  # given as values
                name = "Yes"
        names.append(name)
        counts.append(f"{count:,}" if count else "")
    return {"Clustered": names, "Labeled clusters": counts} if any(names) else {}


def _unit_rows(reports: list[Report | None]) -> dict[str, list[str]]:
    """Name the columns within which rows were averaged before the fit."""
    lines = [(report and report.detail(COLLAPSED)) or "" for report in reports]
    return {"Averaged by": [line.rpartition(" (")[0] for line in lines]} if any(lines) else {}


def _lag_rows(fits: list[Any]) -> dict[str, list[str]]:
    lags = [str(getattr(fit, "cov_kwds", {}).get("maxlags", "")) for fit in fits]
    return {"HAC lags": lags} if any(lags) else {}


def _effect_rows(
    fits: list[Any], reports: list[Report | None], all_absorbed: bool, options: dict[str, Any]
) -> dict[str, list[str]]:
    """Mark the factors of `fixed_effects`, and if `all_absorbed`, any that a fit absorbs."""
    factors = list(options.get("fixed_effects") or [])
    if all_absorbed:
        factors += [factor for report in reports for factor in _absorbed(report)]
    marks = {True: options.get("fe_present", "Yes"), False: options.get("fe_absent", "")}
    columns = list(zip(fits, reports, strict=True))
    return {
        f"{factor} FE": [marks[_has_effects(fit, report, factor)] for fit, report in columns]
        for factor in factors
    }


def _has_effects(fit: Any, report: Report | None, factor: str) -> bool:
    """Tell whether a fit absorbs a factor, or has it as dummies."""
    dummies = re.compile(rf"(C\({re.escape(factor)}(,.*)?\)|{re.escape(factor)})\[[^:]*")
    names = fit.model.exog_names if report is None else report.terms
    return factor in _absorbed(report) or any(dummies.fullmatch(name) for name in names)


def _without_misleading_stars(frame: pd.DataFrame, reports: list[Report | None]) -> pd.DataFrame:
    frame = frame.copy()
    for column, report in enumerate(reports):
        if report is not None and report.never_zero:
            frame.iloc[:, column] = frame.iloc[:, column].replace(r"\*+$", "", regex=True)
    return frame


def _column_notes(notes: _Notes, reports: list[Report | None]) -> Iterator[str]:
    """Yield each note that holds for some column, and name the columns unless it holds for all."""
    for sentence, holds in notes.items():
        columns = [str(at) for at, report in enumerate(reports, 1) if report and holds(report)]
        if len(columns) == len(reports):
            yield sentence.format("")
        elif columns:
            noun = "column" if len(columns) == 1 else "columns"
            yield sentence.format(f" in {noun} {', '.join(columns)}")


# What other packages' tables ask of a result.


@dataclass(frozen=True)
class ModelNames:
    """Stands for the model of derived or loaded results, in `summary_col`."""

    formula: str
    endog_names: str
    exog_names: list[str]


def register_with_maketables() -> None:
    """Make maketables, if it is in use, read our results through the members that are for it.

    It takes anything with `params`, `bse` and `pvalues` for statsmodels' results before it looks
    for those members, and has no public way to put an extractor ahead of that one.
    """
    extractors: Any = sys.modules.get("maketables.extractors")
    registry = getattr(extractors, "_EXTRACTOR_REGISTRY", None)
    if registry is None or not hasattr(extractors, "PluginExtractor"):
        return
    if not any(getattr(extractor, "can_handle", None) is _is_ours for extractor in registry):
        extractor = extractors.PluginExtractor()
        extractor.can_handle = _is_ours
        registry.insert(0, extractor)


def _is_ours(results: Any) -> bool:
    return isinstance(results, TablePlugins)


def _for_stargazer(results: Any) -> dict[str, Any]:
    limits = results.conf_int()
    pvalues = results._starred_pvalues
    if pvalues.isna().any():  # Stargazer gives NaN three stars, and None none
        pvalues = pvalues.astype(object).where(pvalues.notna(), None)
    return {
        "dependent_variable": results.model.endog_names,
        "cov_names": results.params.index.to_numpy(),
        "cov_values": results.params,
        "cov_std_err": results.bse,
        "p_values": pvalues,
        "conf_int_low_values": limits[0],
        "conf_int_high_values": limits[1],
        "nobs": results.nobs,
        "r2": getattr(results, "rsquared", None),
        "r2_adj": getattr(results, "rsquared_adj", None),
        "resid_std_err": None,
        "f_statistic": None,
    }


class TablePlugins:
    """What `stargazer.Stargazer` and `maketables.ETable` read."""

    _report: Report

    @property  # type: ignore[misc]
    def __class__(self) -> type:
        # Stargazer looks this up in its register. Entering it now needs no slow import of ours,
        # and works whichever package was imported first.
        translators = sys.modules.get("stargazer.translators")
        if translators is not None:
            translators.register_class(TablePlugins, _for_stargazer)
        return type(self)

    @property
    def _starred_pvalues(self: Any) -> pd.Series:
        """The p-values, or NaN where stars would be mistaken for those of an effect."""
        return self.pvalues * math.nan if self._report.never_zero else self.pvalues

    @property
    def __maketables_coef_table__(self: Any) -> pd.DataFrame:
        columns = {"b": self.params, "se": self.bse, "t": self.tvalues, "p": self._starred_pvalues}
        for level, alpha in (("95", 0.05), ("90", 0.1)):
            limits = self.conf_int(alpha)
            columns[f"ci{level}l"] = limits[0]
            columns[f"ci{level}u"] = limits[1]
        return pd.DataFrame(columns).rename_axis("Coefficient")

    @property
    def __maketables_fixef_string__(self) -> str | None:
        regression = self._report.regression
        return "+".join(regression.absorbed) if regression and regression.absorbed else None

    @property
    def __maketables_depvar__(self) -> str:
        return " + ".join(self._report.responses)

    @property
    def __maketables_vcov_info__(self) -> dict[str, Any]:
        return {"vcov_type": self._report.cov_type, "clustervar": None}

    @property
    def __maketables_stat_labels__(self) -> dict[str, str]:
        return {"n_unlabeled": "Unlabeled rows"}

    @property
    def __maketables_default_stat_keys__(self) -> list[str]:
        return ["N", "n_unlabeled", "r2"] if hasattr(self, "rsquared") else ["N", "n_unlabeled"]

    def __maketables_stat__(self, key: str) -> Any:
        report = self._report
        return {
            "N": report.nobs,
            "n_unlabeled": report.nobs_unlabeled,
            "n_clusters": report.clusters,
            "se_type": report.cov_type,
            "df_resid": report.df_resid,
            "df_model": getattr(self, "df_model", None),
            "r2": getattr(self, "rsquared", None),
            "adj_r2": getattr(self, "rsquared_adj", None),
        }.get(key)
