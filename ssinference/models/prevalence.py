"""The shares of classes, from labels that have another mix of them."""

from __future__ import annotations

from dataclasses import replace
from typing import Any, cast

import numpy as np

from ssinference.data.labeled import Batch
from ssinference.data.specification import Specification
from ssinference.data.tables import Tables
from ssinference.diagnostics import prevalence
from ssinference.errors import DataError, listing
from ssinference.estimators.fit import Fit
from ssinference.estimators.prevalence import Prevalence
from ssinference.formula.parser import caller_scope
from ssinference.models.base import Learned, Model
from ssinference.results.report import Report


def _other_figures(fit: Fit) -> list[str]:
    """State, where they differ, the shares before they were held and those among all rows."""
    estimates = fit.inference.estimates
    solved = np.concatenate(
        [cast(Prevalence, batch.estimator).unconstrained(batch.sample) for batch in fit.batches]
    )
    among_all = []
    for batch in fit.batches:
        labeled = batch.sample.shares
        known = labeled @ batch.labeled.responses
        among_all += list(known + (1 - labeled.sum()) * batch.estimates.params)
    moved = np.abs(solved - 0.5) > 0.5 + 1e-12
    differs = np.abs(among_all - estimates.params) > estimates.bse / 2
    lines = []
    for title, values, shown in (
        ("Before being moved into [0, 1]", solved, moved),
        ("With the labeled rows counted in", among_all, differs),
    ):
        figures = [f"{estimates.names[i]} {values[i]:.4f}" for i in np.flatnonzero(shown)]
        if figures:
            lines.append(f"{title}: {', '.join(figures)}")
    return lines


_NO_BASELINE = (
    "SSPrevalence has no labels-only estimate, as the mix of classes among its labeled rows says "
    "nothing of the others. If they are a random sample, use SSMean."
)
_ASSUMPTION = (
    "The shares are those among the unlabeled rows. They assume that, within each true class, the "
    "judge behaves there as on the labeled rows. Rows may have been picked by their true class, "
    "but not by the judge's verdict or for being clear cases."
)
_ALTERNATIVE = "If the labeled rows are a random sample of all rows, SSMean is far more precise."


class SSPrevalence(Model):
    """The shares of classes, from labels that have another mix of them. Use `from_formula`.

    The method corrects for misclassification under label shift, and for a 0/1 judge it is Rogan
    and Gladen's (1978). With f the judge's output, the shares s_k of the classes solve::

        mean(f, unlabeled) = sum over k of s_k mean(f, labeled in class k)

    For a 0/1 judge, that gives::

        s = (share flagged + specificity - 1) / (sensitivity + specificity - 1)

    The guarded interval, which is the default, is Fieller's.

    The model is for labels that were picked by their true class, such as fifty passes and fifty
    failures, and for old labels that are reused after the shares have moved. The judge must behave
    within each class as it did on the labeled rows. If the labels are a random sample, `SSMean`
    needs no such assumption and is far more precise.

    References
    ----------
    Rogan and Gladen (1978), "Estimating prevalence from the results of a screening test".

    Examples
    --------
    >>> from ssinference import SSPrevalence, datasets
    >>> posts = datasets.judged_posts(seed=0)
    >>> labeled = posts.groupby("spam").head(100)  # 100 of each class
    >>> model = SSPrevalence.from_formula("spam ~ judge", labeled, posts.drop(labeled.index))
    >>> model.fit().params.round(2)
    spam    0.27
    dtype: float64
    """

    _title = "Semi-supervised Prevalence"
    _default_interval = "guarded"
    _checks = prevalence.CHECKS

    @classmethod
    def from_formula(
        cls,
        formula: str,
        labeled: Any = None,
        unlabeled: Any = None,
        *,
        eval_env: Any = 0,
        **options: Any,
    ) -> SSPrevalence:
        """Build the model from a formula and tables.

        Parameters
        ----------
        formula : str
            A 0/1 response or a column of classes, and the judge's verdicts or scores:
            ``"y ~ judge"``, ``"y ~ judge + score"`` or ``"C(topic) ~ C(topic_llm)"``. Every
            covariate must be distributed alike in both tables within a class, so leave out those
            that have drifted, such as a date.
        labeled : table
            Rows with the true class, at least two of each. Those without it count as unlabeled.
        unlabeled : table, optional
            The rows whose shares are wanted, with the covariates.
        eval_env, **options
            As in `SSMean.from_formula`, except `offset` and `pool`.

        Returns
        -------
        SSPrevalence

        Raises
        ------
        DataError
            If the judge cannot tell the classes apart on the labeled rows.

        Examples
        --------
        >>> from ssinference import SSPrevalence, datasets
        >>> posts = datasets.judged_posts(seed=0)
        >>> labeled = posts.groupby("spam").head(100)  # 100 of each class
        >>> unlabeled = posts.drop(labeled.index)
        >>> model = SSPrevalence.from_formula("spam ~ judge_prob + filter_a", labeled, unlabeled)
        >>> model.fit().params.round(2)
        spam    0.29
        dtype: float64
        """
        cls._require_options(options)
        tables = Tables.open(labeled, unlabeled, options)
        parser = tables.parser(caller_scope(eval_env))
        specification = Specification.parse(formula, parser, tables.options, takes_classes=True)
        if len(specification.responses) > 1:
            raise DataError("SSPrevalence takes one response. Fit a model for each.")
        return cls._blank()._build(replace(specification, takes_penalty=False), tables)

    def _prepare(self) -> Learned | None:
        (response,) = self._specification.responses
        values = self._labeled.responses
        if not np.isin(values, (0, 1)).all():
            raise DataError(
                f"SSPrevalence is for classes, and {response.code!r} holds "
                f"{listing(f'{value:g}' for value in np.unique(values))}. Code it as 0 and 1, or "
                f"write C({response.code})."
            )
        if response.categorical and values.shape[1] < 2:
            raise DataError(
                f"Every label is {self._labeled.response_names[0]!r}. Label each class."
            )
        return super()._prepare()

    def _estimator(self, batch: Batch) -> Prevalence:
        return Prevalence(batch, binary=not self._specification.responses[0].categorical)

    def _report(self, fit: Fit) -> Report:
        report = super()._report(fit)
        lines = [*report.details, *_other_figures(fit), _ASSUMPTION, _ALTERNATIVE]
        return replace(report, details=lines, regressors=0, rsquared=[], no_baseline=_NO_BASELINE)
