"""The influence on regression coefficients, whose unlabeled rows and clusters have leverage too."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace

import numpy as np

from ssinference.core import Array
from ssinference.core.cov_types import CovType
from ssinference.core.hat import Hat
from ssinference.core.influence import Influence, LinearInfluence
from ssinference.core.sampling_design import InfluenceTerms, SamplingDesign


@dataclass(frozen=True)
class ClusterChanges:
    """The whole terms U of G clusters, which take the place of the sums of their rows' terms.

    Attributes
    ----------
    clusters, slots : (C,)
        The cluster of each of the design's cells, and its row in `values`, or G if it has none.
    values : (G, k)
    """

    cov_type: CovType
    clusters: Array
    slots: Array
    values: Array

    def put_into(self, terms: InfluenceTerms, labeled_cells: Array) -> InfluenceTerms:
        """Return the terms with these clusters' replaced, given each labeled row's cell."""
        count = len(self.values)
        stays = self.slots == count
        first_cells = np.unique(self.slots, return_index=True)[1][:count]
        return replace(
            terms,
            labeled=terms.labeled * stays[labeled_cells, None],
            cells=np.concatenate([terms.cells[stays[terms.cells]], first_cells]),
            cell_sums=np.vstack([terms.cell_sums[stays[terms.cells]], self.values]),
        )


@dataclass(frozen=True)
class CoefficientInfluence(LinearInfluence):
    """An influence that rests on a fit to all rows, or on more than a hat matrix can correct.

    Attributes
    ----------
    hat
        That of the fit whose terms the unlabeled rows have.
    by_cov_type
        The loadings of those terms, as each type corrects them for a row's leverage.
    changes
        The clusters' terms, for each way of clustering and each type that corrects for theirs.
    """

    hat: Hat
    by_cov_type: Mapping[str, Array] = field(default_factory=dict)
    changes: Sequence[ClusterChanges] = ()

    def __call__(self, design: SamplingDesign, cov_type: CovType) -> Influence:
        factor = np.sqrt(cov_type.residual_factor(self.hat.size, self.hat.rank))
        loadings = self.by_cov_type.get(cov_type.name, self.loadings) * factor
        linear = LinearInfluence(self.sample, self.residual_terms, self.labeled, loadings)
        total, labeling = linear(design, cov_type)
        for changes in self.changes:
            assert design.cells is not None and design.cell_codes is not None
            same_way = design.ways and np.array_equal(changes.clusters, design.cells.clusterings[0])
            if same_way and changes.cov_type == cov_type:
                scaled = replace(changes, values=changes.values * factor)
                return Influence(scaled.put_into(total, design.cell_codes), labeling)
        return Influence(total, labeling)
