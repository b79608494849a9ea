"""Cluster IDs, matched across tables."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np
import pandas as pd

from ssinference.errors import DataError
from ssinference.estimation import Array
from ssinference.estimation.sums import Sums
from ssinference.tables.columns import Coded, warn_of_lookalikes


def cluster_ids(clusters: Coded) -> Array:
    """Return the IDs in a form that compares alike from every table: 7.0 is 7."""
    ids = pd.Index(clusters.values).to_numpy()
    whole = ids.dtype.kind == "f" and bool(np.all((ids == np.floor(ids)) & (np.abs(ids) < 2**63)))
    return np.asarray(ids.astype(np.int64) if whole else ids)


def number_clusters(labeled: Coded, sums: Sequence[Sums], name: str) -> tuple[Array, list[Array]]:
    """Give the labeled rows' clusters and those of each group's sums one set of codes."""
    for part in sums:
        part.compact()
    ids = [cluster_ids(labeled), *(part.clusters[0][0] if part.clusters else None for part in sums)]
    found = [part for part in ids if part is not None]
    if len({isinstance(part[0], str) for part in found}) > 1:
        raise DataError(
            f"The clusters in {name!r} are text in one table and numbers in the other. Give them "
            "the same type, or rows of one cluster will not be matched."
        )
    codes, distinct = pd.factorize(np.concatenate(found))
    if distinct.dtype.kind == "O":
        warn_of_lookalikes(distinct, f"The cluster column {name!r}")
    own, *others = np.split(
        codes, np.cumsum([0 if part is None else len(part) for part in ids[:-1]])
    )
    return own[labeled.codes], others
