"""Influence terms in the form in which a sampling design adds them up."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy import sparse

from ssinference.core import Array
from ssinference.core.matrices import Matrix, block_diagonal


@dataclass(frozen=True)
class InfluenceTerms:
    """The terms u of K estimates, whose sum over all rows is their error, to first order.

    Unlabeled rows are not held in memory, so only sums of their terms are here.

    Attributes
    ----------
    labeled : (n, K)
        The term of each labeled row.
    products : (K, K)
        The sum of u u' that is not made from `labeled` or from clusters. It comes from unlabeled
        rows that were drawn one by one, each already times its factor in the design.
    cells, cell_sums : (c,), (c, K)
        Codes of the design's cells, and the sum of u over the unlabeled rows of each. A code may
        come more than once.
    """

    labeled: Matrix
    products: Matrix
    cells: Array
    cell_sums: Matrix

    @classmethod
    def of_labels(cls, labeled: Matrix) -> InfluenceTerms:
        """Return terms that are zero on every unlabeled row."""
        count = labeled.shape[1]
        zeros = np.zeros if isinstance(labeled, np.ndarray) else sparse.csr_array
        return cls(labeled, zeros((count, count)), np.empty(0, int), zeros((0, count)))

    @classmethod
    def joined(cls, groups: Sequence[InfluenceTerms]) -> InfluenceTerms:
        """Put several groups' terms together. Each group has rows and estimates of its own."""
        if len(groups) == 1:
            return groups[0]
        return cls(
            block_diagonal([terms.labeled for terms in groups]),
            block_diagonal([terms.products for terms in groups]),
            np.concatenate([terms.cells for terms in groups]),
            block_diagonal([terms.cell_sums for terms in groups]),
        )
