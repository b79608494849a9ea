"""The cross-products E'HE of a prediction's errors over all rows, from the labeled pairs of rows.

H averages rows within units, and takes the absorbed levels out of those means. Pairs of rows fall
into classes: a row with itself, two rows of one unit, and two units that share a level of a factor.
With w one over the labeling probability, each class adds the ratio estimator

    (its pairs' weight / its labeled pairs' weight times w_i w_j) * sum of H_ij w_i w_j e_i e_j'

where a row with itself has w_i alone. The ratio stands in for the joint probabilities, so it serves
whether rows were labeled singly, a few in each unit or by whole units. Where units or levels were
drawn first, w_i w_j counts their probabilities twice, and is corrected for that. Rows that share
nothing are taken to be labeled independently.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial
from typing import NamedTuple

import numpy as np
from scipy import linalg, sparse

from ssinference.arrays import Array
from ssinference.arrays.grouping import numbered, ratio, row_dots, sums_by_code
from ssinference.errors import DataError

FEWEST_PAIRS = 5  # labeled ones, from which a class's mean and its variance are estimated
MOST_OTHER_LEVELS = 5_000  # of all factors but the largest, whose cross-products are a dense matrix
_ROUNDING = 1e-9
_RIDGE = 1e-10  # lets Cholesky's method pass over the dummies that others repeat


@dataclass(frozen=True)
class PairClass:
    """A class of pairs, for g columns of errors on n labeled rows in U units.

    Attributes
    ----------
    sets : (n,)
        Codes that the two rows of every pair share.
    partners : (n, g)
        For each labeled row i, the sum of H_ij w_i w_j e_j over its labeled pairs.
    labeled_weights, weights : (n,), (U,)
        The weight of each labeled row's labeled pairs, times w_i w_j; and of each unit's pairs.
    squares
        The sum of the squared weights that pairs of two rows have in the estimate.
    """

    sets: Array
    partners: Array
    labeled_weights: Array
    weights: Array
    squares: float = 0.0

    def mean(self, errors: Array) -> Array:
        """Return the cross-products (g, g) for each unit of weight."""
        return np.asarray(errors.T @ self.partners / self.labeled_weights.sum())

    def terms(self, errors: Array, slopes: Array) -> tuple[Array, Array]:
        """Return the rows' (n, g) and the units' (U, g) terms of the estimate times `slopes` (g,).

        A row has half of each of its pairs, less the class's mean, which goes to the units.
        """
        mean = self.mean(errors) @ slopes
        products = errors * (self.partners @ slopes)[:, None]
        products += self.partners * (errors @ slopes)[:, None]
        centred = products / 2 - np.outer(self.labeled_weights, mean)
        scale = self.weights.sum() / self.labeled_weights.sum()
        return scale * centred, np.outer(self.weights, mean)


@dataclass(frozen=True)
class PanelUnits:
    """The U units of a regression, and the n labeled rows among their rows.

    Attributes
    ----------
    sizes, weights : (U,)
        Each unit's number of rows, and its weight in the regression.
    levels : list of (U,)
        Its level of each absorbed factor.
    of_labeled, shares : (n,)
        Each labeled row's unit, and w over that unit's size.
    """

    sizes: Array
    weights: Array
    levels: list[Array]
    of_labeled: Array
    shares: Array


class _Pairs(NamedTuple):
    """The pairs of rows that share a set, and differ in each of some other codes.

    `sets` (U,) is the units', and `different` the labeled rows'. A pair's weight is the product of
    its units' `scales` (U,) over their sizes, and `weights` (U,) adds that up over a unit's pairs.
    """

    factor: int | None
    sets: Array
    different: list[Array]
    scales: Array
    weights: Array

    def estimated(self, units: PanelUnits, error_sums: Callable[[Array], Array]) -> PairClass | int:
        """Return the class, or its number of labeled pairs if those are too few."""
        same = self.sets[units.of_labeled]

        def over_partners(values: Array) -> Array:
            return values * _among(partial(_set_sums, values), same, self.different)

        scaled = self.scales[units.of_labeled] * units.shares
        count = int(over_partners(1.0 * (scaled > 0)).sum()) // 2
        if count < FEWEST_PAIRS:
            return count
        labeled_weights = over_partners(scaled)
        factors = self._two_stage_factors(units, labeled_weights)[same]
        labeled_weights *= factors
        partners = (factors * units.shares)[:, None] * _among(error_sums, same, self.different)
        squares = factors**2 @ over_partners(scaled**2)
        squares *= (self.weights.sum() / labeled_weights.sum()) ** 2
        return PairClass(same, partners, labeled_weights, self.weights, squares)

    def _two_stage_factors(self, units: PanelUnits, labeled_weights: Array) -> Array:
        """Return what turns w_i w_j into a pair's weight in each set, if sets were drawn first.

        A set's pairs then stand for its own over its probability, which its rows' w estimate. The
        factors are 1 if w_i w_j itself comes nearer to giving the class's known weight.
        """
        same = self.sets[units.of_labeled]
        sizes = np.bincount(self.sets)
        independent = np.bincount(same, labeled_weights, len(sizes))
        inverse_probabilities = ratio(np.bincount(same, units.shares, len(sizes)), sizes)
        two_stage = np.bincount(self.sets, self.weights) * inverse_probabilities
        two_stage *= independent > _ROUNDING * independent.max()
        misses = np.abs(np.log(np.array([independent.sum(), two_stage.sum()]) / self.weights.sum()))
        return ratio(two_stage, independent) if misses[1] < misses[0] else np.ones(len(sizes))


def pair_classes(units: PanelUnits, errors: Array) -> tuple[list[PairClass], dict[int | None, int]]:
    """Return the classes that the errors (n, g) can estimate, and the others' labeled pairs.

    Those counts are under a factor's place for pairs within its levels, and None within units.
    """
    unit = units.of_labeled
    shares = units.shares
    rows = np.arange(len(unit))
    every_unit = np.arange(len(units.sizes))
    order = sorted(range(len(units.levels)), key=lambda factor: -units.levels[factor].max())
    factors = [units.levels[factor] for factor in order]
    within = _Within.of(units, factors)
    error_sums = partial(within.sums, errors * shares[:, None])

    diagonal = units.weights * np.maximum(1 - units.weights * within.inverse_weights, 0)
    of_rows = diagonal / units.sizes
    alone = error_sums(rows) / units.sizes[unit, None]
    classes = [PairClass(rows, alone, of_rows[unit] * shares, of_rows)]

    kinds = [_Pairs(None, every_unit, [rows], np.sqrt(diagonal), diagonal - of_rows)]
    for place, levels in enumerate(factors):  # a pair belongs to the first class that would have it
        earlier = factors[:place] or [every_unit]
        scales = units.weights / np.sqrt(_set_sums(units.weights, levels))
        weights = scales * _among(partial(_set_sums, scales), levels, earlier)
        different = [codes[unit] for codes in earlier]
        kinds.append(_Pairs(order[place], levels, different, scales, weights))

    too_few = {}
    for pairs in kinds:
        if pairs.weights.sum() <= _ROUNDING * units.weights.sum():  # the table has no such pairs
            continue
        found = pairs.estimated(units, error_sums)
        if isinstance(found, PairClass):
            classes.append(found)
        else:
            too_few[pairs.factor] = found

    if len(factors) > 1:  # rows that share no level, whose ratio is 1
        anywhere = np.zeros(len(unit), int)
        partners = _among(error_sums, anywhere, [levels[unit] for levels in factors])
        of_labeled, of_units = (np.full(len(each), 1 / len(each)) for each in (rows, every_unit))
        classes.append(PairClass(anywhere, shares[:, None] * partners, of_labeled, of_units))
    return classes, too_few


def labeled_pairs(units: PanelUnits) -> int:
    """Count the pairs of labeled rows that share a unit."""
    counts = np.bincount(units.of_labeled)
    return int(counts @ (counts - 1)) // 2


def _among(sums: Callable[[Array], Array], same: Array, different: Sequence[Array]) -> Array:
    """Sum over each row's partners that share its code in `same`, and none in `different`.

    `sums` does so given only the codes to be shared. The rest is inclusion and exclusion.
    """
    if not different:
        return sums(same)
    both, _ = numbered(same, different[0])
    return np.asarray(_among(sums, same, different[1:]) - _among(sums, both, different[1:]))


def _set_sums(values: Array, sets: Array) -> Array:
    """Give each row the sum of `values` (m, ...) over its set."""
    return sums_by_code(sets, values, sets.max() + 1)[sets]


@dataclass(frozen=True)
class _Within:
    """The within transformation between the labeled rows' units, which have the weights v.

    Its entry is v_i [same unit] - v_i v_j ([same level] / that level's weight + b_i' b_j), for the
    levels of the largest factor. B (n, q) is an orthonormal basis of what the other factors add.
    """

    unit: Array
    weights: Array
    level: Array
    inverse_weights: Array  # (U,), of each unit's level; 0 if nothing is absorbed
    basis: Array

    @classmethod
    def of(cls, units: PanelUnits, factors: Sequence[Array]) -> _Within:
        """Return it for some factors' levels (U,), the largest factor first."""
        unit = units.of_labeled
        weights = units.weights
        basis = np.empty((len(unit), 0))
        if not factors:
            return cls(unit, weights[unit], unit, np.zeros(len(weights)), basis)
        largest = factors[0]
        if len(factors) > 1:
            basis = _basis_of_others(factors, weights, unit)
        return cls(unit, weights[unit], largest[unit], 1 / _set_sums(weights, largest), basis)

    def sums(self, values: Array, sets: Array) -> Array:
        """Multiply `values` (n, g) by the entries between rows that share their code in `sets`."""
        weighted = values * self.weights[:, None]
        fitted = _set_sums(weighted, numbered(sets, self.level)[0])
        fitted *= self.inverse_weights[self.unit, None]
        for index, column in enumerate(weighted.T):
            fitted[:, index] += row_dots(self.basis, _set_sums(self.basis * column[:, None], sets))
        own = _set_sums(values, numbered(sets, self.unit)[0])
        return np.asarray((own - fitted) * self.weights[:, None])


def _basis_of_others(factors: Sequence[Array], weights: Array, at: Array) -> Array:
    """Orthonormalise the later factors' dummies, less the first's means, and return rows `at`."""
    units = np.arange(len(weights))
    first, *others = (sparse.csr_array((np.ones(len(units)), (units, each))) for each in factors)
    dummies = sparse.csr_array(sparse.hstack(others))
    if dummies.shape[1] > MOST_OTHER_LEVELS:
        raise DataError(
            f"With a predicted regressor or collapse=, the absorbed factors other than the largest "
            f"may have {MOST_OTHER_LEVELS:,} levels in all, and these have {dummies.shape[1]:,}. "
            "Absorb fewer or coarser factors."
        )
    dummies = sparse.csr_array(dummies / np.sqrt(weights @ dummies))
    weighted = dummies * weights[:, None]
    totals = first.T @ weighted
    means = sparse.csr_array(totals / (weights @ first)[:, None])
    gram = (dummies.T @ weighted - totals.T @ means).toarray()
    root = np.linalg.cholesky(gram + _RIDGE * np.eye(len(gram)))
    within = (dummies[at] - means[factors[0][at]]).toarray()
    return np.asarray(linalg.solve_triangular(root, within.T, lower=True).T)
