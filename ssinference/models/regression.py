"""Population regression coefficients, by least squares or a generalised linear model."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import replace
from functools import cached_property
from typing import Any

from ssinference.base import Model
from ssinference.design.formula import Terms, caller_scope, columns_of
from ssinference.design.matrix import Design
from ssinference.errors import DataError, listing
from ssinference.estimation import Array
from ssinference.fitting.coefficients import Coefficients
from ssinference.fitting.estimand import LabeledGroup
from ssinference.fitting.options import refuse_options
from ssinference.fitting.specification import Scope, Specification
from ssinference.fitting.tables import Tables

_FAMILIES = {
    "binomial": "Binomial",
    "logistic": "Binomial",
    "poisson": "Poisson",
    "gaussian": "Gaussian",
    "gamma": "Gamma",
}


class _Regression(Model):
    """A model whose estimand is the coefficients of `terms`."""

    def __init__(
        self,
        specification: Specification,
        tables: Tables,
        terms: Terms | None = None,
        auxiliary: str = "",
        family: Any = None,
    ) -> None:
        self._terms, self._auxiliary, self._family = terms or Terms(()), auxiliary, family
        super().__init__(specification, tables)

    @classmethod
    def _parse(
        cls,
        formula: str,
        data: tuple[Any, Any],
        auxiliary: str,
        options: Mapping[str, Any],
        scope: Scope,
    ) -> tuple[Specification, Tables, Terms, str]:
        name = cls.__name__
        reason = f"with {name}, which needs the population's rows: pass population="
        refuse_options(options, reason, "population_means")
        reason = f"with {name}. Put its values or predictions in auxiliary="
        refuse_options(options, reason, "offset", "learner")
        if not isinstance(auxiliary, str):
            raise DataError(
                f'auxiliary must be terms in a string, as "pred + z", not {auxiliary!r}.'
            )
        tables = Tables.open(*data, options).rereadable()
        parser = tables.parser(scope)
        # A dot in either string stands for the columns that the other does not name.
        named = [] if "." in auxiliary.split() else columns_of(parser.terms(auxiliary).expressions)
        parsed = Specification.parse(formula, parser, tables.options, named)
        extra = Terms(parser.terms(auxiliary).terms)
        if set(columns_of(extra.expressions)) & set(columns_of(parsed.responses)):
            raise DataError("The response is in auxiliary=, but unlabeled rows do not have it.")
        parsed.require_one_response(name)
        terms = parsed.covariates
        specification = replace(parsed, covariates=extra, regressors=tuple(terms.expressions))
        return specification, tables, terms, auxiliary

    @cached_property
    def _design(self) -> Design:
        """The model's columns, learned from every group so that coefficients compare."""
        labeled = self._labeled
        if self._family is not None:
            _check_range(self._family, labeled.responses, self.endog_names)
        return Design(self._terms, labeled.types, labeled.rows)

    def _estimand(self, group: LabeledGroup) -> Coefficients:
        return Coefficients(group, self._design, self._family)

    def _details(self) -> list[str]:
        details = [f"Auxiliary: {self._auxiliary}"]
        if self._family is not None:
            details.append(
                f"Family: {type(self._family).__name__}, {type(self._family.link).__name__} link"
            )
        return details


class SSOLS(_Regression):
    """The population's least squares coefficients. Build it with `from_formula`.

    The target is what least squares would give if every row of the population had a label. No
    linearity is assumed. Auxiliary columns sharpen the estimate and do not enter the target.
    """

    _title = "Semi-supervised Least Squares"
    _baseline = "OLS"

    @classmethod
    def from_formula(  # type: ignore[override]
        cls,
        formula: str,
        labeled: Any,
        unlabeled: Any = None,
        *,
        auxiliary: str,
        eval_env: Any = 0,
        **options: Any,
    ) -> SSOLS:
        """Build the model from a formula and tables.

        Parameters
        ----------
        formula : str
            The regression whose coefficients are wanted.
        labeled, unlabeled : table
            As in `SSMean.from_formula`.
        auxiliary : str
            Terms that help to predict the response, such as ``"pred + bs(z, 4)"``.
        eval_env, **options
            As in `SSMean.from_formula`, but for `population_means`, `offset` and `learner`.
            `series` and ``missing="indicator"`` apply to the auxiliary terms.

        Returns
        -------
        SSOLS
        """
        scope = caller_scope(eval_env)
        return cls(*cls._parse(formula, (labeled, unlabeled), auxiliary, options, scope))


class SSGLM(_Regression):
    """The population's coefficients in a generalised linear model. Build it with `from_formula`.

    The target is what the model would give if every row of the population had a label. The model
    need not be true.
    """

    _title = "Semi-supervised Generalised Linear Model"
    _baseline = "GLM"

    @classmethod
    def from_formula(  # type: ignore[override]
        cls,
        formula: str,
        labeled: Any,
        unlabeled: Any = None,
        *,
        auxiliary: str,
        family: Any,
        eval_env: Any = 0,
        **options: Any,
    ) -> SSGLM:
        """Build the model from a formula and tables.

        Parameters
        ----------
        formula, labeled, unlabeled, auxiliary
            As in `SSOLS.from_formula`.
        family : statsmodels family or str
            Such as ``sm.families.Binomial()``, or "binomial", "poisson", "gaussian" or "gamma"
            with statsmodels' default link.
        eval_env, **options
            As in `SSOLS.from_formula`.

        Returns
        -------
        SSGLM

        Raises
        ------
        DataError
            Also under separation, or if the labels-only fit does not converge.
        """
        family, scope = _read_family(family), caller_scope(eval_env)
        return cls(*cls._parse(formula, (labeled, unlabeled), auxiliary, options, scope), family)


def _read_family(family: Any) -> Any:
    from statsmodels.genmod import families

    if isinstance(family, str) and family.lower() in _FAMILIES:
        family = getattr(families, _FAMILIES[family.lower()])
    if isinstance(family, type) and issubclass(family, families.Family):
        family = family()
    if not isinstance(family, families.Family):
        raise DataError(
            f"family must be a statsmodels family or one of {listing(_FAMILIES)}, not {family!r}."
        )
    return family


def _check_range(family: Any, responses: Array, name: str) -> None:
    kind, low, high = type(family).__name__, responses.min(), responses.max()
    allowed = {
        "Binomial": (low >= 0 and high <= 1, "between 0 and 1"),
        "Gamma": (low > 0, "above 0"),
        "InverseGaussian": (low > 0, "above 0"),
        "Gaussian": (True, ""),
    }
    valid, rule = allowed.get(kind, (low >= 0, "0 or more"))
    if not valid:
        raise DataError(
            f"The {kind} family needs a response {rule}, but {name!r} runs from "
            f"{low:g} to {high:g}."
        )
