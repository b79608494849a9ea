"""Average treatment effects: differences between the arms' semi-supervised means."""

from __future__ import annotations

from typing import Any

import numpy as np

from ssinference.design.features import Covariates, Stack
from ssinference.design.formula import caller_scope, columns_of
from ssinference.design.matrix import Design
from ssinference.design.working import Plan
from ssinference.errors import DataError, listing
from ssinference.estimation.core import Target
from ssinference.models.base import Group, Model, suffix
from ssinference.models.options import Inference, Options
from ssinference.models.requirements import require_rows
from ssinference.results.derived import Linear
from ssinference.results.estimates import Estimates
from ssinference.results.evidence import Evidence
from ssinference.results.report import Report
from ssinference.results.results import SSResults
from ssinference.tables.checks import folded
from ssinference.tables.rows import Tally


class SSATE(Model):
    """Average treatment effects in a randomised experiment. Build it with `from_formula`.

    Each arm has its own regression, evaluated at the covariate means of all rows: every arm's,
    the drop-outs' and the unlabeled ones'. An effect is an arm's mean less the control's.

    References
    ----------
    Zhang, Brown and Cai, "Semi-supervised inference: general theory and estimation of means",
    section 5.1.
    """

    _title = "Semi-supervised Treatment Effect"
    _baseline = "diff. in means"
    _treatment: str
    _control: Any

    @classmethod
    def from_formula(
        cls,
        formula: str,
        labeled: Any,
        unlabeled: Any = None,
        *,
        treatment: str,
        control: Any = None,
        eval_env: Any = 0,
        **options: Any,
    ) -> SSATE:
        """Build the model from a formula and tables.

        Parameters
        ----------
        formula : str
            The response and the covariates, without the treatment.
        labeled : table
            Rows with an arm and a response. A row without a response counts as unlabeled.
        unlabeled : table, optional
            Further rows with the covariates. They need no treatment column.
        treatment : str
            The column of arms: numbers, booleans, text or categories.
        control : optional
            The arm that the others are compared with. By default the first, in sorted order or
            in the order of the categories.
        eval_env, **options
            As in `SSMean.from_formula`.

        Returns
        -------
        SSATE
        """
        if not isinstance(treatment, str):
            raise DataError("treatment must name a column. Put the arms in the labeled table.")
        model = cls._blank()
        model._treatment, model._control = treatment, control
        parser = model._open(labeled, unlabeled, Options.read(options), caller_scope(eval_env))
        parsed = parser.formula(formula)
        covariates = columns_of([*parsed.rhs.expressions, *filter(None, [model._offset])])
        if treatment in [*covariates, *model._options.by_columns]:
            raise DataError(
                f"The treatment {treatment!r} is among the covariates or in by=. Take it out: "
                "each arm gets its own regression already."
            )
        model._learn(parsed, parsed.rhs)
        return model

    def _prepare(self) -> None:
        labeled, name = self._labeled, self._treatment
        self._arms = labeled.rows.keys[name].used()
        known = [folded(arm) for arm in self._arms]
        silent = [arm for arm in labeled.arms_without_response if folded(arm) not in [*known, ""]]
        silent += [arm for arm in labeled.rows.keys[name].values if arm not in self._arms]
        if silent:
            raise DataError(
                f"The arm {listing(silent)} of {name!r} has no complete row with a response, so "
                "its effect cannot be estimated. Make its treatment missing to count its rows as "
                "unlabeled."
            )
        if len(self._arms) < 2:
            raise DataError(
                f"The treatment {name!r} has a single arm, {listing(self._arms)}, on the labeled "
                "rows. An effect needs two or more."
            )
        # The text of a level will do, as a command line has no other way to give it.
        matches = [arm for arm in self._arms if self._control in (None, arm, str(arm))]
        if not matches:
            raise DataError(
                f"control={self._control!r} is not an arm of {name!r}: {listing(self._arms)}."
            )
        self._control = matches[0]

    def _plan(self, group: Group) -> Plan:
        """Give each arm its own design, so that no spline is continued far past its labels."""
        members = {key[0]: rows for key, rows in group.rows.grouped([self._treatment])}
        recipe, shared, parts = self._recipe, None, []
        if self._options.population_means is not None:  # the given means are of one design
            shared = Design(recipe.terms, recipe.types, group.rows)
        for arm in self._arms:
            rows = members.get(arm, np.empty(0))
            require_rows(len(rows), self._options.place(group.key, arm))
            clusters = None if group.clusters is None else group.clusters[rows]
            own = group.rows.take(rows), group.responses[rows], group.fit_weights[rows]
            parts.append(Covariates(recipe, *own, design=shared, clusters=clusters))
        stack, tally = Stack(parts), Tally()
        features = stack.matrix(group.rows, tally)
        starts = np.cumsum([0, *(len(part.names) for part in parts)]).tolist()
        for arm, part, start in zip(self._arms, parts, starts, strict=False):
            # An arm's own rows keep their out-of-fold predictions.
            features[members[arm], start : start + len(part.names)] = part.take_labeled()
        plan = Plan.of(group.key, group.members, stack, features, group.fit_weights)
        plan.tally = tally
        for index, (arm, part) in enumerate(zip(self._arms, parts, strict=True)):
            target = Target(group.responses[members[arm]], np.empty(0), members[arm], index)
            self._regress(plan, part, starts[index], target, arm)
        return plan

    def _check(self, how: Inference) -> None:
        super()._check(how)
        if how.population_size is not None:
            raise DataError(
                "population_size= cannot be used with SSATE: it needs the variance of individual "
                "effects, which no experiment shows. Leave it out: the interval then errs on the "
                "wide side."
            )

    def _details(self) -> list[str]:
        counts = np.bincount(self._labeled.rows.keys[self._treatment].codes)
        arms = ", ".join(
            f"{arm} ({'control, ' * (arm == self._control)}n = {count:,})"
            for arm, count in zip(self._arms, counts, strict=True)
        )
        return [f"Arms of {self._treatment}: {arms}"]

    def _solved_names(self, plans: list[Plan]) -> list[str]:
        return [
            f"{response}[{arm}]{suffix(plan.key)}"
            for plan in plans
            for arm in self._arms
            for response in self._responses
        ]

    def _names(self, plan: Plan) -> list[str]:
        prefixes = [""] if len(self._responses) == 1 else [f"{r}:" for r in self._responses]
        return [
            f"{prefix}{self._treatment}[T.{arm}]{suffix(plan.key)}"
            for arm in self._arms
            if arm != self._control
            for prefix in prefixes
        ]

    def _results(
        self, estimates: Estimates, supervised: Estimates, report: Report, evidence: Evidence
    ) -> SSResults:
        identity, control = np.eye(len(self._arms)), self._arms.index(self._control)
        differences = np.delete(identity - identity[control], control, axis=0)
        per_group = np.kron(differences, np.eye(len(self._responses)))
        contrast = np.kron(np.eye(len(evidence.plans)), per_group)
        names = [name for plan in evidence.plans for name in self._names(plan)]
        return SSResults._build(
            estimates.combined(names, contrast),
            supervised.combined(names, contrast),
            report,
            evidence.followed_by(names, Linear(contrast), contrast),
            model=self,
            arms=(estimates, supervised, evidence),
        )
