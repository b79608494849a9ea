"""Arithmetic on arrays that every estimator shares: matrices, groups of rows, and moments.

Nothing here knows a table, a formula or a model. As in docs/method.md, there are n labeled rows and
N rows in all, u is a row's influence value, and a is a labeled response's g-weight.
"""

from typing import Any

from numpy.typing import NDArray

Array = NDArray[Any]
