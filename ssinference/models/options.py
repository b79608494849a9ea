"""The options that every model takes, checked once."""

from __future__ import annotations

import math
import numbers
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, fields
from typing import Any

from ssinference.design.learner import Learner
from ssinference.errors import DataError, listing
from ssinference.estimation.covariance import CLUSTERED, COV_TYPES


@dataclass(frozen=True)
class Options:
    """See `SSMean.from_formula`."""

    population_means: Any = None
    population: Any = None
    by: str | Sequence[str] | None = None
    series: int | str | None = None
    offset: str | None = None
    learner: Any = None
    folds: int | None = None
    seed: int | None = None
    weights: str | None = None
    label_prob: str | None = None
    missing: str = "drop"
    chunk_size: int | None = None
    progress: bool | None = None

    @classmethod
    def read(cls, given: Mapping[str, Any]) -> Options:
        """Build options from keyword arguments, refusing any that is unknown."""
        known = [option.name for option in fields(cls)]
        for name in given.keys() - known:
            raise TypeError(f"Unknown option {name!r}. The options are {', '.join(known)}.")
        return cls(**given)

    def __post_init__(self) -> None:
        if self.missing not in ("drop", "raise", "indicator"):
            raise DataError(
                f'missing must be "drop", "raise" or "indicator", not {self.missing!r}.'
            )
        if self.series not in (None, "rule", "auto") and not is_count(self.series, 0):
            raise DataError(
                f'series must be a number of terms, "rule" or "auto", not {self.series!r}.'
            )
        for name, least in (("folds", 2), ("seed", 0), ("chunk_size", 1)):
            value = getattr(self, name)
            if value is not None and not is_count(value, least):
                raise DataError(f"{name} must be a whole number, {least} or more, not {value!r}.")
        if self.learner is None and (self.folds, self.seed) != (None, None):
            raise DataError("folds= and seed= belong to learner=, which is not given.")
        for name, value in (("weights", self.weights), ("label_prob", self.label_prob)):
            if value is not None and not isinstance(value, str):
                raise DataError(f"{name} must name a column. Put the values in the table.")
        if not all(isinstance(name, str) for name in self.by_columns):
            raise DataError("by must name a column, or list several. Put the values in the table.")
        if self.population_means is not None:
            self.refuse(
                "with population_means=, which gives one mean for each of the formula's columns "
                "and no more. Pass the population's rows alone, as population=",
                *("population", "by", "series", "learner"),
            )

    def refuse(self, reason: str, *names: str) -> None:
        """Raise if any of the named options is given."""
        for name in names:
            if getattr(self, name) is not None:
                raise DataError(f"{name}= cannot be used {reason}.")

    @property
    def by_columns(self) -> list[str]:
        """The columns of `by`, each once."""
        if self.by is None:
            return []
        return list(dict.fromkeys(self.by)) if isinstance(self.by, list | tuple) else [self.by]  # type: ignore[list-item]

    @property
    def ideal(self) -> bool:
        """Whether the covariates' means count as known."""
        return self.population_means is not None or self.population is not None

    @property
    def weighted(self) -> bool:
        """Whether labeled rows count unequally."""
        return self.weights is not None or self.label_prob is not None

    def place(self, key: tuple[Any, ...], arm: Any = None) -> str:
        """Say which rows a message is about: " of the group g=1 in the arm 0", or nothing."""
        group = f" of the group {describe_group(self.by_columns, key)}" if key else ""
        return group + ("" if arm is None else f" in the arm {listing([arm])}")

    def cross_fitting(self) -> Learner | None:
        """Return the learner with its folds and seed."""
        return (
            None if self.learner is None else Learner(self.learner, self.folds or 5, self.seed or 0)
        )


def describe_group(by: Sequence[str], key: tuple[Any, ...]) -> str:
    """Write a group as it reads in a message."""
    return ", ".join(f"{name}={listing([value])}" for name, value in zip(by, key, strict=True))


def is_count(value: Any, least: int) -> bool:
    """Tell whether a value is a whole number, and no boolean, of at least some size."""
    whole = isinstance(value, numbers.Integral) and not isinstance(value, bool)
    return whole and int(value) >= least


@dataclass(frozen=True)
class Inference:
    """The arguments of `fit`."""

    cov_type: str
    groups: Any
    use_t: bool
    truncate: bool
    population_size: float | None

    @classmethod
    def read(
        cls,
        cov_type: str,
        cov_kwds: Mapping[str, Any] | None,
        use_t: bool | None,
        truncate: bool,
        population_size: float | None,
    ) -> Inference:
        """Check the arguments against each other and fill in the defaults."""
        spelled = {name.lower(): name for name in COV_TYPES}.get(str(cov_type).lower())
        if spelled is None:
            raise DataError(f"cov_type must be one of {listing(COV_TYPES, 9)}, not {cov_type!r}.")
        if not isinstance(cov_kwds, Mapping | None):
            raise DataError('cov_kwds must be a dict, as {"groups": column}.')
        keywords = dict(cov_kwds or {})
        groups = keywords.pop("groups", None)
        if keywords:
            raise DataError(f"cov_kwds takes only 'groups', not {listing(keywords)}.")
        if spelled in CLUSTERED and groups is None:
            raise DataError(f'cov_type="{spelled}" needs cov_kwds={{"groups": column}}.')
        if spelled not in CLUSTERED and groups is not None:
            raise DataError('Clusters in cov_kwds need cov_type="cluster" or "CR3".')
        if use_t not in (None, True, False) or truncate not in (True, False):
            raise DataError("use_t and truncate must be True or False.")
        if population_size is not None:
            if not isinstance(population_size, numbers.Real) or not 0 < population_size < math.inf:
                raise DataError(
                    f"population_size must be a positive number, not {population_size!r}."
                )
            if groups is not None:
                raise DataError(
                    "population_size= is for rows drawn one by one and cannot be used with "
                    "clusters. Leave it out: the interval then errs on the wide side."
                )
            population_size = float(population_size)
        use_t = spelled in ("HC2", "HC3", *CLUSTERED) if use_t is None else bool(use_t)
        return cls(spelled, groups, use_t, bool(truncate), population_size)
