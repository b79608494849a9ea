"""The two places at which effects are taken: on every row and then averaged, or at the means."""

from __future__ import annotations

from collections.abc import Iterator, Mapping
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from ssinference.core import Array
from ssinference.core.sample import TwoPhaseSample
from ssinference.engine.options import Key
from ssinference.regression.inputs.stand_ins import StandInColumns
from ssinference.regression.postestimation.averaging import Averager
from ssinference.regression.postestimation.margins import Change, Link, Moves, Slope, weighted_sum
from ssinference.regression.postestimation.variables import with_column
from ssinference.tables.rows import Rows

_NUDGE = 1e-3  # of the way from the means to a row


class GroupEffects(NamedTuple):
    """One group's J effects.

    Attributes
    ----------
    values, jacobian : (J,), (J, k)
    sample
        That of J features, whose means over the rows move as the effects do.
    """

    values: Array
    jacobian: Array
    sample: TwoPhaseSample


@dataclass(frozen=True)
class Effects:
    """One group's effects as a function of rows, with any `stand_ins` taken for the truth."""

    moves: Moves
    link: Link
    stand_ins: StandInColumns | None

    def _as_seen(self, rows: Rows) -> Rows:
        return rows if self.stand_ins is None else self.stand_ins.substituted(rows)

    def on_each_row(self, rows: Rows, weights: Array) -> tuple[Array, Array]:
        """Return each row's effects (J, n), and the sum of their derivatives (J, k + 1)."""
        return self.link.effects(*self.moves.on(self._as_seen(rows)), weights)

    def variables(self, rows: Rows, weights: Array) -> tuple[Array, Array]:
        """Return no features, and the sums of the variables that are to be held at their means."""
        columns = self._as_seen(rows).columns
        sums = [weights @ np.asarray(columns[name]) for name in self.moves.averaged]
        return np.empty((0, rows.size)), np.array(sums)

    def toward(self, rows: Rows, means: Array, share: float) -> Rows:
        """Put those variables a `share` of the way from their means to the rows' own values."""
        rows = self._as_seen(rows)
        for name, mean in zip(self.moves.averaged, means, strict=True):
            values = mean + share * (np.asarray(rows.columns[name]) - mean)
            rows = with_column(rows, name, values, {})
        return rows


def overall(effects: Mapping[Key, Effects], average: Averager) -> list[GroupEffects]:
    """Average the rows' effects."""
    averages = average({key: group.on_each_row for key, group in effects.items()})
    return [
        GroupEffects(group.sample.mean[0], group.means[:, :-1], group.sample)
        for group in averages.values()
    ]


def at_mean(effects: Mapping[Key, Effects], average: Averager) -> list[GroupEffects]:
    """Take the effects at the means of x and of each move, with whole variables at their own.

    Each of the three takes a pass, the last to find how the effects move with those means.
    """
    points = {key: _AtMean(group, np.empty(0)) for key, group in effects.items()}
    if any(group.moves.averaged for group in effects.values()):
        variables = average({key: group.variables for key, group in effects.items()})
        points = {key: _AtMean(effects[key], variables[key].means) for key in effects}
    parts = average({key: point.parts for key, point in points.items()})
    points = {key: replace(point, means=parts[key].means) for key, point in points.items()}
    moved = average({key: point.sensitivity for key, point in points.items()})
    groups = []
    for key, point in points.items():
        values, jacobian = point.effects_at(average.labeled[key])
        groups.append(GroupEffects(values[:, 0], jacobian[:, :-1], moved[key].sample))
    return groups


@dataclass(frozen=True)
class _AtMean:
    """Effects at the means.

    Attributes
    ----------
    variable_means
        Those of the variables that are held.
    means : (1 + 2 J, k + 1)
        Those of x and of the two parts of each move. A slope's scale fills its whole row.
    """

    effects: Effects
    variable_means: Array
    means: Array | None = None

    def _on(self, rows: Rows, share: float = 0.0) -> tuple[Array, Iterator[Slope | Change]]:
        return self.effects.moves.on(self.effects.toward(rows, self.variable_means, share))

    def parts(self, rows: Rows, weights: Array) -> tuple[Array, Array]:
        """Return no features, and the sums that give `means`."""
        design, moves = self._on(rows)
        sums = [weighted_sum(design, weights)]
        for move in moves:
            sums += [np.broadcast_to(weighted_sum(part, weights), len(design)) for part in move]
        return np.empty((0, rows.size)), np.array(sums)

    def _mean_of(self, index: int, move: Slope | Change) -> Slope | Change:
        assert self.means is not None
        first, second = self.means[1 + 2 * index : 3 + 2 * index, :, None]
        return Slope(first, second[0]) if isinstance(move, Slope) else Change(first, second)

    def effects_at(self, rows: Rows) -> tuple[Array, Array]:
        """Return the effects (J, 1) and their derivatives. The rows only show each move's kind."""
        assert self.means is not None
        _, moves = self._on(rows.take(slice(0, 2)))
        means = (self._mean_of(index, move) for index, move in enumerate(moves))
        return self.effects.link.effects(self.means[0][:, None], means, np.ones(1))

    def sensitivity(self, rows: Rows, weights: Array) -> tuple[Array, Array]:
        """Return the effects (J, n) with the means nudged towards each row, over the nudge."""
        assert self.means is not None
        design, moves = self._on(rows)
        nudged_design, nudged_moves = self._on(rows, _NUDGE)

        def nudged(mean: Array, held: Array, moved: Array) -> Array:
            return np.asarray(mean + _NUDGE * (held - mean) + (moved - held))

        points = (
            type(move)(*map(nudged, self._mean_of(index, move), move, moved))
            for index, (move, moved) in enumerate(zip(moves, nudged_moves, strict=True))
        )
        point = nudged(self.means[0][:, None], design, nudged_design)
        effects, _ = self.effects.link.effects(point, points, weights)
        return (effects - self.effects_at(rows)[0]) / _NUDGE, np.empty(0)
