"""What a fit keeps of its data, and the results that need it."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from ssinference.design.working import Plan, Working
from ssinference.errors import DataError, counted, listing, warn
from ssinference.estimation import Array
from ssinference.estimation.balance import Balance, Comparison, balance
from ssinference.estimation.bootstrap import draws
from ssinference.estimation.core import Solution, Solved
from ssinference.estimation.sample import Sample
from ssinference.results.derived import Step
from ssinference.results.estimates import Estimates
from ssinference.tables.rows import Schema, Tally, require_columns
from ssinference.tables.sources import as_source


@dataclass(frozen=True)
class Component:
    """One of the core's estimates, with its weight in a reported one."""

    weight: float
    plan: Plan
    sample: Sample
    working: Working
    solution: Solution
    response: int
    solved_on: Sample  # `sample`, or one whose features are mixtures of its own

    def contributions(self) -> dict[int, float]:
        """Return how far each feature moves the reported estimate."""
        target, moves = (
            self.solution.target,
            self.solution.slopes[:, self.response] * self.solution.gap,
        )
        columns = [*target.columns, *([] if target.offset is None else [target.offset])]
        return {column: self.weight * moves[column] for column in columns}

    def feature(self, column: int, of_term: bool = False) -> str:
        """Name a feature, or the term that it comes from."""
        if self.solved_on is not self.sample:
            return "control"
        return (self.plan.stack.terms if of_term else self.plan.stack.names)[column]


