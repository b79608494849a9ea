"""The population's two-stage least squares coefficients."""

from __future__ import annotations

import re
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace
from typing import Any

from ssinference.data.options import Options
from ssinference.data.specification import Specification
from ssinference.errors import DataError, listing, warn
from ssinference.estimators.regression.arguments import Arguments
from ssinference.estimators.regression.columns import term_name
from ssinference.formula.parser import Parser, caller_scope
from ssinference.formula.terms import Terms, columns_of
from ssinference.models.regression import RegressionModel

_TOKEN = re.compile(r""""[^"]*"|'[^']*'|[][()~]""")  # quoted text, a bracket or a tilde
_FORM = "y ~ w + [d ~ z], where the instruments z stand behind the endogenous regressors d"


class SSIV(RegressionModel):
    """The population's two-stage least squares coefficients. Build it with `from_formula`.

    The method is predict-then-debias, as in `SSOLS`, with two-stage least squares in each fit.

    The target is what two-stage least squares would give if every row of the population had a
    label. If only the response is missing, the first stage is fitted to all rows. Otherwise the
    instruments must be strong on the labeled rows.

    Examples
    --------
    Two scans measure the height with independent errors, so one is an instrument for the other.

    >>> import numpy as np
    >>> from ssinference import SSIV, datasets
    >>> forest = datasets.scanned_forest(seed=0)
    >>> forest["volume"] = forest.volume.sample(400, random_state=0)  # keep 400 labels
    >>> rng = np.random.default_rng(0)
    >>> forest["scan"], forest["rescan"] = rng.normal(forest.height, 3, (2, len(forest)))
    >>> model = SSIV.from_formula("volume ~ [scan ~ rescan]", forest, auxiliary="district")
    >>> model.fit().params.round(1)
    Intercept    36.1
    scan         15.0
    dtype: float64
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
            As in `SSOLS.from_formula`. An instrument may be a gold-standard variable too.

        Returns
        -------
        SSIV

        Examples
        --------
        Two scans measure the height with independent errors, so one is an instrument for the other.

        >>> import numpy as np
        >>> from ssinference import SSIV, datasets
        >>> forest = datasets.scanned_forest(seed=0)
        >>> forest["volume"] = forest.volume.sample(400, random_state=0)  # keep 400 labels
        >>> rng = np.random.default_rng(0)
        >>> forest["scan"], forest["rescan"] = rng.normal(forest.height, 3, (2, len(forest)))
        >>> model = SSIV.from_formula("volume ~ [scan ~ rescan]", forest, auxiliary="district")
        >>> model.fit().first_stage_f.round()
        scan    16569.0
        dtype: float64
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


# The formula of two-stage least squares, whose instruments stand in brackets.


def read_iv_formula(
    formula: str, parser: Parser, options: Options, reserved: list[str]
) -> tuple[Specification, Terms]:
    """Return the formula with all its regressors, and the terms of the first stage."""
    outer, left, right = _split(formula)
    endogenous = parser.terms(left)
    instruments = parser.terms(right)
    if not (endogenous.terms and instruments.terms):
        raise DataError(f"The brackets in {formula!r} need terms on both sides, as in {_FORM}.")
    if not (endogenous.intercept and instruments.intercept):
        raise DataError(f"In {formula!r}, remove the intercept outside the brackets.")
    in_brackets = columns_of([*endogenous.expressions, *instruments.expressions])
    parsed = Specification.parse(outer, parser, options, [*reserved, *in_brackets])
    exogenous = parsed.covariates
    _require_one_role(exogenous, endogenous, instruments)
    _require_endogenous_inside(exogenous, endogenous, instruments)
    if set(columns_of(parsed.responses)) & set(columns_of(instruments.expressions)):
        raise DataError(f"The response is among the instruments in {formula!r}.")
    regressors = exogenous.joined(endogenous.terms)
    first_stage = exogenous.joined(instruments.terms)
    return replace(parsed, formula=formula, covariates=regressors), first_stage


def _require_one_role(exogenous: Terms, endogenous: Terms, instruments: Terms) -> None:
    for others, role in ((exogenous, "an exogenous regressor"), (instruments, "an instrument")):
        if both := _shared(endogenous, others):
            raise DataError(f"{listing(both)} is both endogenous and {role}. Write it once.")
    if both := _shared(instruments, exogenous):
        raise DataError(
            f"{listing(both)} is both a regressor and an instrument in the brackets. Exogenous "
            "regressors instrument themselves, so take it out of the brackets."
        )


def _require_endogenous_inside(exogenous: Terms, endogenous: Terms, instruments: Terms) -> None:
    """Refuse an exogenous term that is made of an endogenous one, and doubt such an instrument."""
    if outside := _made_of(exogenous, endogenous):
        raise DataError(
            f"{listing(outside)} is made of an endogenous regressor but stands outside the "
            "brackets, where it would count as exogenous and instrument itself. Move it inside, "
            "with an instrument of its own, as in [d + d:w ~ z + z:w]."
        )
    if suspect := _made_of(instruments, endogenous):
        warn(
            f"The instrument {listing(suspect)} is made of an endogenous regressor, so it is "
            "probably endogenous too. To instrument an interaction, write [d + d:w ~ z + z:w]."
        )


def _made_of(terms: Terms, endogenous: Terms) -> list[str]:
    """Name the terms that use every column of some endogenous term."""
    parts = [set(columns_of(term)) for term in endogenous.terms]
    return [
        term_name(term)
        for term in terms.terms
        if any(part and part <= set(columns_of(term)) for part in parts)
    ]


def _shared(first: Terms, second: Terms) -> list[str]:
    others = set(map(frozenset, second.terms))
    return [term_name(term) for term in first.terms if frozenset(term) in others]


def _split(formula: Any) -> tuple[str, str, str]:
    """Return the formula without its brackets, and the two sides of the tilde inside them."""
    if not isinstance(formula, str):
        raise DataError(f"A formula is a string such as {_FORM}, not {type(formula).__name__}.")
    brackets = list(_brackets(formula))
    if len(brackets) != 1:
        raise DataError(f"The formula {formula!r} needs one pair of brackets, as in {_FORM}.")
    start, tilde, end = brackets[0]
    before = formula[:start].rstrip()
    after = formula[end + 1 :].strip()
    if not before.endswith(("~", "+")) or after[:1] not in ("", "+", "-"):
        raise DataError(
            f"The brackets in {formula!r} must be a term of their own on the right. Write an "
            "interaction inside them, as in [d + d:w ~ z + z:w]."
        )
    outer = f"{before} 1 {after}" if before.endswith("~") else f"{before[:-1]} {after}"
    return outer, formula[start + 1 : tilde], formula[tilde + 1 : end]


def _brackets(formula: str) -> Iterator[tuple[int, int, int]]:
    """Yield the places of "[", "~" and "]" in each outermost pair of brackets with a tilde."""
    depth = 0
    start = 0
    tilde = None
    for token in _TOKEN.finditer(formula):
        if token[0] in ("[", "("):
            depth += 1
            if depth == 1:
                start = token.start()
                tilde = None
        elif token[0] in ("]", ")"):
            depth -= 1
            if token[0] == "]" and depth == 0 and tilde is not None:
                yield start, tilde, token.start()
        elif token[0] == "~" and depth == 1 and formula[start] == "[":
            tilde = token.start()
