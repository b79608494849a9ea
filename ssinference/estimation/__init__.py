"""Arrays in, arrays out: sums, the adjustment, covariances and the bootstrap."""

from typing import Any

from numpy.typing import NDArray

Array = NDArray[Any]
