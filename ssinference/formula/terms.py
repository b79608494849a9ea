"""What a parsed formula is made of: factors, terms and two sides."""

from __future__ import annotations

from collections.abc import Iterable
from dataclasses import dataclass, field

import patsy

from ssinference.formula import learned_bases
from ssinference.formula.patsy_adapter import transform_class
from ssinference.formula.portable import Portable, unwrapped


@dataclass(frozen=True)
class Expression:
    """One factor of a formula: a piece of Python code and what it refers to."""

    code: str
    columns: tuple[str, ...]
    column: str | None = None  # set when the code is one column, bare or as the subject of C()
    categorical: bool = False  # the code is a call of C()
    typed: bool = False  # it wants text and dates as they are, not as numbers
    row_wise: bool = True  # it is known, from its syntax alone, to depend on its own row only
    foreign: bool = False  # it uses functions or arrays of the caller's
    scope: dict[str, Portable] = field(default_factory=dict, compare=False)  # its other names
    divisor: str | None = field(default=None, compare=False)  # b, if the formula has `this / b`
    is_response: bool = field(default=False, compare=False)  # it stands on the left of ~

    @classmethod
    def of_column(cls, name: str) -> Expression:
        return cls(code=name, columns=(name,), column=name)

    @property
    def learns_scale(self) -> bool:
        """Whether it takes a centre or a scale from the labeled rows."""
        values = unwrapped(self.scope).values()
        return any(value is patsy.center or value is patsy.scale for value in values)

    @property
    def is_stateful(self) -> bool:
        """Whether it calls a transform that learns from the labeled rows, as a spline does."""
        return any(transform_class(value) for value in unwrapped(self.scope).values())

    @property
    def learns_knots(self) -> bool:
        """Whether the labeled rows choose its knots, its bounds or its orthogonal polynomials."""
        if not self.scope:
            return False
        return learned_bases.has_learned_basis(self.code, unwrapped(self.scope), self.columns)


Term = tuple[Expression, ...]  # the product of these factors


@dataclass(frozen=True)
class Terms:
    """The right-hand side of a formula."""

    terms: tuple[Term, ...]
    intercept: bool = True

    @property
    def expressions(self) -> list[Expression]:
        """The factors of all the terms, each once."""
        factors = (factor for term in self.terms for factor in term)
        return list(dict.fromkeys(factors))

    def joined(self, terms: Iterable[Term]) -> Terms:
        """Add the terms that are not here yet, counting a:b and b:a as one."""
        present = {frozenset(term) for term in self.terms}
        new = tuple(term for term in terms if frozenset(term) not in present)
        return Terms(self.terms + new, self.intercept)


@dataclass(frozen=True)
class Formula:
    """A parsed formula: its text, its responses and its right-hand side."""

    text: str
    responses: tuple[Expression, ...]
    rhs: Terms


def columns_of(expressions: Iterable[Expression]) -> list[str]:
    """List the columns that some expressions use, each once."""
    names = (name for expression in expressions for name in expression.columns)
    return list(dict.fromkeys(names))
