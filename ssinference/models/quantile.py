"""Population quantiles."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from ssinference.design.formula import caller_scope
from ssinference.design.working import Plan, Predictor
from ssinference.errors import DataError, listing
from ssinference.estimation import Array
from ssinference.estimation.core import Linearised, Solved, Target, labels_only, solve
from ssinference.estimation.distribution import Copula, Distribution, QuantileBounds, distribution
from ssinference.estimation.least_squares import Hat, average
from ssinference.estimation.sample import Sample
from ssinference.models.base import Group, Model, suffix
from ssinference.models.collect import collect
from ssinference.models.options import Inference, Options
from ssinference.results.estimates import Estimates
from ssinference.tables.rows import Rows, Tally

_NEARBY = 3  # thresholds from which each quantile's variance is judged


class _Tents:
    """Tent functions of the working regression's prediction."""

    def __init__(self, copula: Copula, predictor: Predictor) -> None:
        self.copula, self.predictor = copula, predictor
        self.names = self.terms = ["prediction"] * len(copula.knots)

    def write(self, rows: Rows, earlier: Array, out: Array, tally: Tally) -> None:
        self.copula.write_tents(self.predictor(earlier)[0], out)


@dataclass(frozen=True)
class _Controls:
    copula: Copula
    tents: Array


