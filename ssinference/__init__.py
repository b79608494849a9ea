"""Semi-supervised inference: shorter valid intervals from a few labels and many unlabeled rows.

The public interface is the names below, `ssinference.risk` and `ssinference.datasets`. Every
other module is private.
"""

from __future__ import annotations

import importlib
from typing import TYPE_CHECKING, Any

from ssinference.errors import DataError, DataWarning

if TYPE_CHECKING:
    from ssinference import datasets, risk
    from ssinference.labeling.choose import choose_labels
    from ssinference.means.ate import SSATE
    from ssinference.means.mean import SSMean
    from ssinference.means.prevalence import SSPrevalence
    from ssinference.means.quantile import SSQuantile
    from ssinference.regression.glm import SSGLM
    from ssinference.regression.iv import SSIV
    from ssinference.regression.ols import SSOLS
    from ssinference.results.display.side_by_side import summary_col
    from ssinference.results.results import SSResults, load
    from ssinference.statistic.model import SSStatistic
    from ssinference.tables.files import read_table, scan_table

__version__ = "0.1.0"
__all__ = [
    "SSATE",
    "SSGLM",
    "SSIV",
    "SSOLS",
    "DataError",
    "DataWarning",
    "SSMean",
    "SSPrevalence",
    "SSQuantile",
    "SSResults",
    "SSStatistic",
    "choose_labels",
    "datasets",
    "load",
    "read_table",
    "risk",
    "scan_table",
    "summary_col",
]

# Imported on first use, so that `ssinference --help` does not wait for pandas and statsmodels.
_HOMES = {
    "SSATE": "means.ate",
    "SSGLM": "regression.glm",
    "SSIV": "regression.iv",
    "SSMean": "means.mean",
    "SSOLS": "regression.ols",
    "SSPrevalence": "means.prevalence",
    "SSQuantile": "means.quantile",
    "SSResults": "results.results",
    "SSStatistic": "statistic.model",
    "choose_labels": "labeling.choose",
    "load": "results.results",
    "read_table": "tables.files",
    "scan_table": "tables.files",
    "summary_col": "results.display.side_by_side",
}


def __getattr__(name: str) -> Any:
    if name in ("datasets", "risk"):
        return importlib.import_module(f"{__name__}.{name}")
    if name not in _HOMES:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    return getattr(importlib.import_module(f"{__name__}.{_HOMES[name]}"), name)


def __dir__() -> list[str]:
    return [*__all__, "__version__"]
