"""What a study of guessed variances achieves with a given number of labels."""

from __future__ import annotations

import math
from dataclasses import dataclass

import numpy as np
from scipy import special

from ssinference.risk.formulas import exact_risk, fewest_labels_to_fit


@dataclass(frozen=True)
class Study:
    """A study's guessed variances, and the level of its interval.

    The arms share the rows and the labels equally, and `nobs` always counts the labels of all arms.
    """

    variances: list[float]  # of the response, in each arm
    explained_variances: list[float]  # of its best linear predictor, in each arm
    binary: bool  # whether the response is 0 or 1
    rows: float  # labeled or not; it may be infinite
    slopes: int  # fitted in each arm
    tail: float  # the chance of missing on one side of the interval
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
        """Return the chance that the interval leaves out 0, if the truth is `effect`.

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
        chances = special.ndtr(-critical - shifts)
        if not self.binary:
            exact = special.nctdtr(self._df(nobs), shifts, -critical)
            chances = np.where(np.isnan(exact), chances, exact)  # scipy fails far out in a tail
        return float(min(chances.sum(), 1))

    def _df(self, nobs: int) -> int:
        return nobs - self.arms * (self.slopes + 1)
