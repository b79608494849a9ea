"""The effect of a discrete stand-in's errors, when the labeled rows show too few to measure it."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace

import numpy as np

from ssinference.core import Array
from ssinference.formula.features import FeatureMap
from ssinference.regression.equations import Observations
from ssinference.regression.labeled_fit import LabeledFit, influence_terms
from ssinference.regression.stand_ins import StandInColumns, codes_of
from ssinference.tables.columns import Coded
from ssinference.tables.rows import Rows, Tally

_FEW_LEVELS = 20
_FEW_ERRORS = 9
_UNSEEN_ERRORS = 2  # as Agresti and Coull add to a count


@dataclass(frozen=True)
class RareErrors:
    """A stand-in that is seldom wrong, and the effect on phi_lab of an error on each row."""

    count: int
    effects: Array

    @property
    def variance(self) -> Array:
        """What its errors add to a variance. With none seen, only the guarded interval allows."""
        return (self.count + _UNSEEN_ERRORS) * np.mean(self.effects**2, axis=0) * (self.count > 0)


def rare_errors(
    columns: StandInColumns, names: Sequence[str], rows: Rows, gamma: LabeledFit, weights: Array
) -> Iterator[RareErrors]:
    """Yield each of the named columns that is discrete and whose stand-in seldom errs.

    An error is taken to be as likely on one row as on another, and to give a neighbouring level.
    """
    for name in names:
        true, guess = (rows.columns[each] for each in (name, columns.stand_ins[name]))
        codes, guessed = codes_of(true), codes_of(guess)
        levels, places = np.unique(codes, return_inverse=True)
        count = int(np.count_nonzero(codes != guessed))
        discrete = 1 < len(levels) <= min(_FEW_LEVELS, len(codes) // 2)
        if not discrete or count > _FEW_ERRORS or not np.isin(guessed, levels).all():
            continue
        wrong = levels[np.where(places + 1 < len(levels), places + 1, places - 1)]
        other = Coded(wrong, true.values) if isinstance(true, Coded) else wrong
        right, mistaken = (
            influence_terms(gamma, _with_guess(columns, name, each, rows, gamma.data), weights)
            for each in (true, other)
        )
        yield RareErrors(count, np.nan_to_num(mistaken - right))


def _with_guess(
    columns: StandInColumns, name: str, guess: Array | Coded, rows: Rows, data: Observations
) -> Observations:
    """Move the stand-ins' data by as much as another guess would, whatever was absorbed."""
    stand_in, features = columns.stand_ins[name], FeatureMap([columns])
    integers = {key: column for key, column in rows.integers.items() if key != stand_in}
    changed = replace(rows, columns=rows.columns | {stand_in: guess}, integers=integers)
    before, after = (
        features.fill(each, np.empty((len(features.names), rows.size)), Tally())
        for each in (rows, changed)
    )
    moves = after - before
    move = columns.columns.observations(moves, moves[-1] * (columns.response is not None))
    return Observations(
        data.design + move.design, data.response + move.response, data.offset + move.offset
    )
