"""The population's least squares coefficients."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import Any

from ssinference.design.formula import caller_scope
from ssinference.fitting.regression import Arguments
from ssinference.models.regression import RegressionModel


class SSOLS(RegressionModel):
    """The population's least squares coefficients. Build it with `from_formula`.

    The target is what least squares would give if every row of the population had a label. No
    linearity is assumed, and the machine's guesses need not be right or unbiased.
    """

    _title = "Semi-supervised Least Squares"
    _baseline = "OLS"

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
            As in `SSMean.from_formula`. A row is labeled when it has every costly column.
        predicted : mapping, optional
            For each costly column, of the response or the regressors, the column of a machine's
            guess at it, as in ``{"x": "x_llm"}``. Every row needs the guesses, and without
            `auxiliary` also the formula's other columns.
        auxiliary : str, optional
            Terms that help to predict a costly response, such as ``"pred + bs(z, 4)"``. They
            sharpen the estimate and do not enter the target.
        absorb : str or list of str, optional
            Columns whose levels each get a fixed effect that is not reported. Errors are then
            clustered on the first by default. The regressors must not be costly.
        eval_env, **options
            As in `SSMean.from_formula`, but for `population_means`, `offset` and `learner`.
            `series` applies to the auxiliary terms, and ``missing="indicator"`` to those and to
            the guesses.

        Returns
        -------
        SSOLS

        References
        ----------
        Kluger, Lu, Zrnic, Wang and Bates (2025), "Prediction-powered inference with imputed
        covariates and nonuniform sampling".
        """
        arguments, scope = Arguments(auxiliary, predicted, absorb), caller_scope(eval_env)
        return cls(*cls._parse(formula, (labeled, unlabeled), arguments, options, scope))
