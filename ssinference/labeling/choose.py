"""`choose_labels`: the rows to label, as a frame."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import pandas as pd

from ssinference.formula.parser import caller_scope
from ssinference.labeling.chances import LABEL_PROB, require_no_chances
from ssinference.labeling.drawing import Choice, column_names
from ssinference.tables.sources import as_source


def choose_labels(
    table: Any,
    n: int,
    *,
    score: str | None = None,
    by: str | Sequence[str] | None = None,
    seed: int = 0,
    columns: str | Sequence[str] | None = None,
    chunk_size: int | None = None,
    progress: bool | None = None,
    eval_env: Any = 0,
) -> pd.DataFrame:
    """Choose the rows to label, at random and with known chances.

    Parameters
    ----------
    table : table, path or iterable of tables
        Every row that could be labeled, in any form that a model takes. It is read twice, a chunk
        at a time, and an iterator is kept in a temporary file meanwhile.
    n : int
        The number of rows to choose. A larger one, with the same table, `score`, `by` and `seed`,
        begins with the same rows and gives them new chances.
    score : str, optional
        A column or an expression for the likely size of the error in a row's guess, such as
        ``"np.sqrt(p * (1 - p))"``. Half of the labels follow it, and half are spread evenly.
        Without it, chances are equal.
    by : str or list of str, optional
        Columns whose groups get equal numbers of labels. A group with too few rows is taken
        whole, and the others share what it leaves.
    seed : int
        Decides the choice, together with the order of the rows.
    columns : list of str, optional
        The columns to return; by default all.
    chunk_size : int, optional
        The most rows read at a time. It does not change the choice.
    progress : bool, optional
        Force or hide the progress bar.
    eval_env : int or patsy.EvalEnvironment
        Where the names in `score` that are not columns are looked up, as in a formula.

    Returns
    -------
    pandas.DataFrame
        The rows in the order drawn, with each one's chance of being chosen in ``label_prob``. A
        frame keeps its index. Other tables are indexed by ``row_number``, counted from 0.

    Raises
    ------
    DataError
        If a score is missing or negative, or all are zero, or if `n` is above the number of rows
        or below the number of groups.

    Notes
    -----
    This is the priority sampling of Duffield, Lund and Thorup (2007). With a score, ``label_prob``
    is a row's chance given the other rows' random numbers, and its inverse is an unbiased weight.

    Examples
    --------
    >>> import numpy as np
    >>> table = pd.DataFrame({"p": np.linspace(0, 1, 1000)})
    >>> choose_labels(table, 50, score="np.sqrt(p * (1 - p))").shape
    (50, 2)
    """
    source = as_source(table, "unlabeled")
    choice = Choice.read(source, n, score, by, seed, caller_scope(eval_env))
    names = list(source.columns) if columns is None else column_names(columns, "columns", source)
    if not isinstance(table, pd.DataFrame | pd.Series):
        return choice.draw(source, names, chunk_size=chunk_size, progress=progress)

    # Rows are taken from the user's own frame, so that they keep its index and its types.
    require_no_chances(names, source)
    drawn = choice.draw(source, [], chunk_size=chunk_size, progress=progress)
    chosen = pd.DataFrame(table).take(drawn.index)
    if columns is not None:
        positions = [source.columns.index(name) for name in names]
        chosen = chosen.take(positions, axis=1)
    return chosen.assign(**{LABEL_PROB: drawn[LABEL_PROB].to_numpy()})
