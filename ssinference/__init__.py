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
    from ssinference.io.files import read_table, scan_table
    from ssinference.labeling.choose import choose_labels
    from ssinference.models.ate import SSATE
    from ssinference.models.glm import SSGLM
    from ssinference.models.iv import SSIV
    from ssinference.models.mean import SSMean
    from ssinference.models.ols import SSOLS
    from ssinference.models.prevalence import SSPrevalence
    from ssinference.models.quantile import SSQuantile
    from ssinference.models.statistic import SSStatistic
    from ssinference.results.results import SSResults, load
    from ssinference.results.side_by_side import summary_col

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
    "SSATE": "models.ate",
    "SSGLM": "models.glm",
    "SSIV": "models.iv",
    "SSMean": "models.mean",
    "SSOLS": "models.ols",
    "SSPrevalence": "models.prevalence",
    "SSQuantile": "models.quantile",
    "SSResults": "results.results",
    "SSStatistic": "models.statistic",
    "choose_labels": "labeling.choose",
    "load": "results.results",
    "read_table": "io.files",
    "scan_table": "io.files",
    "summary_col": "results.side_by_side",
}


def __getattr__(name: str) -> Any:
    if name in ("datasets", "risk"):
        return importlib.import_module(f"{__name__}.{name}")
    if name not in _HOMES:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    return getattr(importlib.import_module(f"{__name__}.{_HOMES[name]}"), name)


def __dir__() -> list[str]:
    return [*__all__, "__version__"]
