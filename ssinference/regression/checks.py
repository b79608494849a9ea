"""Checks on regression coefficients."""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np
from scipy import stats

from ssinference.checks import Checks
from ssinference.checks.tails import is_scale
from ssinference.core import Array
from ssinference.engine.fit import Fit, GroupFit
from ssinference.errors import DataError, counted, listing
from ssinference.formula.factors import LevelFactor
from ssinference.regression.coefficients import Coefficients
from ssinference.regression.stand_ins import codes_of
from ssinference.tables.rows import Tally

_UNLIKE = 20  # times the labeled rows' information, in some direction
WEAK_INSTRUMENTS = 10
_TINY_CELL, _SMALL_CELL = 3, 9  # labeled rows
_OUT_OF_RANGE = 0.25  # of the labeled rows
_LABELS_PER_SQUARED_SKEWNESS = 50
_SPREAD_CORRELATION = 0.15


def _regressions(fit: Fit) -> Iterator[tuple[GroupFit, Coefficients]]:
    return ((g, g.estimand) for g in fit.groups if isinstance(g.estimand, Coefficients))


def _first(fit: Fit) -> list[Coefficients]:
    """Return the first group's estimand, for what every group shares."""
    return [estimand for _, estimand in _regressions(fit)][:1]


def require_other_rows_complete(fit: Fit) -> None:
    """Refuse a stand-in, or a response without one, that no unlabeled row has."""
    tally, specification = fit.omissions.tally, fit.specification
    rows = sum(group.other_rows for group in fit.groups) + tally["incomplete",]
    for name in (*specification.stand_ins.values(), *specification.everywhere) if rows else ():
        if tally["gaps", name] + tally["filled", name] < rows:
            continue
        if name not in specification.everywhere:
            raise DataError(f"The stand-in {name!r} is missing on every row without a label.")
        raise DataError(
            f"The response's column {name!r} is missing on every row without a label. If it is "
            "costly too, give it a stand-in in predicted=, or give terms that predict it as "
            "auxiliary=."
        )


def aliased_coefficients(fit: Fit) -> Iterator[str]:
    """Report columns of the model that get no coefficient."""
    for group, estimand in _regressions(fit):
        dropped = [name for name in estimand.columns.design.names if name not in estimand.names]
        absorb = estimand.regression.absorb
        if dropped:
            yield (
                f"On the labeled rows{group.labeled.place}, {listing(dropped)} is constant"
                + f" within the levels of {listing(absorb)}," * bool(absorb)
                + " or repeats other columns. It has no coefficient, and the others are those of "
                "the model without it."
            )


def single_level(fit: Fit) -> Iterator[str]:
    """Report factors whose one level leaves nothing to compare."""
    for estimand in _first(fit):
        designs = estimand.columns.designs
        names = dict.fromkeys(name for design in designs for name in design.single_level_factors)
        if names:
            yield (
                f"{listing(names)} has only one level on the labeled rows, so no coefficient "
                "compares its levels. Take it out of the formula, or label rows at other levels."
            )


def _cells(estimand: Coefficients) -> Iterator[tuple[int, str]]:
    """Yield the size and name of each cell that the discrete factors of some term make."""
    written, rows = estimand.columns.written.regressors, estimand.group.rows
    discrete: dict[object, tuple[Array, list[str]]] = {}
    for expression, factor in zip(
        written.expressions, estimand.columns.design.factors, strict=True
    ):
        if isinstance(factor, LevelFactor):
            codes, levels = factor.evaluate(rows, Tally()), factor.levels
        elif factor.width == 1:
            values, codes = np.unique(factor.evaluate(rows)[0], return_inverse=True)
            levels = [f"{value:g}" for value in values] if len(values) == 2 else []
        else:
            continue
        if len(levels) > 1:
            discrete[expression] = codes, [f"{factor.name}[{level}]" for level in levels]
    crossed = dict.fromkeys(tuple(e for e in term if e in discrete) for term in written.terms)
    for term in filter(None, crossed):
        codes = np.column_stack([discrete[expression][0] for expression in term])
        cells, sizes = np.unique(codes, axis=0, return_counts=True)
        for cell, size in zip(cells, sizes, strict=True):
            pairs = zip(term, cell, strict=True)
            yield int(size), ":".join(discrete[expression][1][code] for expression, code in pairs)


def _cells_between(fit: Fit, least: int, most: int) -> Iterator[tuple[str, str]]:
    for group, estimand in _regressions(fit):
        cells = sorted(cell for cell in _cells(estimand) if least <= cell[0] <= most)
        if cells:
            fewest, largest = cells[0][0], cells[-1][0]
            span = f"{fewest} to " * (fewest < largest) + counted(largest, "labeled row")
            yield listing(name for _, name in cells), span + group.labeled.place


def tiny_cells(fit: Fit) -> Iterator[str]:
    """Report levels, and crossings of levels, that have hardly any labels."""
    for names, rows in _cells_between(fit, 1, _TINY_CELL):
        yield (
            f"{names} has only {rows}, from which no standard error can be estimated, so the "
            "intervals of coefficients that rest on it cannot be trusted. Merge rare levels, or "
            "label more of those rows."
        )


def small_cells(fit: Fit) -> Iterator[str]:
    """Report those that have few."""
    for names, rows in _cells_between(fit, _TINY_CELL + 1, _SMALL_CELL):
        yield (
            f"{names} has only {rows}, so the intervals of coefficients that rest on it may be "
            "short. Merge rare levels, or label more of those rows."
        )


