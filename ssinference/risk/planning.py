"""The number of labels that a half-width or a power needs, from variances assumed beforehand.

The standard error at n labels follows from the exact normal risk in `formulas`. The fewest labels
that meet the goal are then found by bisection.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np
from scipy import special

from ssinference.errors import DataError, counted, listing, warn, whole_number
from ssinference.inference.multiplicity import sequential_tail
from ssinference.risk.formulas import (
    exact_risk,
    fewest_labels_to_fit,
    fraction,
    is_finite,
    positive,
    whole_or_infinite,
)

_SIGNS = {"two-sided": 0, "larger": 1, "smaller": -1}  # of the effects that an alternative tests
_FEW_LABELS = 30
_FEW_EVENTS = 10
_MOST_LABELS = 10**12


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
        The probability of detecting `effect`, if one was given.
    nobs_supervised : int
        The labels with which the sample mean, using no predictions, would reach the same goal.
    r_squared : float
        The share of the response's variance that the predictions explain.

    Examples
    --------
    >>> from ssinference import risk
    >>> plan = risk.plan_labels(nobs=200, effect=0.15, std_dev=1, r_squared=0.5)
    >>> print(f"half-width {plan.half_width:.3f}, power {plan.power:.2f}")
    half-width 0.099, power 0.85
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
        The probability of detecting `effect`; 0.8 by default.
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
        The probabilities that a judge's 0/1 verdict is right when the label is 1, and when it is 0.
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
    >>> from ssinference import risk
    >>> plan = risk.plan_labels(half_width=0.03, proportion=0.3, sensitivity=0.9, specificity=0.9)
    >>> plan.nobs, plan.nobs_supervised
    (361, 897)
    """
    if arms not in (1, 2) or isinstance(arms, bool):
        raise DataError(f"arms= must be 1, or 2 for a difference, not {arms!r}.")
    if alternative not in _SIGNS:
        raise DataError(f"alternative= must be one of {listing(_SIGNS)}, not {alternative!r}.")
    _require_one_goal(half_width, effect, power, nobs, _SIGNS[alternative])

    proportions = _proportions(std_dev, proportion, effect, int(arms))
    if proportions:
        _require_share(half_width)
        variances = [p * (1 - p) for p in proportions]
    else:
        variances = [positive("std_dev", std_dev) ** 2] * int(arms)
    explained = _explained_variances(variances, proportions, r_squared, sensitivity, specificity)

    sides = 2 if alternative == "two-sided" else 1
    tail = fraction("alpha", alpha) / sides
    slopes = whole_number("n_covariates", n_covariates, 0)
    rows = whole_or_infinite("rows", rows, 1)
    if sequential:
        tail = float(sequential_tail(np.array(1.0), tail, sides))
    study = _Study(
        variances=variances,
        explained_variances=explained,
        binary=bool(proportions),
        rows=rows,
        slopes=slopes if any(explained) else 0,
        tail=tail,
        sides=sides,
    )

    if nobs is None:
        goal = _goal(half_width, effect, power, alpha)
        nobs = _fewest_labels(goal, study)
        nobs_supervised = _fewest_labels(goal, _without_predictions(study))
    else:
        nobs = _checked_nobs(nobs, study)
        nobs_supervised = _supervised_equivalent(study, nobs)
    _warn_of_few(nobs // study.arms, proportions)
    return LabelPlan(
        nobs=nobs,
        std_err=study.std_err(nobs),
        half_width=study.half_width(nobs),
        power=None if effect is None else study.power(nobs, effect),
        nobs_supervised=nobs_supervised,
        r_squared=sum(explained) / sum(variances),
    )


# The arguments, checked and turned into variances and a goal.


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


def _goal(
    half_width: float | None, effect: float | None, power: float | None, alpha: float
) -> _Goal:
    if half_width is not None or effect is None:
        return _Goal(positive("half_width", half_width))
    power = 0.8 if power is None else fraction("power", power)
    if power <= alpha:
        raise DataError(f"power= must be above alpha, which is {alpha:g}; it is {power:g}.")
    return _Goal(power, effect)


def _checked_nobs(nobs: int, study: _Study) -> int:
    nobs = whole_number("nobs", nobs, study.fewest_per_arm * study.arms)
    if nobs > study.rows:
        raise DataError(f"There cannot be {nobs:,} labels among {study.rows:,} rows.")
    return nobs


def _require_share(half_width: float | None) -> None:
    """Refuse a proportion's half-width that seems to be in percentage points."""
    if half_width is not None and positive("half_width", half_width) >= 0.5:
        raise DataError(
            f"A half-width of {half_width:g} would cover every proportion. Give it as a share, "
            "such as 0.03 for three percentage points."
        )


def _proportions(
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
    if arms == 1:
        return [second]  # the first is only the share to be tested
    return [first, second]


def _explained_variances(
    variances: list[float],
    proportions: list[float],
    r_squared: float | None,
    sensitivity: float | None,
    specificity: float | None,
) -> list[float]:
    """Return the variance of each arm's best linear predictor."""
    if r_squared is not None and sensitivity is None and specificity is None:
        r_squared = fraction("r_squared", r_squared, inclusive=True)
        return [r_squared * variance for variance in variances]
    if r_squared is not None or sensitivity is None or specificity is None:
        raise DataError(
            "Say how good the predictions are, either by r_squared= (0 if there are none) or by "
            "both sensitivity= and specificity=."
        )
    if not proportions:
        raise DataError("sensitivity= and specificity= describe a 0/1 response: give proportion=.")
    sensitivity = fraction("sensitivity", sensitivity, inclusive=True)
    specificity = fraction("specificity", specificity, inclusive=True)
    return [_explained_by_judge(p, sensitivity, specificity) for p in proportions]


def _explained_by_judge(p: float, sensitivity: float, specificity: float) -> float:
    """Return cov(y, verdict)^2 / var(verdict), for a 0/1 response y with mean p."""
    false_positive_rate = 1 - specificity
    if math.isclose(sensitivity, false_positive_rate, abs_tol=1e-12):  # no better than chance
        return 0.0
    variance = p * (1 - p)
    covariance = variance * (sensitivity - false_positive_rate)
    flagged = p * sensitivity + (1 - p) * false_positive_rate
    verdict_variance = flagged * (1 - flagged)
    return min(covariance**2 / verdict_variance, variance)  # rounding may take it past the whole


def _warn_of_few(labels: int, proportions: list[float]) -> None:
    """Warn if an arm of this many labels is too small for the normal approximation."""
    rarer_outcomes = [labels * min(p, 1 - p) for p in proportions]
    events = min(rarer_outcomes, default=math.inf)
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


# What a study achieves with a given number of labels.


@dataclass(frozen=True)
class _Study:
    """A study's assumed variances, and the level of its interval.

    The arms share the rows and the labels equally, and `nobs` always counts the labels of all arms.
    """

    variances: list[float]  # of the response, in each arm
    explained_variances: list[float]  # of its best linear predictor, in each arm
    binary: bool  # whether the response is 0 or 1
    rows: float  # labeled or not; it may be infinite
    slopes: int  # fitted in each arm
    tail: float  # the probability of missing on one side of the interval
    sides: int  # 1 or 2

    @property
    def arms(self) -> int:
        """The number of means: 1, or 2 for a difference."""
        return len(self.variances)

    @property
    def fewest_per_arm(self) -> int:
        """The fewest labels in an arm for which the risk is finite."""
        return fewest_labels_to_fit(self.slopes)

    def std_err(self, nobs: int) -> float:
        """Return sqrt(sum of the arms' risks / n), with n labeled and m unlabeled rows in each."""
        n = nobs / self.arms
        m = (self.rows - nobs) / self.arms
        risks = []
        for variance, explained in zip(self.variances, self.explained_variances, strict=True):
            residual = variance - explained
            risks.append(exact_risk(n, m, self.slopes, residual, explained))
        return math.sqrt(sum(risks) / n)

    def half_width(self, nobs: int) -> float:
        """Return the standard error times a quantile: t's, or for a proportion the normal's.

        A proportion's is at least the guarded floor, which is -log(alpha) / n in each arm.
        """
        std_err = self.std_err(nobs)
        if not self.binary:
            t = -special.stdtrit(self._df(nobs), self.tail)
            return float(t * std_err)
        z = -special.ndtri(self.tail)
        alpha = self.tail * self.sides
        # An arm has nobs / arms labels, and the arms' floors add in squares.
        floor = -math.log(alpha) * self.arms**1.5 / nobs
        return float(max(z * std_err, floor))

    def power(self, nobs: int, effect: float) -> float:
        """Return the probability that the interval leaves out 0, if the truth is `effect`.

        With d = |effect| / std_err and c = half_width / std_err, that is P(T(-d) < -c), plus
        P(T(d) < -c) for two sides. T(d) is noncentral t, or for a proportion normal with mean d.
        """
        std_err = self.std_err(nobs)
        half_width = self.half_width(nobs)
        if std_err == 0:
            return float(abs(effect) > half_width)
        shift = abs(effect) / std_err
        shifts = np.array([-shift, shift] if self.sides == 2 else [-shift])
        critical = half_width / std_err
        probabilities = special.ndtr(-critical - shifts)
        if not self.binary:
            exact = special.nctdtr(self._df(nobs), shifts, -critical)
            probabilities = np.where(
                np.isnan(exact), probabilities, exact
            )  # scipy fails far out in a tail
        return float(min(probabilities.sum(), 1))

    def _df(self, nobs: int) -> int:
        return nobs - self.arms * (self.slopes + 1)


def _without_predictions(study: _Study) -> _Study:
    """Return the same study as the sample mean would have it, with no end of rows to label."""
    return replace(study, explained_variances=[0.0] * study.arms, slopes=0, rows=math.inf)


def _supervised_equivalent(study: _Study, nobs: int) -> int:
    """Return the labels with which the sample mean would have the same standard error.

    With n labels in all, its variance is arms * (sum of the arms' variances) / n.
    """
    variance = study.std_err(nobs) ** 2
    if variance == 0:
        return _MOST_LABELS
    return round(study.arms * sum(study.variances) / variance)


# The search for the fewest labels that meet a goal.


@dataclass(frozen=True)
class _Goal:
    """A half-width not to be exceeded, or else the least power against an `effect`."""

    target: float
    effect: float | None = None

    def is_met(self, study: _Study, nobs: int) -> bool:
        """Tell whether this many labels are enough."""
        if self.effect is None:
            return study.half_width(nobs) <= self.target
        return study.power(nobs, self.effect) >= self.target

    def achieved(self, study: _Study, nobs: int) -> str:
        """Say how near this many labels come."""
        if self.effect is None:
            return f"a half-width of {study.half_width(nobs):.3g}"
        return f"a power of {study.power(nobs, self.effect):.3g}"


def _fewest_labels(goal: _Goal, study: _Study) -> int:
    """Return the fewest labels, equally many in each arm, with which a study meets a goal."""
    arms = study.arms
    most_per_arm = int(min(study.rows, _MOST_LABELS)) // arms
    if most_per_arm < study.fewest_per_arm:
        raise DataError(
            f"This plan needs at least {study.fewest_per_arm * arms:,} labels to fit "
            f"{counted(study.slopes, 'slope')}, and the table has {study.rows:,} rows."
        )

    def is_enough(per_arm: int) -> bool:
        return goal.is_met(study, per_arm * arms)

    per_arm = _bisect(is_enough, study.fewest_per_arm, most_per_arm)
    if per_arm is None:
        raise _out_of_reach(goal, study, most_per_arm * arms)
    return per_arm * arms


def _out_of_reach(goal: _Goal, study: _Study, most_labels: int) -> DataError:
    """Say how large a table would meet the goal, if every row of it were labeled."""

    def is_enough(rows_per_arm: int) -> bool:
        rows = rows_per_arm * study.arms
        return goal.is_met(replace(study, rows=rows), nobs=rows)

    rows_per_arm = _bisect(is_enough, study.fewest_per_arm, _MOST_LABELS // study.arms)
    if rows_per_arm is None:
        return DataError(
            "That goal needs over a trillion labels. Give the half-width or the effect in the "
            "units of the response."
        )
    best = goal.achieved(study, most_labels)
    return DataError(
        f"No number of labels can reach that goal with {study.rows:,} rows: labeling all of "
        f"them gives {best}. It takes at least {rows_per_arm * study.arms:,} rows, and several "
        "times that many for the predictions to save labels."
    )


def _bisect(holds: Callable[[int], bool], low: int, high: int) -> int | None:
    """Find the least whole number in a range from which on a condition holds."""
    if not holds(high):
        return None
    while low < high:
        middle = (low + high) // 2
        if holds(middle):
            high = middle
        else:
            low = middle + 1
    return low
