"""R's `poly`: polynomials that are orthonormal on the labeled rows."""

from __future__ import annotations

import itertools
import math
from typing import Any

import numpy as np
import patsy
from numpy.typing import NDArray

from ssinference.errors import DataError, counted, whole_number
from ssinference.formula.splines import numeric_column


class Polynomial:
    """`poly(x, degree)`, `poly(x, z, degree=2)` or `poly(x, degree, raw=True)`, as in R.

    The orthonormal polynomials follow the recurrence
    b[k] p[k + 1] = (x - a[k]) p[k] - b[k - 1] p[k - 1], whose a and b the labeled rows give.
    """

    def memorize_chunk(
        self, *columns: Any, degree: Any = None, raw: bool = False, **others: Any
    ) -> None:
        """Learn from the labeled rows, which always come as one chunk."""
        if others or not columns or not isinstance(raw, bool | int | np.bool_):
            raise DataError("write it as poly(x, 2), poly(x, z, degree=2) or poly(x, 2, raw=True)")
        if degree is None and len(columns) > 1 and np.ndim(columns[-1]) == 0:
            columns, degree = columns[:-1], columns[-1]
        self.degree = whole_number("the degree", 1 if degree is None else degree, 1)
        values = [numeric_column(column, "poly") for column in columns]
        if math.comb(self.degree + len(values), self.degree) > 2_000:
            raise DataError("it would have over 2,000 columns. Lower the degree")
        self.recurrences = [None if raw else self._recurrence(x) for x in values]
        # As in R, the first column's power varies fastest.
        self.powers = sorted(
            (
                tuple(chosen.count(index) for index in range(len(values)))
                for total in range(1, self.degree + 1)
                for chosen in itertools.combinations_with_replacement(range(len(values)), total)
            ),
            key=lambda powers: powers[::-1],
        )

    def memorize_finish(self) -> None:
        """Do nothing: patsy's protocol calls this, and one chunk has taught everything."""

    def _recurrence(self, x: NDArray[Any]) -> tuple[float, list[tuple[float, float]]]:
        """Return the constant polynomial, and a and b for each degree."""
        if not np.isfinite(x).all():
            raise DataError("its argument is not finite on every labeled row")
        distinct = len(np.unique(x))
        if distinct <= self.degree:
            raise DataError(
                f"its argument has {counted(distinct, 'distinct value')} on the labeled rows, and "
                "the degree must be less than that"
            )
        constant, steps = len(x) ** -0.5, []
        before, current, norm = np.zeros(len(x)), np.full(len(x), constant), 0.0
        for _ in range(self.degree):
            centre = float(x @ current**2)
            following = (x - centre) * current - norm * before
            norm = float(np.linalg.norm(following))
            before, current = current, following / norm
            steps.append((centre, norm))
        return constant, steps

    def _basis(self, x: NDArray[Any], recurrence: Any) -> list[Any]:
        """Return one column's polynomials by degree, with 1 for degree 0."""
        if recurrence is None:
            return [1.0, *itertools.accumulate([x] * self.degree, np.multiply)]
        constant, steps = recurrence
        basis, last_norm = [0.0, constant], 0.0
        for centre, norm in steps:
            basis.append(((x - centre) * basis[-1] - last_norm * basis[-2]) / norm)
            last_norm = norm
        return [1.0, *basis[2:]]

    def transform(self, *columns: Any, **settings: Any) -> NDArray[Any]:
        """Evaluate the polynomials; the settings were taken in by `memorize_chunk`."""
        bases = [
            self._basis(numeric_column(column, "poly"), recurrence)
            for column, recurrence in zip(columns, self.recurrences, strict=False)
        ]
        products = [math.prod(map(list.__getitem__, bases, powers)) for powers in self.powers]
        return np.array(products).T


poly = patsy.stateful_transform(Polynomial)
