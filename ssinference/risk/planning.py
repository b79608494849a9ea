"""The number of labels that a half-width or a power needs, from guesses made before any data."""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np
from scipy import special

from ssinference.core.levels import sequential_tail
from ssinference.errors import DataError, counted, listing, warn, whole_number
from ssinference.risk.arguments import count, fraction, is_finite, positive
from ssinference.risk.formulas import exact_risk

_SIGNS = {"two-sided": 0, "larger": 1, "smaller": -1}
_MOST_LABELS = 10**12
_FEW_LABELS = 30
_FEW_EVENTS = 10


@dataclass(frozen=True)
class LabelPlan:
    """What `plan_labels` expects of a study.

    Attributes
    ----------
    nobs : int
        Labeled rows, in both arms together if there are two.
    std_err : float
        The estimate's standard error.
    half_width : float
        The distance from the estimate to a limit of its interval.
    power : float or None
        The chance of detecting `effect`, if one was given.
    nobs_supervised : int
        The labels with which the sample mean, using no predictions, would reach the same goal.
    r_squared : float
        The share of the response's variance that the predictions explain.
    """

    nobs: int
    std_err: float
    half_width: float
    power: float | None
    nobs_supervised: int
    r_squared: float


def plan_labels(
    *,
    half_width: float | None = None,
    effect: float | None = None,
    power: float | None = None,
    nobs: int | None = None,
    std_dev: float | None = None,
    proportion: float | None = None,
    r_squared: float | None = None,
    sensitivity: float | None = None,
    specificity: float | None = None,
    rows: float = math.inf,
    arms: int = 1,
    n_covariates: int = 1,
    alpha: float = 0.05,
    alternative: str = "two-sided",
    sequential: bool = False,
) -> LabelPlan:
    """Find the labels that a goal needs, or what a given number of labels will achieve.

    Give a goal (`half_width`, `effect` or `nobs`), the response (`std_dev` or `proportion`), and
    how good the predictions are (`r_squared`, or `sensitivity` and `specificity`).

    Parameters
    ----------
    half_width : float, optional
        Find the fewest labels for an interval of the estimate plus or minus this.
    effect : float, optional
        The true mean less the one to be tested, or the second arm's mean less the first's. Alone,
        it asks for the fewest labels that detect it with `power`.
    power : float, optional
        The chance of detecting `effect`; 0.8 by default.
    nobs : int, optional
        Find the half-width, and the power against any `effect`, with this many labels in all.
    std_dev : float, optional
        The standard deviation of a numeric response, within an arm.
    proportion : float, optional
        The share of ones in a 0/1 response. With `effect`, it is the share to be tested, or the
        first arm's, and the other share is ``proportion + effect``.
    r_squared : float, optional
        The squared correlation of the response and its prediction, within an arm.
    sensitivity, specificity : float, optional
        The chances that a judge's 0/1 verdict is right when the label is 1, and when it is 0.
    rows : int, optional
        The unlabeled rows that you have, among which the labels will be chosen. By default there
        is no end of them. Leave it out for `SSATE`, whose arms share their covariates' mean.
    arms : {1, 2}
        With 2, plan for the difference of two arms that share the rows and the labels equally.
    n_covariates : int
        Slopes to be fitted, in each arm.
    alpha : float
        The significance level: 0.05 gives 95% intervals.
    alternative : {"two-sided", "larger", "smaller"}
        The side of the test and of the interval.
    sequential : bool
        Plan for ``conf_int(method="sequential", planned=nobs)`` at its planned size.

    Returns
    -------
    LabelPlan

    Raises
    ------
    DataError
        If no number of labels can reach the goal with that many `rows`.

    Warns
    -----
    DataWarning
        If the plan has too few labels, or too few of a rare outcome, for its formulas to be close.

    Notes
    -----
    The variance is `gaussian_risk` over the labels. A numeric response takes t quantiles and the
    noncentral t distribution. A proportion takes normal ones, and its half-width is at least the
    guarded interval's floor of about 3 / n.

    Examples
    --------
    >>> plan = plan_labels(half_width=0.03, proportion=0.3, sensitivity=0.9, specificity=0.9)
    >>> plan.nobs, plan.nobs_supervised
    (361, 897)
    """
    if arms not in (1, 2) or isinstance(arms, bool):
        raise DataError(f"arms= must be 1, or 2 for a difference, not {arms!r}.")
    if alternative not in _SIGNS:
        raise DataError(f"alternative= must be one of {listing(_SIGNS)}, not {alternative!r}.")
    _require_one_goal(half_width, effect, power, nobs, _SIGNS[alternative])
    shares = _shares(std_dev, proportion, effect, int(arms))
    if shares and half_width is not None and positive("half_width", half_width) >= 0.5:
        raise DataError(
            f"A half-width of {half_width:g} would cover every proportion. Give it as a share, "
            "such as 0.03 for three percentage points."
        )
    variances = [p * (1 - p) for p in shares] or [positive("std_dev", std_dev) ** 2] * int(arms)
    explained = _explained(variances, shares, r_squared, sensitivity, specificity)
    sides = 1 if _SIGNS[alternative] else 2
    tail = fraction("alpha", alpha) / sides
    slopes = whole_number("n_covariates", n_covariates, 0)
    study = _Study(
        variances,
        explained,
        binary=bool(shares),
        rows=count("rows", rows, 1),
        slopes=slopes if any(explained) else 0,
        tail=float(sequential_tail(np.array(1.0), tail, sides)) if sequential else tail,
        sides=sides,
    )
    plain = replace(study, explained=[0.0] * len(variances), slopes=0, rows=math.inf)

    if nobs is not None:
        nobs = study.checked(nobs)
        variance = study.std_err(nobs) ** 2
        supervised = round(len(variances) * sum(variances) / variance) if variance else _MOST_LABELS
    else:
        goal = _Goal.of(half_width, effect, power, alpha)
        nobs, supervised = goal.fewest_labels(study), goal.fewest_labels(plain)
    _warn_of_few(nobs // len(variances), shares)
    return LabelPlan(
        nobs,
        study.std_err(nobs),
        study.half_width(nobs),
        None if effect is None else study.power(nobs, effect),
        supervised,
        sum(explained) / sum(variances),
    )


@dataclass(frozen=True)
class _Study:
    """A study's guessed variances, an entry for each arm, and the level of its interval."""

    variances: list[float]
    explained: list[float]
    binary: bool
    rows: float
    slopes: int
    tail: float
    sides: int

    @property
    def arms(self) -> int:
        return len(self.variances)

    @property
    def least(self) -> int:
        """The fewest labels in an arm for which the risk is finite."""
        return self.slopes + 3 if self.slopes else 2

    def checked(self, nobs: int) -> int:
        nobs = whole_number("nobs", nobs, self.least * self.arms)
        if nobs > self.rows:
            raise DataError(f"There cannot be {nobs:,} labels among {self.rows:,} rows.")
        return nobs

    def std_err(self, nobs: int) -> float:
        n, m = nobs / self.arms, (self.rows - nobs) / self.arms
        parts = zip(self.variances, self.explained, strict=True)
        return math.sqrt(sum(exact_risk(n, m, self.slopes, v - e, e) for v, e in parts) / n)

    def _df(self, nobs: int) -> int:
        return nobs - self.arms * (self.slopes + 1)

    def half_width(self, nobs: int) -> float:
        if not self.binary:
            return float(-special.stdtrit(self._df(nobs), self.tail) * self.std_err(nobs))
        floor = -math.log(self.tail * self.sides) * self.arms**1.5 / nobs
        return float(max(-special.ndtri(self.tail) * self.std_err(nobs), floor))

    def power(self, nobs: int, effect: float) -> float:
        std_err, half_width = self.std_err(nobs), self.half_width(nobs)
        if std_err == 0:
            return float(abs(effect) > half_width)
        shifts = np.array([-1, 1][: self.sides]) * abs(effect) / std_err
        chances = special.ndtr(-half_width / std_err - shifts)
        if not self.binary:
            exact = special.nctdtr(self._df(nobs), shifts, -half_width / std_err)
            chances = np.where(np.isnan(exact), chances, exact)  # scipy fails far out in a tail
        return float(min(chances.sum(), 1))


@dataclass(frozen=True)
class _Goal:
    """A half-width not to be exceeded, or else a power against an effect."""

    half_width: float | None
    effect: float = 0.0
    power: float = 0.0

    @classmethod
    def of(
        cls, half_width: float | None, effect: float | None, power: float | None, alpha: float
    ) -> _Goal:
        if half_width is not None or effect is None:
            return cls(positive("half_width", half_width))
        power = 0.8 if power is None else fraction("power", power)
        if power <= alpha:
            raise DataError(f"power= must be above alpha, which is {alpha:g}; it is {power:g}.")
        return cls(None, effect, power)

    def met(self, study: _Study, nobs: int) -> bool:
        if self.half_width is not None:
            return study.half_width(nobs) <= self.half_width
        return study.power(nobs, self.effect) >= self.power

    def fewest_labels(self, study: _Study) -> int:
        arms, most = study.arms, int(min(study.rows, _MOST_LABELS)) // study.arms
        if most < study.least:
            raise DataError(
                f"This plan needs at least {study.least * arms:,} labels to fit "
                f"{counted(study.slopes, 'slope')}, and the table has {study.rows:,} rows."
            )
        found = _first(lambda n: self.met(study, n * arms), study.least, most)
        if found is None:
            raise self._out_of_reach(study, most * arms)
        return found * arms

    def _out_of_reach(self, study: _Study, nobs: int) -> DataError:
        needed = _first(
            lambda n: self.met(replace(study, rows=n * study.arms), n * study.arms),
            study.least,
            _MOST_LABELS // study.arms,
        )
        if needed is None:
            return DataError(
                "That goal needs over a trillion labels. Give the half-width or the effect in the "
                "units of the response."
            )
        if self.half_width is None:
            best = f"a power of {study.power(nobs, self.effect):.3g}"
        else:
            best = f"a half-width of {study.half_width(nobs):.3g}"
        return DataError(
            f"No number of labels can reach that goal with {study.rows:,} rows: labeling all of "
            f"them gives {best}. It takes at least {needed * study.arms:,} rows, and several "
            "times that many for the predictions to save labels."
        )


def _first(holds: Callable[[int], bool], low: int, high: int) -> int | None:
    """Find the least whole number in a range from which on a condition holds."""
    if not holds(high):
        return None
    while low < high:
        middle = (low + high) // 2
        low, high = (low, middle) if holds(middle) else (middle + 1, high)
    return low


def _require_one_goal(
    half_width: float | None, effect: float | None, power: float | None, nobs: int | None, sign: int
) -> None:
    goals = {"half_width=": half_width, "power=": power, "nobs=": nobs}
    given = [name for name, value in goals.items() if value is not None]
    if len(given) > 1:
        raise DataError(f"Give only one of {' and '.join(given)}, as each decides the others.")
    if effect is None:
        if half_width is None and nobs is None:
            raise DataError(
                "Give a goal: half_width= for a precision, effect= for a power against it, or "
                "nobs= for what that many labels achieve."
            )
    elif not is_finite(effect) or effect == 0:
        raise DataError(f"effect= must be a finite number other than 0, not {effect!r}.")
    elif effect * sign < 0:
        raise DataError(f"An effect of {effect:g} is on the side that alternative= does not test.")


def _shares(
    std_dev: float | None, proportion: float | None, effect: float | None, arms: int
) -> list[float]:
    """Return each arm's true share of ones; nothing for a numeric response."""
    if (std_dev is None) == (proportion is None):
        raise DataError(
            "Describe the response by one of std_dev= if it is numeric, and proportion= if it is "
            "0 or 1. A proportion of 0.5 is the cautious guess."
        )
    if proportion is None:
        return []
    first = fraction("proportion", proportion)
    second = first + (effect or 0)
    if not 0 < second < 1:
        raise DataError(f"The proportion plus the effect is {second:g}, not between 0 and 1.")
    return [first, second][-arms:]


def _explained(
    variances: list[float],
    shares: list[float],
    r_squared: float | None,
    sensitivity: float | None,
    specificity: float | None,
) -> list[float]:
    """Return the variance of each arm's best linear predictor."""
    if r_squared is not None and sensitivity is None and specificity is None:
        return [fraction("r_squared", r_squared, ends=True) * variance for variance in variances]
    if r_squared is not None or sensitivity is None or specificity is None:
        raise DataError(
            "Say how good the predictions are, either by r_squared= (0 if there are none) or by "
            "both sensitivity= and specificity=."
        )
    if not shares:
        raise DataError("sensitivity= and specificity= describe a 0/1 response: give proportion=.")
    hits = fraction("sensitivity", sensitivity, ends=True)
    false_alarms = 1 - fraction("specificity", specificity, ends=True)
    if math.isclose(hits, false_alarms, abs_tol=1e-12):
        return [0.0] * len(shares)
    flagged = [p * hits + (1 - p) * false_alarms for p in shares]
    return [
        min((variance * (hits - false_alarms)) ** 2 / (q * (1 - q)), variance)
        for variance, q in zip(variances, flagged, strict=True)
    ]


def _warn_of_few(labels: int, shares: list[float]) -> None:
    events = min((labels * min(p, 1 - p) for p in shares), default=math.inf)
    if events < _FEW_EVENTS:
        warn(
            f"Only about {events:.2g} of {labels:,} labels will have the rarer outcome, so this "
            'plan is rough. Use conf_int(method="guarded"), which will be longer than planned.'
        )
    elif labels < _FEW_LABELS:
        warn(
            f"A plan for {labels} labels holds only if the response is close to normal. Label at "
            f"least {_FEW_LABELS} rows for each mean if you can."
        )
