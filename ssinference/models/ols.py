"""The population's least squares coefficients."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import Any

from ssinference.estimators.regression.arguments import Arguments
from ssinference.formula.parser import caller_scope
from ssinference.models.regression import RegressionModel


class SSOLS(RegressionModel):
    """The population's least squares coefficients. Most users start from `from_formula`.

    The target is what least squares would give if every row of the population had a label. No
    linearity is assumed, and the machine's guesses need not be right or unbiased.

    Parameters
    ----------
    endog, exog : array_like
        The response and the regressors. As in statsmodels, no constant is added. A row with NaN in
        a costly column is unlabeled.
    exog_unlabeled : array_like, optional
        The regressors on further rows. A costly one's values there are ignored.
    predicted : mapping, optional
        A machine's guesses at each costly column, by its name: a Series' or a frame's own, or
        else "y", "x1", "x2" and so on.
    auxiliary, absorb : array_like, optional
        One column or several, as in `from_formula`.
    **options
        As in `SSMean`. Like those, the three above take a value for each row: an array with the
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
        **options: Any,
    ) -> None:
        arguments = Arguments(auxiliary, predicted, absorb)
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
            As in `SSMean.from_formula`, except `population_means`, `offset` and `learner`.
            `series` applies to the auxiliary terms, and ``missing="indicator"`` to those and to
            the guesses.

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
        arguments = Arguments(auxiliary, predicted, absorb)
        scope = caller_scope(eval_env)
        inputs = cls._parse(formula, (labeled, unlabeled), arguments, options, scope)
        return cls._blank()._build_regression(*inputs)
