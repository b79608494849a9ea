"""Several results side by side."""

from __future__ import annotations

import re
from collections.abc import Sequence
from typing import Any

from statsmodels.iolib import summary2

from ssinference.results.markup import Document, Figure, Table

_FIGURE = re.compile(r"\(?-?[\d.,]+(e[-+]?\d+)?\)?\**")


class _Comparison(Document, summary2.Summary):
    def __init__(self, summary: summary2.Summary) -> None:
        self.__dict__.update(summary.__dict__)
        (frame,) = summary.tables
        rows = [
            [str(name), *(Figure(c) if _FIGURE.fullmatch(c) else c for c in map(str, cells))]
            for name, *cells in frame.itertuples()
        ]
        table = Table(["", *map(str, frame.columns)], rows)
        Document.__init__(self, "", [table], summary.extra_txt)


def summary_col(results: Sequence[Any], **options: Any) -> Any:
    """Put results side by side as statsmodels does, but keep names as text in every format.

    Parameters
    ----------
    results : list
        Results of this package and of statsmodels.
    **options
        Those of `statsmodels.iolib.summary2.summary_col`.

    Returns
    -------
    statsmodels.iolib.summary2.Summary
        Print it, or call its `as_html`, `as_latex` or `as_csv`.
    """
    listed = list(results) if isinstance(results, list | tuple) else [results]
    return _Comparison(summary2.summary_col(listed, **options))