@dataclass(frozen=True)
class Evidence:
    """The labeled rows and the unlabeled sums, with the way from the core's estimates to ours."""

    plans: list[Plan]
    samples: list[Sample]
    groups: list[Solved]
    baseline: list[Solved]
    actual: list[Solved]  # whichever of those two the estimates come from
    schema: Schema
    responses: list[str]
    cov_type: str
    notices: list[str]
    of_means: bool
    names: list[str]
    contrast: Array  # to first order, a row for each of `names` and a column a core estimate
    steps: tuple[Step, ...] = ()

    def followed_by(self, names: list[str], step: Step, jacobian: Array) -> Evidence:
        """Return the evidence for a function of the estimates."""
        return replace(
            self, names=names, contrast=jacobian @ self.contrast, steps=(*self.steps, step)
        )

    def components(self, estimate: int) -> list[Component]:
        """List the core's estimates that a reported one is made of."""
        parts = [
            (
                plan,
                sample,
                plan.regressions[solution.target.arm],
                solution,
                response,
                group.sample,
            )
            for plan, sample, group in zip(self.plans, self.samples, self.groups, strict=True)
            for solution in group.solutions
            for response in range(len(solution.estimate))
        ]
        weights = self.contrast[estimate]
        used = np.flatnonzero(weights) if weights.any() else [estimate]
        return [Component(weights[index], *parts[index]) for index in used]

    def label(self, plan: Plan, working: Working, response: int) -> tuple[Any, ...]:
        """Identify a working regression by whatever differs: group, arm, response."""
        arm = () if working.arm is None else (working.arm,)
        return (*plan.key, *arm, *([self.responses[response]] if len(self.responses) > 1 else []))

    def diagnostics(self) -> pd.DataFrame:
        """Tabulate how each column moves each estimate."""
        keys, rows = [], []
        for index, name in enumerate(self.names):
            for part in self.components(index):
                solution, sample = part.solution, part.solved_on
                means = sample.labeled_mean(solution.target.rows) + sample.shift
                fit = ", ".join(map(str, self.label(part.plan, part.working, part.response)))
                for column, contribution in part.contributions().items():
                    labeled, gap = means[column], solution.gap[column]
                    slope = solution.slopes[column, part.response]
                    keys.append((name, fit, part.feature(column)))
                    rows.append((slope, labeled, labeled + gap, gap, contribution))
        labels = pd.MultiIndex.from_arrays(
            list(zip(*keys, strict=True)) or [()] * 3, names=["estimate", "fit", "column"]
        )
        several = any(len(self.components(i)) > 1 for i in range(len(self.names)))
        idle = ["estimate"] * (len(self.names) == 1) + ["fit"] * (not several)
        columns = ["slope", "labeled_mean", "full_mean", "gap", "contribution"]
        return pd.DataFrame(np.reshape(rows, (-1, 5)), labels.droplevel(idle), columns)

    def compared_columns(self, plan: Plan) -> Array:
        """Return the features on which a group's balance is judged."""
        working = plan.regressions[0]
        offset = [] if working.target.offset is None else [working.target.offset]
        return np.array([*working.target.columns[working.fit.regressors.kept], *offset], dtype=int)

    def balance(self) -> Balance | None:
        """Test that labeled and other rows share their covariates' means."""
        comparisons = []
        for plan, sample in zip(self.plans, self.samples, strict=True):
            columns = self.compared_columns(plan)
            fit, slopes = plan.regressions[0].fit, np.eye(len(plan.shift))[:, columns]
            kept = slice(len(fit.regressors.kept))
            slopes[:, kept] = slopes[:, kept] @ fit.whitening()
            arms = [working.target.rows for working in plan.regressions]
            cross_fitted = any(getattr(part, "predictors", None) for part in plan.stack.parts)
            comparisons.append(Comparison(sample, arms, slopes, alike=not cross_fitted))
        return balance(comparisons)

    def _regressions(self) -> Iterator[tuple[Plan, Working, int]]:
        for plan in self.plans:
            for working in plan.regressions:
                for response in range(len(self.responses)):
                    yield plan, working, response

    def ols_results(self) -> Any:
        """Return statsmodels' fit of each working regression."""
        fits = {}
        for plan, working, response in self._regressions():
            label = self.label(plan, working, response)
            fit = plan.statsmodels_fit(working, response, self.responses[response])
            fits[label[0] if len(label) == 1 else label] = fit
        return fits.get((), fits)

    def predict(self, data: Any) -> pd.Series | pd.DataFrame:
        """Evaluate the working regressions on new rows."""
        source, schema = as_source(data, "new"), replace(self.schema, weights=None)
        require_columns(schema.names, source.columns, source.name)
        frame, tally = source.collect(schema.names), Tally()
        rows = schema.complete(schema.convert(frame, source.name, 0), tally)
        plans, arms = {plan.key: plan for plan in self.plans}, self.plans[0].regressions
        out = np.full((len(frame), len(arms) * len(self.responses)), np.nan)
        for key, members in rows.grouped(list(schema.keys)):
            if key not in plans:
                raise DataError(f"The group {listing(key)} in {source.name} has no regression.")
            plan, part = plans[key], rows.take(members)
            features = plan.stack.matrix(part, tally).T
            out[part.positions] = np.vstack(
                [plan.predictor(w)(features) for w in plan.regressions]
            ).T
        unseen = dict.fromkeys(event[1] for event in tally if event[0] == "unseen")
        if unseen:
            warn(f"Levels of {listing(unseen)} that no labeled row has take the labeled mean.")
        names = [r if w.arm is None else f"{r}[{w.arm}]" for w in arms for r in self.responses]
        predictions = pd.DataFrame(out, frame.index, names)
        return predictions.iloc[:, 0] if len(names) == 1 else predictions

    def bootstrap(
        self, estimates: Estimates, tail: float, reps: int, seed: Any
    ) -> tuple[Array, Array]:
        """Return the studentized bootstrap's limits."""
        if not self.of_means:
            raise DataError('method="bootstrap" is for means and treatment effects. Use "wald".')
        if (reps + 1) * min(tail, 1 - tail) < 1:
            raise DataError(f"reps={reps} is too few for this alpha. Use {int(10 / tail)} or so.")
        pivots = []
        for draw in draws(self.actual, self.cov_type, reps, np.random.default_rng(seed)):
            if draw is not None:
                params, cov = draw
                for step in self.steps:
                    params, jacobian = step(params, np.sqrt(np.abs(np.diagonal(cov))))
                    cov = jacobian @ cov @ jacobian.T
                error = np.sqrt(np.abs(np.diagonal(cov)))
                with np.errstate(all="ignore"):
                    pivot = (params - estimates.params) / np.where(
                        error > 1e-7 * estimates.bse, error, 0
                    )
                pivots.append(np.where(estimates.bse > 0, pivot, 0))
        usable = np.array([pivot for pivot in pivots if not np.isnan(pivot).any()])
        if len(usable) < reps / 2:
            raise DataError(
                f"Only {len(usable)} of {reps} resamples could be fitted: a group or arm has too "
                'few labeled rows or clusters. Use method="wald" with HC3 or CR3.'
            )
        if len(usable) < reps:
            warn(f"{counted(reps - len(usable), 'resample')} of {reps} could not be fitted.")
        rank = int(np.clip((len(usable) + 1) * tail + 1e-9, 1, len(usable)))
        low, high = np.sort(usable, axis=0)[[rank - 1, -rank]]
        if np.isinf([low, high]).any():
            warn(
                "Many resamples have no variation left, so a bootstrap limit is infinite. For a "
                'rare 0/1 response, use method="wilson".'
            )
        return estimates.params - high * estimates.bse, estimates.params - low * estimates.bse
