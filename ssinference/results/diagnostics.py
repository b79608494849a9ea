"""Where each estimate's adjustment comes from."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
import pandas as pd
from scipy import sparse

from ssinference.core import Array
from ssinference.core.group_estimates import Adjustment
from ssinference.core.inference import Inference
from ssinference.core.matrices import diagonal_matrix
from ssinference.core.working_regression import WorkingRegression
from ssinference.engine.fit import Fit, GroupFit
from ssinference.results.working import regression_label


@dataclass(frozen=True)
class Component:
    """One adjusted mean or coefficient, with its weight in a reported estimate."""

    weight: float
    group: GroupFit
    adjustment: Adjustment
    label: str  # tells its regression from the others

    @property
    def regression(self) -> WorkingRegression:
        """The working regression behind it."""
        return self.group.estimand.regressions[self.adjustment.regression]

    @property
    def contributions(self) -> Array:
        """How far each of its columns moves the reported estimate."""
        return np.asarray(self.weight * self.adjustment.slopes * self.adjustment.gaps)


def components(fit: Fit, inference: Inference, labels_only: bool) -> list[list[Component]]:
    """List what each reported estimate is made of."""
    parts = []
    for group in fit.groups:
        for adjustment in group.estimates.adjustments:
            regression = group.estimand.regressions[adjustment.regression]
            label = ", ".join(map(str, regression_label(group, regression, adjustment.response)))
            parts.append((group, adjustment.undone() if labels_only else adjustment, label))
    weights = uses = diagonal_matrix(np.ones(len(parts)))
    for step in inference.steps():
        assert step.function is not None
        function = step.function
        weights = function.attributed @ weights
        uses = abs(function.jacobian if function.uses is None else function.uses) @ uses
    weights, uses, found = sparse.csr_array(weights), sparse.csr_array(uses), []
    for row in range(weights.shape[0]):
        own = slice(*weights.indptr[row : row + 2])
        pairs = sorted(zip(weights.indices[own], weights.data[own], strict=True))
        # An estimate that did not move still has a regression to show.
        used = np.sort(uses.indices[slice(*uses.indptr[row : row + 2])])
        middle = used[len(used) // 2] if len(used) else 0
        found.append([Component(weight, *parts[index]) for index, weight in pairs or [(middle, 0)]])
    return found


def diagnostics(names: list[str], made_of: list[list[Component]]) -> pd.DataFrame:
    """Tabulate how each column moves each estimate."""
    keys, blocks = [], [np.empty((0, 5))]
    for name, parts in zip(names, made_of, strict=True):
        for part in parts:
            slopes, means, gaps = (
                part.adjustment.slopes,
                part.adjustment.labeled_means,
                part.adjustment.gaps,
            )
            keys += [(name, part.label, column) for column in part.adjustment.names]
            blocks.append(np.column_stack([slopes, means, means + gaps, gaps, part.contributions]))
    labels = pd.MultiIndex.from_arrays(
        list(zip(*keys, strict=True)) or [()] * 3, names=["estimate", "fit", "column"]
    )
    several = any(len(parts) > 1 for parts in made_of)
    idle = ["estimate"] * (len(names) == 1) + ["fit"] * (not several)
    columns = ["slope", "labeled_mean", "full_mean", "gap", "contribution"]
    return pd.DataFrame(np.vstack(blocks), labels.droplevel(idle), columns)
