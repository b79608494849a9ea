"""Where each estimate's adjustment comes from."""

from __future__ import annotations

from dataclasses import dataclass, replace
from itertools import compress

import numpy as np
import pandas as pd
from scipy import sparse

from ssinference.arrays import Array
from ssinference.arrays.matrices import Matrix, diagonal_matrix
from ssinference.estimators.fit import Fit, WorkingFit
from ssinference.fitting.working_regression import WorkingRegression
from ssinference.inference.estimate import Adjustment
from ssinference.inference.infer import Inference
from ssinference.postestimation.working import regression_label


@dataclass(frozen=True)
class Component:
    """One adjusted mean or coefficient, with its weight in a reported estimate."""

    weight: float
    working: WorkingFit
    group: int  # among that fit's
    adjustment: Adjustment  # of that group alone
    label: str  # tells its regression from the others

    @property
    def regression(self) -> WorkingRegression:
        """The working regression behind it."""
        return self.working.regressions[self.adjustment.regression]

    @property
    def contributions(self) -> Array:
        """How far each of its columns moves the reported estimate."""
        return np.asarray(self.weight * self.adjustment.slopes * self.adjustment.gaps)


def components(fit: Fit, inference: Inference, labels_only: bool) -> list[list[Component]]:
    """List what each reported estimate is made of."""
    adjusted = _adjusted_estimates(fit, labels_only)
    weights, uses = _chain(inference, len(adjusted))
    made_of = []
    for row in range(weights.shape[0]):
        entries = slice(weights.indptr[row], weights.indptr[row + 1])
        pairs = sorted(zip(weights.indices[entries], weights.data[entries], strict=True))
        if not pairs:  # an estimate that did not move still has a regression to show
            used = np.sort(uses.indices[uses.indptr[row] : uses.indptr[row + 1]])
            pairs = [(used[len(used) // 2] if len(used) else 0, 0)]
        made_of.append([replace(adjusted[index], weight=weight) for index, weight in pairs])
    return made_of


def _adjusted_estimates(fit: Fit, labels_only: bool) -> list[Component]:
    """List the means or coefficients from which the reported estimates are derived."""
    adjusted = []
    for working in fit.working_fits:
        for place in range(len(working.adjustments[0].slopes)):
            group = place % len(working.labeled.keys)  # pooled groups are one there
            for adjustment in working.adjustments:
                regression = working.regressions[adjustment.regression]
                label = regression_label(working, group, regression, adjustment.response)
                shown = _of_group(adjustment, place, labels_only)
                adjusted.append(Component(1.0, working, group, shown, ", ".join(map(str, label))))
    return adjusted


def _of_group(adjustment: Adjustment, group: int, labels_only: bool) -> Adjustment:
    """Return one group's own columns, of which the labels-only estimate has none."""
    used = np.broadcast_to(adjustment.used, adjustment.slopes.shape)[group] & (not labels_only)
    return adjustment._replace(
        names=list(compress(adjustment.names, used)),
        terms=list(compress(adjustment.terms, used)),
        slopes=adjustment.slopes[group, used],
        labeled_means=adjustment.labeled_means[group, used],
        gaps=adjustment.gaps[group, used],
    )


def _chain(inference: Inference, count: int) -> tuple[Matrix, Matrix]:
    """Return two sparse (reported, count) matrices, by the chain rule over the transforms.

    The first has each adjusted estimate's weight in each reported one. The second is nonzero
    wherever one depends on the other, even with no weight.
    """
    weights = uses = diagonal_matrix(np.ones(count))
    for step in inference.steps():
        function = step.function
        assert function is not None
        weights = function.attributed @ weights
        uses = abs(function.jacobian if function.uses is None else function.uses) @ uses
    return sparse.csr_array(weights), sparse.csr_array(uses)


def diagnostics(names: list[str], made_of: list[list[Component]]) -> pd.DataFrame:
    """Tabulate how each column moves each estimate."""
    columns = ["slope", "labeled_mean", "full_mean", "gap", "contribution"]
    keys = []
    blocks = [np.empty((0, len(columns)))]
    for name, parts in zip(names, made_of, strict=True):
        for part in parts:
            keys += [(name, part.label, column) for column in part.adjustment.names]
            slopes = part.adjustment.slopes
            means = part.adjustment.labeled_means
            gaps = part.adjustment.gaps
            blocks.append(np.column_stack([slopes, means, means + gaps, gaps, part.contributions]))
    levels = list(zip(*keys, strict=True)) or [(), (), ()]
    index = pd.MultiIndex.from_arrays(levels, names=["estimate", "fit", "column"])
    if len(names) == 1:
        index = index.droplevel("estimate")
    if all(len(parts) == 1 for parts in made_of):
        index = index.droplevel("fit")
    return pd.DataFrame(np.vstack(blocks), index, columns)
