"""The values of flags that name columns, which can be read only when the header is known."""

from __future__ import annotations

from collections.abc import Collection, Iterable

from ssinference.errors import DataError


def listed_columns(values: Iterable[str], columns: Collection[str]) -> list[str]:
    """Read a flag that may be repeated or list names with commas, which a name may hold too."""
    names = []
    for value in values:
        parts = [value] if value in columns else value.split(",")
        names += [part if part in columns else part.strip() for part in parts]
    return names


def proxies(values: Iterable[str], columns: Collection[str]) -> dict[str, str]:
    """Read each --predicted: one COLUMN=PREDICTION, or several with commas between them."""
    pairs = [pair for value in values for pair in _pairs_in(value, columns)]
    if not all(len(pair) == 2 and all(pair) for pair in pairs):
        raise DataError("--predicted takes COLUMN=PREDICTION, as in --predicted x=x_llm.")
    predictions = {pair[0]: pair[1] for pair in pairs}
    if len(predictions) < len(pairs):
        raise DataError("--predicted names a column twice.")
    return predictions


def _pairs_in(value: str, columns: Collection[str]) -> list[list[str]]:
    # A column's own name may hold an equals sign or a comma.
    for column in columns:
        prediction = value.removeprefix(f"{column}=")
        if prediction != value and prediction in columns:
            return [[column, prediction]]
    return [[name.strip() for name in part.split("=")] for part in value.split(",")]
