"""R's `poly`: polynomials that are orthonormal on the labeled rows.

They follow a recurrence of three terms, from p[-1] = 0 and p[0] = 1 / sqrt(n):

    b[k] p[k + 1] = (x - a[k]) p[k] - b[k - 1] p[k - 1]

The centre a[k] is the labeled sum of x p[k]^2, and b[k] is the labeled norm of the right side.
"""

from __future__ import annotations

import itertools
import math
from dataclasses import dataclass
from typing import Any

import numpy as np
import patsy
from numpy.typing import NDArray

from ssinference.errors import DataError, counted, whole_number
from ssinference.formula.limits import require_small_basis
from ssinference.formula.splines import numeric_column


class Polynomial:
    """`poly(x, degree)`, `poly(x, z, degree=2)` or `poly(x, degree, raw=True)`, as in R."""

    def memorize_chunk(
        self, *columns: Any, degree: Any = None, raw: bool = False, **unknown: Any
    ) -> None:
        """Learn from the labeled rows, which always come as one chunk."""
        if unknown or not columns or not isinstance(raw, bool | int | np.bool_):
            raise DataError("write it as poly(x, 2), poly(x, z, degree=2) or poly(x, 2, raw=True)")
        if degree is None and len(columns) > 1 and np.ndim(columns[-1]) == 0:  # poly(x, 2)
            degree = columns[-1]
            columns = columns[:-1]
        if degree is None:
            degree = 1
        self.degree = whole_number("the degree", degree, 1)
        variables = [numeric_column(column, "poly") for column in columns]
        width = math.comb(self.degree + len(variables), self.degree) - 1
        require_small_basis(width, len(variables[0]))
        self.recurrences = [None if raw else _learn_recurrence(x, self.degree) for x in variables]
        self.powers = _powers(len(variables), self.degree)

    def memorize_finish(self) -> None:
        """Do nothing: patsy's protocol calls this, and one chunk has taught everything."""

    def transform(self, *columns: Any, **settings: Any) -> NDArray[Any]:
        """Evaluate the polynomials, (n, p); the settings were taken in by `memorize_chunk`."""
        bases = []  # for each variable, its polynomials by degree, with 1 for degree 0
        # The columns may end with the degree, which has no recurrence.
        for column, recurrence in zip(columns, self.recurrences, strict=False):
            x = numeric_column(column, "poly")
            if recurrence is None:
                polynomials = list(itertools.accumulate([x] * self.degree, np.multiply))
            else:
                polynomials = recurrence.polynomials(x)
            bases.append([1.0, *polynomials])
        products = []
        for powers in self.powers:
            factors = [basis[power] for basis, power in zip(bases, powers, strict=True)]
            products.append(math.prod(factors))
        return np.array(products).T


@dataclass(frozen=True)
class _Recurrence:
    """One variable's orthonormal polynomials."""

    constant: float  # p[0]
    centres: list[float]  # a
    norms: list[float]  # b

    def polynomials(self, x: NDArray[Any]) -> list[Any]:
        """Return p[1](x), p[2](x) and so on, each (n,)."""
        p: list[Any] = [0.0, self.constant]
        last_norm = 0.0
        for centre, norm in zip(self.centres, self.norms, strict=True):
            p.append(((x - centre) * p[-1] - last_norm * p[-2]) / norm)
            last_norm = norm
        return p[2:]


def _learn_recurrence(x: NDArray[Any], degree: int) -> _Recurrence:
    if not np.isfinite(x).all():
        raise DataError("its argument is not finite on every labeled row")
    distinct = len(np.unique(x))
    if distinct <= degree:
        raise DataError(
            f"its argument has {counted(distinct, 'distinct value')} on the labeled rows, and "
            "the degree must be less than that"
        )
    constant = len(x) ** -0.5
    centres = []
    norms = []
    previous = np.zeros(len(x))
    current = np.full(len(x), constant)
    norm = 0.0
    for _ in range(degree):
        centre = float(x @ current**2)
        following = (x - centre) * current - norm * previous
        norm = float(np.linalg.norm(following))
        previous = current
        current = following / norm
        centres.append(centre)
        norms.append(norm)
    return _Recurrence(constant, centres, norms)


def _powers(variable_count: int, degree: int) -> list[tuple[int, ...]]:
    """Return each column's powers of the variables, whose total runs from 1 to the degree."""
    variables = range(variable_count)
    columns = []
    for total in range(1, degree + 1):
        for factors in itertools.combinations_with_replacement(variables, total):
            columns.append(tuple(factors.count(variable) for variable in variables))
    # As in R, the first variable's power varies fastest.
    return sorted(columns, key=lambda powers: powers[::-1])


poly = patsy.stateful_transform(Polynomial)
