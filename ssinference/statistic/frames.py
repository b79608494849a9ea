"""The two frames that the function sees: with true values, and with stand-ins in their places.

A costly column and its stand-in get one dtype, so that a function names its values alike on both.
"""

from __future__ import annotations

from collections.abc import Mapping

import numpy as np
import pandas as pd

from ssinference.errors import DataError, listing
from ssinference.tables.base import uncoded


def function_frames(
    labels: pd.DataFrame, shared: pd.DataFrame, stand_ins: Mapping[str, str]
) -> tuple[pd.DataFrame, pd.DataFrame]:
    """Return the n labeled rows with their true values, and all N rows with the stand-ins.

    `labels` has the costly columns of the labeled rows. `shared` has the other columns of all
    rows, the labeled ones first.
    """
    guessed = {name: plain(column) for name, column in shared.items()}
    true = {name: column.iloc[: len(labels)] for name, column in guessed.items()}
    for name, stand_in in stand_ins.items():
        true[name], guessed[name] = _alike(plain(labels[name]), guessed[stand_in])
    return pd.DataFrame(true), pd.DataFrame(guessed)


def plain(column: pd.Series) -> pd.Series:
    """Give numbers and booleans a numpy dtype, as patsy and scikit-learn need."""
    column = column.reset_index(drop=True)
    if column.dtype == object:
        column = column.infer_objects()  # gaps on other rows had made objects of booleans
    if isinstance(column.dtype, np.dtype) or column.dtype.kind not in "biuf":
        return column
    if column.isna().any():
        return pd.Series(column.to_numpy(float, na_value=np.nan), name=column.name)
    return column.astype(column.dtype.numpy_dtype)


def holds_numbers(column: pd.Series) -> bool:
    """Tell whether a column holds numbers or booleans, even as categories."""
    if column.dtype.kind in "biuf":
        return True
    return bool(plain(uncoded(column).dropna()).dtype.kind in "biuf")


def _alike(true: pd.Series, guess: pd.Series) -> tuple[pd.Series, pd.Series]:
    """Bring a costly column and its stand-in to one dtype, losing no value."""
    true_values = plain(uncoded(true))
    guess = plain(uncoded(guess))
    numeric = holds_numbers(true_values)
    classes = not numeric and true_values.dtype.kind == "O"
    if numeric != holds_numbers(guess) or (classes and not true_values.isin(guess.unique()).any()):
        raise DataError(
            f"The stand-in {guess.name!r} holds {listing(guess.unique(), 4)}, but {true.name!r} "
            f"holds {listing(true_values.unique(), 4)}. Code it as the true column is coded."
        )
    if isinstance(true.dtype, pd.CategoricalDtype):
        further = [value for value in guess.unique() if value not in true.cat.categories]
        true = true.cat.add_categories(further)
        return true, pd.Series(pd.Categorical(guess, dtype=true.dtype))
    if not numeric:
        return true, guess.astype(true.dtype) if classes else guess
    if _fits(guess, true.dtype):
        return true, guess.astype(true.dtype)
    return true.astype(float), guess.astype(float)


def _fits(column: pd.Series, dtype: np.dtype) -> bool:
    with np.errstate(all="ignore"):
        return bool((column.to_numpy().astype(dtype) == column.to_numpy()).all())