class SSQuantile(Model):
    """Quantiles of a response. Build it with `from_formula`.

    An estimate is the smallest labeled value at which the semi-supervised distribution function
    reaches q. Intervals invert that function, so they hold for discrete and tied responses too.
    """

    _title = "Semi-supervised Quantile"
    _baseline = "sample quantile"
    _default_cov_type = "HC3"
    _of_means = False
    _levels: list[float]

    @classmethod
    def from_formula(
        cls,
        formula: str,
        labeled: Any,
        unlabeled: Any = None,
        *,
        q: float | Sequence[float] = 0.5,
        eval_env: Any = 0,
        **options: Any,
    ) -> SSQuantile:
        """Build the model from a formula and tables.

        Parameters
        ----------
        formula : str
            The response, and the terms that help to predict it. The quantiles are those of the
            whole population, not conditional ones.
        labeled, unlabeled : table
            As in `SSMean.from_formula`.
        q : float or sequence of float
            Levels strictly between 0 and 1.
        eval_env, **options
            As in `SSMean.from_formula`, but for `population_means` and `learner`.

        Returns
        -------
        SSQuantile
        """
        model, checked = cls._blank(), Options.read(options)
        checked.refuse(
            "with SSQuantile, which needs the population's rows: pass population=",
            "population_means",
        )
        checked.refuse("with SSQuantile. Put its predictions in a column of the formula", "learner")
        model._levels = _read_levels(q)
        parsed = model._open(labeled, unlabeled, checked, caller_scope(eval_env)).formula(formula)
        model._learn(parsed, parsed.rhs)
        return model

    def _plan(self, group: Group) -> Plan:
        plan = super()._plan(group)
        working, response = plan.regressions[0], group.responses[:, 0]
        copula = Copula.learn(response - working.fit.residuals[:, 0], response, group.fit_weights)
        plan.estimand = _Controls(copula, plan.extend(_Tents(copula, plan.predictor(working))))
        return plan

    def _names(self, plan: Plan) -> list[str]:
        return [f"{self._responses[0]}[q={q:.12g}]{suffix(plan.key)}" for q in self._levels]

    def _thresholds(self, function: Distribution, size: int) -> Array:
        """Return places just below, at and just above each quantile, where F is short of 1."""
        levels = np.array(self._levels)
        step, at = np.sqrt(levels * (1 - levels) / size), function.position(levels)
        below = np.minimum(function.position(levels - step), at - 1)
        places = np.column_stack([below, at, function.position(levels + step)])
        return np.asarray(places.ravel().clip(0, max(len(function.values) - 2, 0)))

    def _solve_near_quantiles(
        self, plan: Plan, sample: Sample, supervised: bool
    ) -> tuple[Distribution, Array, Solved]:
        working, copula, tents = plan.regressions[0], plan.estimand.copula, plan.estimand.tents
        response, weights = working.target.responses, sample.fit_weights
        function = distribution(sample, response[:, 0], None if supervised else copula, tents)
        places = self._thresholds(function, len(response))
        mixing = np.zeros((len(sample.shift), len(places)))
        mixing[tents] = copula.mixing(function.labeled[places])
        sample, root = sample.mixed(mixing), working.fit.hat.root
        targets = []
        for column, threshold in enumerate(function.values[places]):
            below, control = (response <= threshold).astype(float), sample.features[:, [column]]
            source = Linearised(
                np.ones_like(below),
                below - average(below, weights),
                Hat(root[:, None], root),
                control - average(control, weights),
                working.fit.hat,
            )
            targets.append(Target(below, np.array([column]), slice(None), linearised=source))
        if supervised:
            return function, places, labels_only(sample, targets)
        return function, places, Solved(sample, [solve(sample, target) for target in targets])

    def _estimates(
        self, plans: list[Plan], samples: list[Sample], how: Inference, supervised: bool
    ) -> tuple[Estimates, list[Solved]]:
        found = [
            self._solve_near_quantiles(p, s, supervised)
            for p, s in zip(plans, samples, strict=True)
        ]
        groups, names = [group for _, _, group in found], self._solved_names(plans)
        nearby = collect(groups, [name for name in names for _ in range(_NEARBY)], how, False)
        # The variance of F is pooled over nearby thresholds as a multiple of F(1 - F), and then
        # taken at F = q, as a score test would.
        labeled = np.concatenate([function.labeled[places] for function, places, _ in found])
        binomial = (labeled * (1 - labeled)).reshape(-1, _NEARBY).sum(axis=1)
        variance = np.diagonal(nearby.cov).reshape(-1, _NEARBY).sum(axis=1)
        levels = np.tile(self._levels, len(plans))
        errors = np.sqrt(levels * (1 - levels) * variance / np.maximum(binomial, 1e-12))
        functions = [function for function, _, _ in found for _ in self._levels]
        bounds = [QuantileBounds(*parts) for parts in zip(functions, levels, errors, strict=True)]
        pooled = nearby.combined(names, np.kron(np.eye(len(names)), np.ones(_NEARBY)))
        bse = np.array(
            [b.standard_error(c) for b, c in zip(bounds, pooled.critical(0.025), strict=True)]
        )
        params = np.array([f.values[f.position(q)] for f, q in zip(functions, levels, strict=True)])
        scale = np.diag(bse / np.where(pooled.bse > 0, pooled.bse, np.inf))
        estimates = replace(
            pooled.combined(names, scale), cells=pooled.cells, params=params, bounds=bounds
        )
        middle = [replace(group, solutions=group.solutions[1::_NEARBY]) for group in groups]
        return estimates, middle

    def _contrast(self, estimates: Estimates, supervised: Estimates, groups: list[Solved]) -> Array:
        """Restate the adjustment to the distribution function in the response's units."""
        moved = np.array([(s.gap @ s.slopes)[0] for group in groups for s in group.solutions])
        return np.diag((estimates.params - supervised.params) / np.where(moved == 0, np.inf, moved))

    def _cautions_on(
        self, estimates: Estimates, plans: list[Plan], samples: list[Sample]
    ) -> Iterator[str]:
        lower, upper = estimates.interval(0.025)
        unbounded = np.array(estimates.names)[np.isinf(upper - lower)].tolist()
        if unbounded:
            yield (
                f"There are too few labels to bound {listing(unbounded)} on both sides, so its "
                "interval is infinite and its standard error too small. Label more rows, or take "
                "q further from 0 and 1."
            )

    def _notes_on(self, estimates: Estimates) -> Iterator[str]:
        response = self._labeled.responses[:, 0]
        values, counts = np.unique(response, return_counts=True)
        tied = counts[np.searchsorted(values, estimates.params)] > max(
            np.sqrt(len(response)) / 2, 2
        )
        if tied.any():
            yield (
                f"Many labels are tied at {listing(np.array(estimates.names)[tied].tolist())}. "
                "conf_int() holds, but standard errors, p-values and transforms do not: report the "
                "interval."
            )


def _read_levels(q: Any) -> list[float]:
    try:
        levels = np.atleast_1d(np.asarray(q, dtype=float))
    except (TypeError, ValueError):
        levels = np.empty(0)
    inside = levels.ndim == 1 and len(levels) and ((levels > 0) & (levels < 1)).all()
    if not inside or len(set(levels)) < len(levels):
        raise DataError(
            f"q must be one or more distinct levels strictly between 0 and 1, not {q!r}."
        )
    return [float(level) for level in levels]
