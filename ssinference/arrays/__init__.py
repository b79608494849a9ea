"""Arrays in, arrays out: the estimators, their influence terms, covariances and intervals.

The notation is that of docs/method.md. There are n labeled rows and N rows in all, u is a row's
influence on an estimate, and a is a labeled response's weight in it.
"""

from typing import Any

from numpy.typing import NDArray

Array = NDArray[Any]
