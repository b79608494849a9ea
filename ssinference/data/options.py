"""The options that every model takes, each checked once."""

from __future__ import annotations

import numbers
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import pandas as pd

from ssinference.errors import DataError, listing
from ssinference.formula.learner import Learner
from ssinference.formula.portable import Portable

Key = tuple[Any, ...]  # a group's values of the columns in `by`


@dataclass(frozen=True)
class Options:
    """The options of `SSMean.from_formula`. They hold no table, so results can keep them."""

    population_means: Any = None
    ideal: bool = False  # the paper's ideal setting, in which the covariates' means are known
    by: tuple[str, ...] = ()
    pool: str | None = None
    thin_groups: str = "raise"
    series: int | str | None = None
    offset: str | None = None
    learner: Learner | None = None
    penalty: str | None = None
    weights: str | None = None
    label_prob: str | None = None
    label_strata: tuple[str, ...] = ()
    key_columns: tuple[str, ...] = ()
    missing: str = "drop"
    chunk_size: int | None = None
    progress: bool | None = None
    rows_outside: int = 0  # the sampled rows that subset= leaves out

    @classmethod
    def read(cls, keywords: Mapping[str, Any]) -> Options:
        """Build the options from keyword arguments that the table of support has let through."""
        given = dict(keywords)
        for name, least in (("folds", 2), ("seed", 0), ("chunk_size", 1)):
            value = given.get(name)
            if value is not None and not _is_count(value, least):
                raise DataError(f"{name} must be a whole number, {least} or more, not {value!r}.")
        has_means = given.get("population_means") is not None
        by_group = isinstance(given.get("population_means"), pd.DataFrame)
        if has_means and not by_group and given.get("by") is not None:
            raise DataError(
                "by= cannot be used with population_means=, which gives one mean for each of the "
                "formula's columns and no more. Pass the population's rows alone, as population=, "
                "or the means as a table with a row for each group."
            )
        has_population = given.pop("population", None) is not None
        given["learner"] = _read_learner(
            given.get("learner"), given.pop("folds", None), given.pop("seed", None)
        )
        given["by"] = _column_names("by", given.get("by"))
        given["label_strata"] = _column_names("label_strata", given.get("label_strata"))
        given["key_columns"] = read_key(given.pop("key", None))
        return cls(ideal=has_means or has_population, **given)

    def __post_init__(self) -> None:
        if self.missing not in ("drop", "raise", "indicator"):
            raise DataError(
                f'missing must be "drop", "raise" or "indicator", not {self.missing!r}.'
            )
        if self.thin_groups not in ("raise", "drop"):
            raise DataError(f'thin_groups must be "raise" or "drop", not {self.thin_groups!r}.')
        if self.pool not in (None, "slopes", "shrink"):
            raise DataError(f'pool must be "slopes" or "shrink", not {self.pool!r}.')
        if self.pool and not self.by:
            raise DataError("pool= belongs to by=, which is not given.")
        if self.label_strata and self.label_prob is not None:
            raise DataError(
                f"label_strata= cannot be used with the probabilities in {self.label_prob!r}, as "
                "both say how the labels were drawn. Leave one of them out."
            )
        if self.thin_groups == "drop" and not self.by:
            raise DataError("thin_groups= belongs to by=, which is not given.")
        if self.series not in (None, "rule", "auto") and not _is_count(self.series, 0):
            raise DataError(
                f'series must be a number of terms, "rule" or "auto", not {self.series!r}.'
            )
        for name in ("weights", "label_prob"):
            if not isinstance(getattr(self, name), str | None):
                raise DataError(f"{name} must name a column. Put the values in the table.")
        if not isinstance(self.penalty, str | None) or self.penalty not in (None, "auto"):
            raise DataError(
                f'penalty must be "auto" or None, not {self.penalty!r}. The labels choose its size.'
            )

    @property
    def columns(self) -> list[str]:
        """The columns that the options name."""
        return [
            *self.by,
            *self.label_strata,
            *filter(None, [self.weights, self.label_prob]),
            *self.key_columns,
        ]

    @property
    def key(self) -> str | None:
        """The key's columns as the summary names them, or None without a key."""
        return ", ".join(self.key_columns) if self.key_columns else None

    @property
    def weighted(self) -> bool:
        """Whether labeled rows count unequally."""
        return self.weights is not None or self.label_prob is not None or bool(self.label_strata)

    def group_name(self, key: Key) -> str:
        """Write a group as it reads in a message: g='a', h=1."""
        pairs = zip(self.by, key, strict=True)
        return ", ".join(f"{name}={listing([value])}" for name, value in pairs)

    def place(self, key: Key, arm: Any = None) -> str:
        """Say which rows a message is about: " of the group g=1 in the arm 0", or nothing."""
        group = f" of the group {self.group_name(key)}" if key else ""
        return group + ("" if arm is None else f" in the arm {listing([arm])}")


def _read_learner(estimator: Any, folds: int | None, seed: int | None) -> Learner | None:
    if estimator is not None:
        return Learner(Portable("the learner", estimator), folds or 5, seed or 0)
    if folds is not None or seed is not None:
        raise DataError("folds= and seed= belong to learner=, which is not given.")
    return None


def read_key(key: Any) -> tuple[str, ...]:
    """Return the one or several columns that `key` names."""
    names = _column_names("key", key)
    if key is not None and not names:
        raise DataError("key must name a column, or list several, and its list is empty.")
    return names


def _column_names(option: str, given: Any) -> tuple[str, ...]:
    if given is None:
        return ()
    names = given if isinstance(given, list | tuple | pd.Index) else [given]
    if not all(isinstance(name, str) for name in names):
        raise DataError(
            f"{option} must name a column, or list several. Put the values in the table."
        )
    return tuple(dict.fromkeys(names))


def suffix(key: Sequence[Any]) -> str:
    """Return the mark of a group on its estimates' names: y[a], or y[a, b]."""
    return f"[{', '.join(map(str, key))}]" if len(key) else ""


def _is_count(value: Any, least: int) -> bool:
    whole = isinstance(value, numbers.Integral) and not isinstance(value, bool)
    return whole and int(value) >= least
