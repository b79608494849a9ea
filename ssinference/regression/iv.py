"""The population's two-stage least squares coefficients."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import Any

from ssinference.engine.options import Options
from ssinference.engine.specification import Specification
from ssinference.formula.parser import Parser, Terms, caller_scope
from ssinference.regression.inputs.arguments import Arguments
from ssinference.regression.inputs.brackets import read_iv_formula
from ssinference.regression.model import RegressionModel


class SSIV(RegressionModel):
    """The population's two-stage least squares coefficients. Build it with `from_formula`.

    The target is what two-stage least squares would give if every row of the population had a
    label. The instruments must be strong on the labeled rows.
    """

    _title = "Semi-supervised Two-stage Least Squares"
    _baseline = "2SLS"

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
    ) -> SSIV:
        """Build the model from a formula and tables.

        Parameters
        ----------
        formula : str
            As in linearmodels, ``"y ~ w + [d ~ z]"``: `d` is endogenous, and its instruments are
            `z` and the exogenous `w`. Each may be several terms. Unlike there, the model has an
            intercept unless the formula removes it.
        labeled, unlabeled, predicted, auxiliary, absorb, eval_env, **options
            As in `SSOLS.from_formula`. An instrument may be costly too.

        Returns
        -------
        SSIV
        """
        arguments = Arguments(auxiliary, predicted, absorb)
        scope = caller_scope(eval_env)
        inputs = cls._parse(formula, (labeled, unlabeled), arguments, options, scope)
        return cls._blank()._build_regression(*inputs)

    @classmethod
    def _read_formula(
        cls, formula: str, parser: Parser, options: Options, reserved: list[str]
    ) -> tuple[Specification, Terms]:
        return read_iv_formula(formula, parser, options, reserved)
