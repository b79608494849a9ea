"""The population's two-stage least squares coefficients."""

from __future__ import annotations

import re
from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

from ssinference.engine.options import Options
from ssinference.engine.specification import Specification
from ssinference.errors import DataError, listing
from ssinference.formula.parser import Parser, Terms, caller_scope, columns_of
from ssinference.regression.arguments import Arguments
from ssinference.regression.model import RegressionModel

_TOKEN = re.compile(r""""[^"]*"|'[^']*'|[][()~]""")
_FORM = "y ~ w + [d ~ z], where the instruments z stand behind the endogenous regressors d"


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
        arguments, scope = Arguments(auxiliary, predicted, absorb), caller_scope(eval_env)
        return cls._blank()._build_regression(
            *cls._parse(formula, (labeled, unlabeled), arguments, options, scope)
        )

    @classmethod
    def _read_formula(
        cls, formula: str, parser: Parser, options: Options, reserved: list[str]
    ) -> tuple[Specification, Terms]:
        outer, *inner = _split(formula)
        endogenous, instruments = (parser.terms(text) for text in inner)
        if not (endogenous.terms and instruments.terms):
            raise DataError(f"The brackets in {formula!r} need terms on both sides, as in {_FORM}.")
        if not (endogenous.intercept and instruments.intercept):
            raise DataError(f"In {formula!r}, remove the intercept outside the brackets.")
        taken = [*reserved, *columns_of([*endogenous.expressions, *instruments.expressions])]
        parsed = Specification.parse(outer, parser, options, taken)
        exogenous = parsed.covariates
        for others, role in ((exogenous, "an exogenous regressor"), (instruments, "an instrument")):
            both = _shared(endogenous, others)
            if both:
                raise DataError(f"{listing(both)} is both endogenous and {role}. Write it once.")
        if both := _shared(instruments, exogenous):
            raise DataError(
                f"{listing(both)} is both a regressor and an instrument in the brackets. Exogenous "
                "regressors instrument themselves, so take it out of the brackets."
            )
        if set(columns_of(parsed.responses)) & set(columns_of(instruments.expressions)):
            raise DataError(f"The response is among the instruments in {formula!r}.")
        regressors = exogenous.joined(endogenous.terms)
        first_stage = exogenous.joined(instruments.terms)
        return replace(parsed, formula=formula, covariates=regressors), first_stage


def _shared(first: Terms, second: Terms) -> list[str]:
    theirs = set(map(frozenset, second.terms))
    return [":".join(e.code for e in term) for term in first.terms if frozenset(term) in theirs]


def _split(formula: Any) -> tuple[str, str, str]:
    """Return the formula without its brackets, and the two sides of the tilde inside them."""
    if not isinstance(formula, str):
        raise DataError(f"A formula is a string such as {_FORM}, not {type(formula).__name__}.")
    depth, start, tilde, found = 0, 0, None, []
    for token in _TOKEN.finditer(formula):
        depth += (token[0] in "[(") - (token[0] in "])")
        if token[0] in "[(" and depth == 1:
            start, tilde = token.start(), None
        elif token[0] == "~" and depth == 1 and formula[start] == "[":
            tilde = token.start()
        elif token[0] == "]" and depth == 0 and tilde is not None:
            found.append((start, tilde, token.start()))
    if len(found) != 1:
        raise DataError(f"The formula {formula!r} needs one pair of brackets, as in {_FORM}.")
    ((start, tilde, end),) = found
    before, after = formula[:start].rstrip(), formula[end + 1 :].strip()
    if not before.endswith(("~", "+")) or after[:1] not in ("", "+", "-"):
        raise DataError(
            f"The brackets in {formula!r} must be a term of their own on the right. Write an "
            "interaction inside them, as in [d + d:w ~ z + z:w]."
        )
    outer = f"{before} 1 {after}" if before.endswith("~") else f"{before[:-1]} {after}"
    return outer, formula[start + 1 : tilde], formula[tilde + 1 : end]
