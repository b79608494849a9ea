"""The population's least squares coefficients."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

from ssinference.data.labeled import Batch
from ssinference.data.options import suffix
from ssinference.data.reading import DroppedRows, Passes
from ssinference.data.tables import Tables, with_design_columns
from ssinference.design.columns import DesignColumns
from ssinference.diagnostics import Checks
from ssinference.diagnostics.panels import OLS_CHECKS, PANEL_CHECKS
from ssinference.errors import counted
from ssinference.estimators.fit import BatchFit, Fit, FitOptions
from ssinference.estimators.regression.arguments import Arguments
from ssinference.estimators.regression.coefficients import Coefficients
from ssinference.estimators.regression.panel import PanelCoefficients, panels
from ssinference.formula.parser import caller_scope
from ssinference.models.base import Model
from ssinference.models.regression import RegressionModel
from ssinference.results.report import COLLAPSED, Report

_NO_BASELINE = (
    "With collapse=, or absorb= and a predicted regressor, there is no labels-only estimate, as "
    "the labeled rows alone do not give each unit's or level's mean."
)


class SSOLS(RegressionModel):
    """The population's least squares coefficients. Most users start from `from_formula`.

    The method is predict-then-debias (Chen and Chen, 2000; Kluger, Lu, Zrnic, Wang and Bates,
    2025). With theta the fit to the labeled rows, and gamma the fit to the predictions::

        estimate = theta + omega (gamma_all - gamma_labeled)

    With `collapse`, or with `absorb` and a predicted regressor, it is the method of moments for
    errors in variables, with the errors' covariances taken from the labeled rows.

    The target is what least squares would give if every row of the population had a label. No
    linearity is assumed, and the machine's predictions need not be right or unbiased.

    Parameters
    ----------
    endog, exog : array_like
        The response and the regressors. As in statsmodels, no constant is added. A row with NaN in
        a gold-standard column is unlabeled.
    exog_unlabeled : array_like, optional
        The regressors on further rows. A gold-standard one's values there are ignored.
    predicted : mapping, optional
        A machine's predictions of each gold-standard column, by its name: a Series' or a frame's
        own, or else "y", "x1", "x2" and so on.
    auxiliary, absorb, collapse : array_like, optional
        One column or several, as in `from_formula`.
    **options
        As in `SSMean`. Like those, the four above take a value for each row: an array with the
        rows of `exog` first, or a tuple of two arrays.

    Examples
    --------
    >>> from ssinference import SSOLS, datasets
    >>> posts = datasets.judged_posts(seed=0)
    >>> posts["spam"] = posts.spam.sample(500, random_state=0)  # keep 500 labels
    >>> res = SSOLS.from_formula("filter_a ~ spam", posts, predicted={"spam": "judge"}).fit()
    >>> res.params.round(2)
    Intercept    0.05
    spam         0.91
    dtype: float64
    """

    _title = "Semi-supervised Least Squares"
    _baseline = "OLS"

    def __init__(
        self,
        endog: Any,
        exog: Any,
        exog_unlabeled: Any = None,
        *,
        predicted: Mapping[str, Any] | None = None,
        auxiliary: Any = None,
        absorb: Any = None,
        collapse: Any = None,
        **options: Any,
    ) -> None:
        arguments = Arguments(auxiliary, predicted, absorb, collapse=collapse)
        self._build_regression(*self._inputs((endog, exog, exog_unlabeled), arguments, options))

    @classmethod
    def from_formula(
        cls,
        formula: str,
        labeled: Any = None,
        unlabeled: Any = None,
        *,
        predicted: Mapping[str, str] | None = None,
        auxiliary: str | None = None,
        absorb: str | Sequence[str] | None = None,
        collapse: str | Sequence[str] | None = None,
        eval_env: Any = 0,
        **options: Any,
    ) -> SSOLS:
        """Build the model from a formula and tables.

        Unlabeled rows need `predicted`, `auxiliary` or both.

        Parameters
        ----------
        formula : str
            The regression whose coefficients are wanted, written with the true columns.
        labeled, unlabeled : table
            As in `SSMean.from_formula`. A row is labeled when it has every gold-standard column.
        predicted : mapping, optional
            For each gold-standard column, of the response or the regressors, the column of a
            machine's prediction of it, as in ``{"x": "x_llm"}``. Every row needs the predictions,
            and without `auxiliary` also the formula's other columns.
        auxiliary : str, optional
            Terms that help to predict a gold-standard response, such as ``"pred + bs(z, 4)"``. They
            sharpen the estimate and do not enter the target.
        absorb : str or list of str, optional
            Columns whose levels each get a fixed effect that is not reported. Errors are then
            clustered on the first by default. A level needs no labeled row.
        collapse : str or list of str, optional
            Columns that together name a unit, such as a firm and a year. The response and every
            column of the design are averaged within units, as if all rows were labeled, and the
            regression is fitted to those means. Weights and clusters must be constant in a unit.
        eval_env, **options
            As in `SSMean.from_formula`, except `population_means`, `offset` and `learner`.
            `series` applies to the auxiliary terms, and ``missing="indicator"`` to those and to
            the predictions.

        Returns
        -------
        SSOLS

        References
        ----------
        Kluger, Lu, Zrnic, Wang and Bates (2025), "Prediction-powered inference with imputed
        covariates and nonuniform sampling".

        Examples
        --------
        >>> from ssinference import SSOLS, datasets
        >>> forest = datasets.scanned_forest(seed=0)
        >>> forest["volume"] = forest.volume.sample(400, random_state=0)  # keep 400 labels
        >>> res = SSOLS.from_formula("volume ~ region", forest, auxiliary="height").fit()
        >>> res.params.round(1)
        Intercept          356.9
        region[T.plain]     15.2
        dtype: float64
        """
        arguments = Arguments(auxiliary, predicted, absorb, collapse=collapse)
        scope = caller_scope(eval_env)
        inputs = cls._parse(formula, (labeled, unlabeled), arguments, options, scope)
        return cls._blank()._build_regression(*inputs)

    @property
    def _checks(self) -> Checks:  # type: ignore[override]
        return PANEL_CHECKS if self._regression.is_panel else OLS_CHECKS

    @property
    def exog_names(self) -> list[str]:
        """The names of the estimates, as statsmodels' tables expect them."""
        if not self._regression.is_panel:
            return super().exog_names
        if not self._all_passes:  # only all the units show which columns get a coefficient
            tables, columns = with_design_columns(self._tables, self._default_groups, None)
            self._read_once(tables, self._with_units(columns), self._estimate)
        batches, _ = next(iter(self._all_passes.values()))
        return [
            name + suffix(each.labeled.key) for each in batches for name in each.estimator.names
        ]

    def _estimator(self, group: Batch) -> Coefficients:
        if self._regression.is_panel:
            return PanelCoefficients(group, self._regression, self._columns)
        return super()._estimator(group)

    def _with_units(self, columns: DesignColumns) -> DesignColumns:
        """Make each unit a cluster of rows, unless there are larger ones."""
        collapse = self._regression.collapse
        if columns.clusters or not collapse:
            return columns
        return replace(columns, clusters=collapse[:1], units=collapse)

    def _fit(self, tables: Tables, columns: DesignColumns, arguments: FitOptions) -> Fit:
        return super()._fit(tables, self._with_units(columns), arguments)

    def _estimate(self, passes: Passes) -> tuple[list[BatchFit], DroppedRows]:
        if not self._regression.is_panel:
            return super()._estimate(passes)
        batches, dropped_rows = Model._estimate(self, passes)  # the first pass is all that it needs
        self._passes_made.append((batches, passes))
        return batches, dropped_rows

    def _report(self, fit: Fit) -> Report:
        report = super()._report(fit)
        if not self._regression.is_panel:
            return report
        details = list(report.details)
        if self._regression.collapse:
            units = sum(len(each.units.sizes) for each in panels(fit))
            pairs = sum(each.labeled_pairs for each in panels(fit))
            details.append(
                f"{COLLAPSED}{', '.join(self._regression.collapse)} "
                f"({counted(report.nobs + fit.other_rows, 'row')} averaged in "
                f"{counted(units, 'unit')}, with {counted(pairs, 'labeled pair')} within them)"
            )
        return replace(report, details=details, no_baseline="" if fit.labels_only else _NO_BASELINE)
