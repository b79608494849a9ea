"""The arms of an experiment."""

from __future__ import annotations

from collections.abc import Sequence
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from scipy import stats

from ssinference.core.matrices import group_sums
from ssinference.engine.labeled import LabeledRows
from ssinference.errors import DataError, listing
from ssinference.tables.base import Block, Source
from ssinference.tables.checks import folded
from ssinference.tables.columns import Coded, encode


class Arms(NamedTuple):
    """The levels of the treatment, and the one to compare the others with."""

    levels: list[Any]
    control: Any

    @classmethod
    def of(cls, labeled: LabeledRows) -> Arms:
        """Read them from the labeled rows."""
        treatment = str(labeled.specification.treatment)
        others = labeled.other_keys
        unlabeled = encode(others[treatment]).used() if len(others) else []
        levels = read_arms(treatment, labeled.rows.keys[treatment], unlabeled)
        return cls(levels, find_control(treatment, levels, labeled.specification.control))


def read_arms(treatment: str, labeled: Coded, unlabeled: list[Any]) -> list[Any]:
    """Return the labeled rows' arms in order; `unlabeled` are those of rows with no response."""
    arms = labeled.used()
    known = [folded(arm) for arm in arms]
    silent = [arm for arm in unlabeled if folded(arm) not in [*known, ""]]
    silent += [arm for arm in labeled.values if arm not in arms]
    if silent:
        raise DataError(
            f"The arm {listing(silent)} of {treatment!r} has no complete row with a response, so "
            "its effect cannot be estimated. Make its treatment missing to count its rows as "
            "unlabeled."
        )
    if len(arms) < 2:
        raise DataError(
            f"The treatment {treatment!r} has a single arm, {listing(arms)}, on the labeled "
            "rows. An effect needs two or more."
        )
    return arms


def find_control(treatment: str, arms: list[Any], control: Any) -> Any:
    """Return the arm that `control` names, or the first if it is None."""
    # The text of a level will do, as a command line has no other way to give it.
    matches = [arm for arm in arms if control in (None, arm, str(arm))]
    if not matches:
        raise DataError(f"control={control!r} is not an arm of {treatment!r}: {listing(arms)}.")
    return matches[0]


def compare_arms(
    source: Source, keys: Sequence[str], centres: pd.Series, chunk_size: int | None
) -> dict[str, float]:
    """Test that each column's mean is the same in every arm, on all the rows that have an arm.

    `keys` are the groups' columns and then the treatment, and `centres` has a value near each
    column's mean. Under random assignment (N - 1) times the share of a column's variance that lies
    between the arms is chi-squared; the groups' statistics add up.
    """
    sums = source.reduce(
        [*keys, *centres.index],
        partial(_sum_by_arm, list(keys), centres),
        partial(pd.DataFrame.add, fill_value=0),
        chunk_size=chunk_size,
        progress=False,
    )
    if sums is None or sums.empty:
        return {}
    rows, total, squares = sums.to_numpy(float).reshape(len(sums), 3, -1).transpose(1, 0, 2)
    codes, groups = sums.index.droplevel(-1).factorize()
    with np.errstate(all="ignore"):  # an arm or a group may have no value of a column
        parts = rows, total, squares, np.nan_to_num(total**2 / rows), 1.0 * (rows > 0)
        rows, total, squares, between, arms = (group_sums(codes, p, len(groups)) for p in parts)
        spread = squares - total**2 / rows
        varies = spread > 1e-9 * squares
        statistics = np.where(varies, (rows - 1) * (between - total**2 / rows) / spread, 0)
    df = np.where(varies, arms - 1, 0).sum(axis=0)
    pvalues = stats.chi2.sf(statistics.sum(axis=0), np.maximum(df, 1))
    return dict(zip(centres.index[df > 0], pvalues[df > 0].tolist(), strict=True))


def _sum_by_arm(keys: list[str], centres: pd.Series, block: Block) -> pd.DataFrame:
    frame = block.frame.dropna(subset=keys).reset_index(drop=True)
    values = frame[centres.index].apply(pd.to_numeric, errors="coerce").astype(float) - centres
    parts = {"rows": values.notna(), "total": values, "squares": values**2}
    # The constant comes first so that there is a level to group by when there are no groups.
    cells = [pd.Series(0, frame.index), *(frame[key].astype(object) for key in keys)]
    return pd.concat(parts, axis=1).groupby(cells, sort=False).sum()
