"""The population's coefficients in a generalised linear model."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

from statsmodels.genmod import families

from ssinference.arrays import Array
from ssinference.data.labeled import Batch
from ssinference.errors import DataError, listing
from ssinference.estimators.regression.arguments import Arguments
from ssinference.estimators.regression.coefficients import Coefficients
from ssinference.fitting.equations import Family
from ssinference.formula.parser import caller_scope
from ssinference.models.regression import RegressionModel

_FAMILIES = {
    "binomial": families.Binomial,
    "logistic": families.Binomial,
    "poisson": families.Poisson,
    "gaussian": families.Gaussian,
    "gamma": families.Gamma,
}


class SSGLM(RegressionModel):
    """The population's coefficients in a generalised linear model.

    The method is predict-then-debias (Chen and Chen, 2000; Kluger, Lu, Zrnic, Wang and Bates,
    2025). The model is fitted three times. It gives theta on the labeled rows. With the predictions
    in place of the gold-standard variables, it gives gamma_labeled on those rows and gamma_all on
    every row::

        estimate = theta + omega (gamma_all - gamma_labeled)

    For each coefficient, omega is the slope of theta's influence values on gamma_labeled's, held
    in [0, 1].

    The target is what the model would give if every row of the population had a label. The model
    need not be true. Most users start from `from_formula`.

    Parameters
    ----------
    endog, exog, exog_unlabeled, predicted, auxiliary, **options
        As in `SSOLS`.
    family
        As in `from_formula`.
    offset, exposure : array_like, optional
        A value for each row, as `auxiliary` takes them.

    Examples
    --------
    >>> from ssinference import SSGLM, datasets
    >>> posts = datasets.judged_posts(seed=0)
    >>> options = {"family": "binomial", "predicted": {"spam": "judge_prob"}}
    >>> model = SSGLM.from_formula("spam ~ filter_d", posts[:500], posts[500:], **options)
    >>> model.fit().params.round(2)
    Intercept   -2.23
    filter_d     2.65
    dtype: float64
    """

    _title = "Semi-supervised Generalised Linear Model"
    _baseline = "GLM"

    def __init__(
        self,
        endog: Any,
        exog: Any,
        exog_unlabeled: Any = None,
        *,
        family: Any,
        predicted: Mapping[str, Any] | None = None,
        auxiliary: Any = None,
        offset: Any = None,
        exposure: Any = None,
        **options: Any,
    ) -> None:
        arguments = _arguments(auxiliary, predicted, family, exposure)
        arrays = endog, exog, exog_unlabeled
        self._build_regression(*self._inputs(arrays, arguments, {**options, "offset": offset}))

    @classmethod
    def from_formula(  # type: ignore[override]
        cls,
        formula: str,
        labeled: Any = None,
        unlabeled: Any = None,
        *,
        family: Any,
        predicted: Mapping[str, str] | None = None,
        auxiliary: str | None = None,
        offset: Any = None,
        exposure: Any = None,
        eval_env: Any = 0,
        **options: Any,
    ) -> SSGLM:
        """Build the model from a formula and tables.

        Parameters
        ----------
        formula, labeled, unlabeled
            As in `SSOLS.from_formula`.
        family : statsmodels family or str
            Such as ``sm.families.Binomial()``, or "binomial", "poisson", "gaussian" or "gamma"
            with statsmodels' default link.
        predicted, auxiliary
            As in `SSOLS.from_formula`. A 0/1 response's prediction may be a probability.
        offset, exposure : str or pandas.Series, optional
            A column or expression, which every row needs. As in statsmodels, the offset and the
            log of the exposure are added to the linear predictor.
        eval_env, **options
            As in `SSOLS.from_formula`.

        Returns
        -------
        SSGLM

        Raises
        ------
        DataError
            Also under separation, or if the link lets the fit leave the family's range.

        Examples
        --------
        >>> from ssinference import SSGLM, datasets
        >>> posts = datasets.judged_posts(seed=0)
        >>> options = {"family": "binomial", "auxiliary": "judge_prob + filter_a"}
        >>> model = SSGLM.from_formula("spam ~ filter_d", posts[:500], posts[500:], **options)
        >>> model.fit().params.round(2)
        Intercept   -2.19
        filter_d     2.67
        dtype: float64
        """
        arguments = _arguments(auxiliary, predicted, family, exposure)
        options = {**options, "offset": offset}
        scope = caller_scope(eval_env)
        inputs = cls._parse(formula, (labeled, unlabeled), arguments, options, scope)
        return cls._blank()._build_regression(*inputs)

    @property
    def family(self) -> Any:
        """The statsmodels family."""
        assert self._regression.family is not None
        return self._regression.family.given

    def _estimator(self, group: Batch) -> Coefficients:
        assert self._regression.family is not None
        _require_range(self._regression.family.name, group.responses, self.endog_names)
        return super()._estimator(group)


def _arguments(auxiliary: Any, predicted: Any, family: Any, exposure: Any) -> Arguments:
    family = _read_family(family)
    if exposure is not None and not isinstance(family.given.link, families.links.Log):
        raise DataError(
            f"exposure= cannot be used with the {family.link_name} link, as it needs the log link. "
            "Use offset=."
        )
    return Arguments(auxiliary, predicted, None, family, exposure)


def _read_family(family: Any) -> Family:
    if isinstance(family, str) and family.lower() in _FAMILIES:
        family = _FAMILIES[family.lower()]
    if isinstance(family, type) and issubclass(family, families.Family):
        family = family()
    if not isinstance(family, families.Family):
        raise DataError(
            f"family must be a statsmodels family or one of {listing(_FAMILIES)}, not {family!r}."
        )
    if isinstance(family, families.Binomial):  # an earlier fit may have left its trials in it
        family = families.Binomial(family.link, check_link=False)
    return Family(family)


def _require_range(kind: str, responses: Array, name: str) -> None:
    if kind == "Gaussian":
        return
    low = responses.min()
    high = responses.max()
    if kind == "Binomial":
        rule = "between 0 and 1"
        valid = low >= 0 and high <= 1
    elif kind in ("Gamma", "InverseGaussian"):
        rule = "above 0"
        valid = low > 0
    else:
        rule = "0 or more"
        valid = low >= 0
    if not valid:
        raise DataError(
            f"The {kind} family needs a response {rule}, but {name!r} runs from "
            f"{low:g} to {high:g}."
        )
