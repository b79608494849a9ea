"""Average treatment effects: differences between the arms' semi-supervised means."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from ssinference.data.labeled import Batch
from ssinference.data.reading import DroppedRows, Passes
from ssinference.data.specification import Specification, describe_proxies, read_predicted
from ssinference.data.tables import Tables
from ssinference.diagnostics.experiments import CHECKS
from ssinference.diagnostics.working_regression import require_rows
from ssinference.errors import DataError, counted
from ssinference.estimators.experiments.arms import (
    Arms,
    BlockLevels,
    Proxies,
    with_arms,
    with_proxies,
)
from ssinference.estimators.experiments.effects import Experiment
from ssinference.estimators.fit import BatchFit
from ssinference.estimators.means import Means
from ssinference.formula.parser import caller_scope
from ssinference.formula.terms import columns_of
from ssinference.io.rows import require_columns
from ssinference.models.base import Learned, Model
from ssinference.variance.cov_types import COV_TYPES, CovType


class SSATE(Model):
    """Average treatment effects in a randomised experiment. Build it with `from_formula`.

    This is regression adjustment with separate slopes in each arm (Lin, 2013), as Zhang, Brown and
    Cai (2019) extend it to unlabeled rows. With b_a the least squares slopes of the response y on
    the covariates x in the labeled rows of arm a::

        mean_a = mean(y, labeled in a) + b_a' (mean(x, all rows) - mean(x, labeled in a))
        effect_a = mean_a - mean_control

    All rows are every arm's, the drop-outs' and the unlabeled ones.

    References
    ----------
    Lin (2013), "Agnostic notes on regression adjustments to experimental data: reexamining
    Freedman's critique".

    Zhang, Brown and Cai (2019), "Semi-supervised inference: general theory and estimation of
    means", section 5.1.

    Examples
    --------
    >>> from ssinference import SSATE, datasets
    >>> trial = datasets.scanned_forest(seed=0).sample(400, random_state=0)
    >>> trial["treated"] = [0, 1] * 200
    >>> trial["volume"] += 20 * trial.treated
    >>> res = SSATE.from_formula("volume ~ height", trial, treatment="treated").fit()
    >>> res.conf_int().round(1)
                     0     1
    treated[T.1]  13.3  31.7
    """

    _title = "Semi-supervised Treatment Effect"
    _baseline = "diff. in means"
    _plain_cov_type = "nonrobust"
    _checks = CHECKS
    _fits_groups_together = True

    @classmethod
    def from_formula(  # type: ignore[override]
        cls,
        formula: str,
        labeled: Any = None,
        unlabeled: Any = None,
        *,
        treatment: str,
        control: Any = None,
        blocks: str | Sequence[str] | None = None,
        predicted: Mapping[str, str] | None = None,
        eval_env: Any = 0,
        **options: Any,
    ) -> SSATE:
        """Build the model from a formula and tables.

        Parameters
        ----------
        formula : str
            The response and the covariates, without the treatment. Covariates must be measured
            before treatment, which a prediction of the outcome is not: see `predicted`.
        labeled : table
            Rows with an arm and a response. A row without a response counts as unlabeled.
        unlabeled : table, optional
            Further rows with the covariates. They need a treatment column only with `predicted`.
        treatment : str
            The column of arms: numbers, booleans, text or categories.
        control : optional
            The arm that the others are compared with. By default the first, in sorted order or
            in the order of the categories.
        blocks : str or list of str, optional
            The column within whose levels the arms were assigned, such as a week or a matched
            pair. The effect is the mean of the blocks' effects, weighted by their sizes over all
            rows. Every block needs a label in every arm. The default covariance becomes "HC2".
        predicted : mapping, optional
            The outcome's column, with the column of a machine's prediction of it, as
            ``{"y": "y_llm"}``. A prediction is used only in its own row's arm, so it may favour an
            arm. The default covariance becomes "HC3".
        eval_env, **options
            As in `SSMean.from_formula`.

        Returns
        -------
        SSATE

        Examples
        --------
        >>> from ssinference import SSATE, datasets
        >>> trial = datasets.scanned_forest(seed=0).sample(400, random_state=0)
        >>> trial["arm"] = ["old", "new"] * 200
        >>> trial["volume"] += 20 * (trial.arm == "new")
        >>> model = SSATE.from_formula("volume ~ height", trial, treatment="arm", control="old")
        >>> model.fit().params.round(1)
        arm[T.new]    22.5
        dtype: float64
        """
        if not isinstance(treatment, str):
            raise DataError("treatment must name a column. Put the arms in the labeled table.")
        block_columns = _read_blocks(blocks)
        own = {
            "blocks": block_columns or None,
            "predicted": None if isinstance(predicted, Mapping) and not predicted else predicted,
        }
        cls._require_options(options | own)
        tables = Tables.open(labeled, unlabeled, options)
        parser = tables.parser(caller_scope(eval_env))
        proxies = read_predicted(predicted, parser)
        reserved = [treatment, *block_columns, *proxies.values()]
        specification = Specification.parse(
            formula, parser, tables.options, reserved, takes_classes=True
        )
        if treatment in [*columns_of(specification.adjusting), *tables.options.by]:
            raise DataError(
                f"The treatment {treatment!r} is among the covariates or in by=. Take it out: "
                "each arm gets its own regression already."
            )
        specification = replace(specification, treatment=treatment, control=control)
        if block_columns:
            specification = _with_blocks(specification, block_columns)
        if proxies:
            specification = with_proxies(specification, proxies)
        if block_columns or proxies:
            tables = tables.rereadable()
            if len(specification.responses) > 1 and tables.options.penalty is not None:
                raise DataError(
                    "penalty= cannot be used with blocks= or predicted= and several responses. Fit "
                    "a model for each."
                )
        return cls._blank()._build(specification, tables)

    def _prepare(self) -> Learned | None:
        specification = self._specification
        self._arms = Arms.of(self._labeled)
        self._blocks = BlockLevels.of(specification.blocks, self._labeled.rows)
        self._proxies = None
        if specification.proxies:
            self._proxies = Proxies(self._labeled)
            other = self._tables.other
            if other is not None and self._tables.has_other_rows:
                require_columns([self._arms.treatment], other.columns, other.name)
        return super()._prepare()

    @property
    def _is_plain(self) -> bool:
        """Whether it is the paper's estimator, with neither blocks nor predictions."""
        return not self._specification.blocks and not self._specification.proxies

    def _estimator(self, batch: Batch) -> Means | Experiment:
        arms = self._arms
        codes = arms.of_rows(batch.rows)
        members = {arm: np.flatnonzero(codes == code) for code, arm in enumerate(arms.levels)}
        for arm, rows in members.items():
            require_rows(batch, batch.groups.take(rows).sizes, arm)
        if self._proxies is not None:
            batch = replace(batch, working_model=self._proxies.working_model)
        if not self._is_plain:
            return Experiment(batch, arms, members, self._blocks, self._proxies)
        means = Means(batch, arms.effects(batch.response_names), members)
        other = self._tables.other
        has_arms = self._labeled.other_rows or (other and arms.treatment in other.columns)
        if has_arms and not batch.options.ideal:  # the tests of the design compare the arms
            means.features = replace(means.features, coders={"arm": arms.of_rows})
        return means

    def _cov_type(self, name: str | None, interval: str, groups: Any, strata: Any) -> CovType:
        chosen = super()._cov_type(name, interval, groups, strata)
        if chosen.sandwich or self._is_plain or name is not None:
            return chosen
        # With blocks alone, HC2 is Neyman's variance.
        return COV_TYPES["HC3" if self._specification.proxies else "HC2"]

    def _estimate(self, passes: Passes) -> tuple[list[BatchFit], DroppedRows]:
        passes.adapt_schema = partial(with_arms, self._arms, self._labeled)
        return super()._estimate(passes)

    def _details(self) -> list[str]:
        specification = self._specification
        arms = self._arms
        counts = np.bincount(arms.of_rows(self._labeled.rows))
        described = []
        for arm, count in zip(arms.levels, counts, strict=True):
            role = "control, " if arm == arms.control else ""
            described.append(f"{arm} ({role}n = {count:,})")
        lines = [f"Arms of {arms.treatment}: {', '.join(described)}"]
        if specification.blocks:
            count = counted(len(self._blocks.names), "block")
            lines.append(f"Blocks: {', '.join(specification.blocks)} ({count})")
        if specification.proxies:
            lines.append(f"Predicted: {describe_proxies(specification.proxies)}")
        return lines


def _read_blocks(blocks: Any) -> tuple[str, ...]:
    if blocks is None:
        return ()
    names = blocks if isinstance(blocks, list | tuple) else [blocks]
    if not all(isinstance(name, str) for name in names):
        raise DataError("blocks must name a column, or list several. Put the values in the table.")
    return tuple(dict.fromkeys(names))


def _with_blocks(specification: Specification, columns: tuple[str, ...]) -> Specification:
    for name in columns:
        if name in [specification.treatment, *columns_of(specification.responses)]:
            raise DataError(
                f"blocks= cannot name {name!r}, which is the treatment or a response. Name the "
                "column within whose levels the arms were assigned."
            )
    return replace(specification, blocks=columns, everywhere=columns)
