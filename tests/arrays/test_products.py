"""The slab-wise products equal numpy's, whatever the shape and the layout."""

import numpy as np
import pytest
from samples import close

from ssinference.arrays.matrices import cross_products, mix, row_sums

LAYOUTS = {
    "rows": np.ascontiguousarray,
    "columns": np.asfortranarray,
    "strided": lambda a: np.asfortranarray(np.vstack([a, a]))[: len(a)],
}


@pytest.mark.parametrize("layout", LAYOUTS.values(), ids=LAYOUTS)
@pytest.mark.parametrize("shape", [(0, 3000), (1, 2048), (5, 3001), (12, 2500), (3, 7), (300, 900)])
def test_products(shape, layout):
    rng = np.random.default_rng(0)
    wide, other = (layout(rng.uniform(size=shape)) for _ in range(2))
    matrix, out = rng.uniform(size=(4, shape[0])), np.empty((4, shape[1] + 5))[:, :-5]
    close(cross_products(wide, wide), wide @ wide.T)
    close(cross_products(wide, other), wide @ other.T)
    close(row_sums(wide), wide.sum(axis=1))
    close(mix(matrix, wide), matrix @ wide)
    mix(matrix, wide, out)
    close(out, matrix @ wide)
