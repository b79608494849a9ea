"""Average treatment effects: differences between the arms' semi-supervised means."""

from __future__ import annotations

from dataclasses import replace
from functools import cached_property
from typing import Any

import numpy as np

from ssinference.checks import require_rows
from ssinference.core.transforms import Linear
from ssinference.engine.design_columns import DesignColumns
from ssinference.engine.estimand import LabeledGroup
from ssinference.engine.fit import Fit
from ssinference.engine.fit_options import FitOptions
from ssinference.engine.specification import Specification
from ssinference.engine.tables import Tables
from ssinference.errors import DataError
from ssinference.formula.parser import caller_scope, columns_of
from ssinference.means import experiment_checks
from ssinference.means.arms import Arms, compare_arms
from ssinference.means.estimand import Means
from ssinference.means.operations import MeanOperations
from ssinference.model import Learned, Model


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
    _plain_cov_type = "nonrobust"
    _checks = experiment_checks.CHECKS
    _refused = {
        "population_size": "as it needs the variance of individual effects, which no experiment "
        "shows. Leave it out: the interval then errs on the wide side"
    }

    @classmethod
    def from_formula(  # type: ignore[override]
        cls,
        formula: str,
        labeled: Any = None,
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
            The response and the covariates, without the treatment. Covariates must be measured
            before treatment, which a machine's guess at the outcome is not.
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
        if "predicted" in options:
            raise DataError(
                "predicted= cannot be used with SSATE, and a machine's guess at the outcome must "
                "not be a covariate here, as the treatment moves it. Use SSOLS with the treatment "
                "as a regressor and predicted=, or SSMean with by= on the arms."
            )
        tables = Tables.open(labeled, unlabeled, options)
        parser = tables.parser(caller_scope(eval_env))
        specification = Specification.parse(
            formula, parser, tables.options, [treatment], takes_classes=True
        )
        if treatment in [*columns_of(specification.adjusting), *tables.options.by]:
            raise DataError(
                f"The treatment {treatment!r} is among the covariates or in by=. Take it out: "
                "each arm gets its own regression already."
            )
        specification = replace(specification, treatment=treatment, control=control)
        return cls._blank()._build(specification, tables)

    def _prepare(self) -> Learned | None:
        self._arms = Arms.of(self._labeled)
        return super()._prepare()

    def _estimand(self, group: LabeledGroup) -> Means:
        specification = self._specification
        options, treatment = specification.options, str(specification.treatment)
        arms, control = self._arms
        members = {key[0]: rows for key, rows in group.rows.grouped([treatment])}
        for arm in arms:
            require_rows(len(members.get(arm, ())), options.place(group.key, arm))
        responses, identity, first = group.response_names, np.eye(len(arms)), arms.index(control)
        differences = np.delete(identity - identity[first], first, axis=0)
        prefixes = [""] if len(responses) == 1 else [f"{response}:" for response in responses]
        names = [f"{p}{treatment}[T.{arm}]" for arm in arms if arm != control for p in prefixes]
        effects = Linear(names, np.kron(differences, np.eye(len(responses))))
        return Means(group, effects, {arm: members[arm] for arm in arms})

    def _fit(self, tables: Tables, columns: DesignColumns, arguments: FitOptions) -> Fit:
        fit = super()._fit(tables, columns, arguments)
        # That test takes rows to be assigned one by one, with the same chances.
        simple = not (columns.names or self._specification.options.weights)
        return replace(fit, arm_pvalues=self._arm_pvalues) if simple else fit

    @cached_property
    def _arm_pvalues(self) -> dict[str, float]:
        """Compare the arms on rows without a response too, which shows far smaller differences."""
        specification, labeled, tables = self._specification, self._labeled, self._tables
        options, found = specification.options, dict[str, float]()
        keys = [*options.by, str(specification.treatment)]
        numeric = labeled.frame[columns_of(specification.adjusting)].select_dtypes(["number", bool])
        centres = numeric.drop(columns=keys, errors="ignore").astype(float).mean()
        sources = [tables.labeled] * bool(labeled.other_rows) + [tables.other] * (not options.ideal)
        for source in filter(None, sources if len(centres) else ()):
            if not source.one_shot and set(keys) <= set(source.columns):
                for name, pvalue in compare_arms(source, keys, centres, options.chunk_size).items():
                    found[name] = min(pvalue, found.get(name, 1))
        return found

    def _operations(self, fit: Fit) -> MeanOperations:
        return MeanOperations(fit)

    def _details(self) -> list[str]:
        labeled, treatment = self._labeled, str(self._specification.treatment)
        counts = np.bincount(labeled.rows.keys[treatment].codes)
        arms = ", ".join(
            f"{arm} ({'control, ' * (arm == self._arms.control)}n = {count:,})"
            for arm, count in zip(self._arms.levels, counts, strict=True)
        )
        return [f"Arms of {treatment}: {arms}"]