def dominant_unlabeled_rows(fit: Fit) -> Iterator[str]:
    """Report unlabeled rows whose regressors lie far beyond the labeled ones."""
    for group, estimand in () if fit.labels_only else _regressions(fit):
        if estimand.spread_ratio(group.sample) > _UNLIKE:
            yield (
                f"Some unlabeled rows{group.labeled.place} have covariates far beyond the labeled "
                "ones and would dominate the population's fit, so this interval cannot be "
                "trusted. Check them for errors, or label some of them."
            )


def learned_scale(fit: Fit) -> Iterator[str]:
    """Report regressors that are centred or scaled by the labeled rows."""
    learned = [term.code for term in fit.specification.regressors if term.learns_scale]
    if learned:
        yield (
            f"{listing(learned)} takes its centre or scale from the labeled rows, and the "
            "intervals treat those as fixed. Coefficients that depend on them are not the "
            "population's: use fixed numbers, as in I((x - 40) / 10)."
        )


def learned_knots(fit: Fit) -> Iterator[str]:
    """Report splines and polynomials whose columns the labeled rows choose."""
    for estimand in _first(fit):
        learned = [
            e.code for e in estimand.columns.written.regressors.expressions if e.learns_knots
        ]
        if learned:
            yield (
                f"{listing(learned)} takes its knots, bounds or polynomials from the labeled rows, "
                "so its coefficients, and the intercept, mean something else in each sample and "
                "their intervals do not hold. To report them, fix the columns, as in bs(x, "
                "knots=[0], lower_bound=-5, upper_bound=5) or x + I(x**2)."
            )


def weak_instruments(fit: Fit) -> Iterator[str]:
    """Report a first stage that is weak on the labeled rows, with the truth or the stand-ins."""
    for group, estimand in _regressions(fit):
        fits = {"": estimand.theta}
        if estimand.regression.costly_regressors and not fit.labels_only:
            fits[", with the stand-ins"] = estimand.models[0].fit
        for which, each in fits.items():
            found = estimand.first_stage_f(each, group.sample.design)
            weak = {name: value for name, value in found.items() if value < WEAK_INSTRUMENTS}
            if weak:
                yield (
                    f"The instruments are weak for {listing(weak)}: the first-stage F on the "
                    f"labeled rows{group.labeled.place}{which} is {min(weak.values()):.1f}, below "
                    f"{WEAK_INSTRUMENTS}. The estimates may be biased and their intervals may not "
                    "hold. Label more rows, or use stronger instruments."
                )
                break


def stand_in_out_of_range(fit: Fit) -> Iterator[str]:
    """Report a guessed response that seems to be on another scale than its family's."""
    for estimand in _first(fit):
        family, guessed = estimand.regression.family, estimand.stand_in_columns
        if family is None or guessed.response is None:
            continue
        values = guessed.response.evaluate(guessed.substituted(fit.labeled.rows))[0]
        share = np.mean(values != values.clip(*family.limits))
        if share > _OUT_OF_RANGE:
            yield (
                f"The stand-in response {guessed.names[-1]!r} is outside the {family.name} "
                f"family's range on {share:.0%} of the labeled rows, and is held within it. The "
                "intervals hold, but would be shorter if it were on the response's scale."
            )


def faultless_stand_in(fit: Fit) -> Iterator[str]:
    """Report a regressor's stand-in that the labeled rows never show to be wrong."""
    for estimand in () if fit.labels_only else _first(fit):
        columns, stand_ins = fit.labeled.rows.columns, estimand.regression.stand_ins
        for name in estimand.regression.costly_regressors:
            if np.array_equal(codes_of(columns[name]), codes_of(columns[stand_ins[name]])):
                yield (
                    f"The stand-in {stand_ins[name]!r} equals {name!r} on every labeled row, so "
                    "the interval makes no allowance for rows on which it does not. Check that "
                    "the labels were not copied from it, nor it from them."
                )


def long_tailed_regression(fit: Fit) -> Iterator[str]:
    """Report least squares on a skewed response whose spread grows with its mean."""
    for group in fit.groups:
        estimand, response = group.estimand, group.labeled.responses[:, 0]
        if not isinstance(estimand, Coefficients) or estimand.regression.family is not None:
            continue
        residuals = estimand.theta.residuals[:, 0]
        fitted, size = response - residuals, len(response)
        if is_scale(response) or min(residuals.std(), fitted.std()) <= 1e-7 * response.std():
            continue
        skewness = stats.skew(residuals)
        least = max(1, 2.6 * np.sqrt(6 / size), np.sqrt(size / _LABELS_PER_SQUARED_SKEWNESS))
        grows = np.sign(skewness) * np.corrcoef(np.abs(residuals), fitted)[0, 1]
        if abs(skewness) > least and grows > _SPREAD_CORRELATION:
            yield (
                f"The residuals{group.labeled.place} have a long tail (skewness {skewness:.1f}) "
                "and a spread that grows with the fitted values. The slopes then depend on rare "
                f"rows that {size:,} labels may have missed, so any interval may be too short. "
                'Label more rows, model the logarithm, or use SSGLM with family="poisson".'
            )
            return


CHECKS = Checks(
    refusals=(require_other_rows_complete,),
    warnings=(
        aliased_coefficients,
        single_level,
        tiny_cells,
        dominant_unlabeled_rows,
        learned_scale,
        learned_knots,
        weak_instruments,
        stand_in_out_of_range,
        long_tailed_regression,
    ),
    notes=(small_cells, faultless_stand_in),
)
