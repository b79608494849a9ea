"""Marginal effects, averaged over the labeled rows or, in a pass, over all rows."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import NamedTuple

import numpy as np

from ssinference.core import Array
from ssinference.core.cov_types import CovType, jackknife_type
from ssinference.core.covariance import sandwich_covariance
from ssinference.core.estimate import Estimate
from ssinference.core.estimates import Estimates
from ssinference.core.guarded import Guard
from ssinference.core.inference import Inference
from ssinference.core.joint import in_population
from ssinference.core.matrices import Matrix, block_diagonal, dense
from ssinference.core.sampling_design import SamplingDesign, SamplingFractions
from ssinference.core.transforms import Linearization
from ssinference.engine.fit import Fit
from ssinference.engine.options import Key, suffix
from ssinference.engine.reading import Reading
from ssinference.errors import DataError, listing
from ssinference.regression import checks
from ssinference.regression.estimator.coefficients import estimands
from ssinference.regression.postestimation.at import Effects, GroupEffects, at_mean, overall
from ssinference.regression.postestimation.averaging import Averager, EffectInfluence
from ssinference.regression.postestimation.margins import (
    METHODS,
    ColumnMoves,
    Link,
)
from ssinference.regression.postestimation.variables import VariableMoves
from ssinference.tables.rows import Rows


class Estimator(NamedTuple):
    """Some coefficients, with their influence, and the rows over which to average their effects.

    Attributes
    ----------
    reading
        That of all rows, or None for the labeled ones.
    guessed
        Whether the stand-ins are taken for the true regressors.
    stands_for_all
        Whether the labeled rows stand for others, so that every covariance counts that error.
    """

    inference: Inference
    groups: Sequence[Estimate]
    fractions: Sequence[SamplingFractions] | None
    reading: Reading | None = None
    guessed: bool = False
    stands_for_all: bool = False


@dataclass(frozen=True)
class MarginalEffects:
    """The arguments of `get_margeff`, for one fit."""

    fit: Fit
    at: str
    method: str
    dummy: bool
    by_variable: bool

    def __post_init__(self) -> None:
        if self.at not in ("overall", "mean"):
            raise DataError(f'at must be "overall" or "mean", not {self.at!r}.')
        if self.method not in METHODS:
            raise DataError(f"method must be one of {listing(METHODS)}, not {self.method!r}.")
        if self.dummy and self.method.endswith("ex"):
            raise DataError(f'dummy=True cannot be used with method="{self.method}". Use "dydx".')
        if not all(moves.names for moves in self._moves):
            raise DataError("The model has no regressor, so it has no marginal effects.")

    @cached_property
    def _moves(self) -> list[VariableMoves | ColumnMoves]:
        kind = VariableMoves if self.by_variable else ColumnMoves
        elastic = self.method.endswith("ex")
        return [kind(estimand, elastic, self.dummy) for estimand in estimands(self.fit)]

    def details(self, every_row: bool) -> list[str]:
        """Say for the summary what the effects are."""
        rows = "all rows" if every_row else "the labeled rows"
        where = f"averaged over {rows}" if self.at == "overall" else f"at the means of {rows}"
        lines = [f"Marginal effects: {self.method}, {where}."]
        if self.by_variable:
            lines.append("Each is the effect of a variable through all its terms.")
        if any(isinstance(moves, VariableMoves) and moves.has_levels for moves in self._moves):
            lines.append("A level's effect is the change to it from the reference level.")
        return lines

    def warnings(self) -> list[str]:
        """Report effects that are not the whole effect of a variable."""
        if not self.by_variable:
            return list(checks.variables_in_several_columns(self.fit))
        by_variable = [moves for moves in self._moves if isinstance(moves, VariableMoves)]
        stepped = [name for moves in by_variable for name in moves.stepped]
        return list(checks.steps(stepped))

    def of(self, estimator: Estimator) -> Inference:
        """Return the effects at an estimator's coefficients."""
        names = []
        effects = {}
        labeled = {}
        designs = {}
        for estimand, group, moves in zip(
            estimands(self.fit), estimator.groups, self._moves, strict=True
        ):
            key = estimand.group.key
            family = estimand.regression.family
            assert family is not None
            link = Link(family, np.append(group.params, 1), in_logs=self.method.startswith("ey"))
            stand_ins = estimand.stand_in_columns if estimator.guessed else None
            effects[key] = Effects(moves, link, stand_ins)
            labeled[key] = estimand.group.rows
            designs[key] = group.sample.design
            names += [name + suffix(key) for name in moves.names]
        parts = self._taken(effects, Averager(labeled, designs, estimator.reading))

        values = np.concatenate([part.values for part in parts])
        if not np.isfinite(values).all():
            raise DataError(f'The effects are not finite with method="{self.method}".')
        jacobian = block_diagonal([part.jacobian for part in parts])
        params = estimator.inference.estimates.params
        inference = estimator.inference.transformed(_Linearized(names, params, values, jacobian))
        influences = []
        over_labels = estimator.reading is None
        for key, group, part in zip(effects, estimator.groups, parts, strict=True):
            influence = EffectInfluence.of(group.influence, part.jacobian, part.sample, over_labels)
            on_labels = partial(self._on_labels, effects[key], labeled[key])
            influences.append(influence.with_remainders(on_labels))
        return self._with_averaging_error(inference, estimator, influences)

    def _taken(self, effects: Mapping[Key, Effects], average: Averager) -> list[GroupEffects]:
        return at_mean(effects, average) if self.at == "mean" else overall(effects, average)

    def _on_labels(
        self, effects: Effects, rows: Rows, fall: Array, weights: Array
    ) -> tuple[Array, Array]:
        """Return one group's effects on some rows and their Jacobian, at lowered coefficients."""
        link = replace(effects.link, coefficients=effects.link.coefficients - np.append(fall, 0))
        average = Averager({(): rows}, {(): SamplingDesign(weights, weights)}, None)
        (part,) = self._taken({(): replace(effects, link=link)}, average)
        return part.values, part.jacobian

    def _with_averaging_error(
        self, inference: Inference, estimator: Estimator, influences: list[EffectInfluence]
    ) -> Inference:
        """Allow for the chance in which rows are averaged.

        statsmodels holds the rows fixed, and so do we, unless the covariance is a jackknife or the
        labeled rows stand for others.
        """
        designs = [group.sample.design for group in estimator.groups]
        in_force = in_population(designs, estimator.fractions)
        rows_held = [influence.without_average() for influence in influences]

        def widened(estimates: Estimates, cov_type: CovType) -> Estimates:
            if not (cov_type.is_jackknife or estimator.stands_for_all):
                return estimates
            drawn = sandwich_covariance(influences, in_force, cov_type)
            held = sandwich_covariance(rows_held, in_force, cov_type)
            return replace(
                estimates,
                cov=dense(estimates.cov) + dense(drawn.total - held.total),
                label_cov=dense(estimates.label_cov) + dense(drawn.from_labels - held.from_labels),
            )

        guard = inference.guard
        if isinstance(guard, Guard):
            robust_type = jackknife_type(clustered=self.fit.design.ways > 0)
            guard = replace(guard, robust=widened(guard.robust, robust_type))
        estimates = widened(inference.estimates, self.fit.arguments.cov_type)
        return replace(inference, estimates=estimates, guard=guard)


@dataclass(frozen=True)
class _Linearized:
    """A function that is known, with its Jacobian, at one value of the estimates."""

    names: list[str]
    at: Array
    values: Array
    jacobian: Matrix

    def __call__(self, params: Array, cov: Matrix, critical: Array) -> Linearization:
        return Linearization(self.values + self.jacobian @ (params - self.at), self.jacobian)
