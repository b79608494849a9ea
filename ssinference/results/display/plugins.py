"""What other packages' tables ask of a result."""

from __future__ import annotations

import math
import sys
from dataclasses import dataclass
from typing import Any

import pandas as pd

from ssinference.results.report import Report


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
