"""From the size of a finite population to the chances with which its rows were drawn."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from ssinference.core.sample import TwoPhaseSample
from ssinference.core.sampling_design import SamplingDesign, SamplingFractions


def designs_in_population(samples: Sequence[TwoPhaseSample], size: float) -> list[SamplingDesign]:
    """Return each group's design, given that all their rows were drawn from `size` rows.

    Weights have no scale of their own, so they are scaled to sum to that size. With known means,
    the labeled rows are the only ones that were drawn.
    """
    if samples[0].ideal:
        weights = [sample.design.fit_weights for sample in samples]
        certain_weight = sum(group.sum() for group in weights) / size
    else:
        weights = [sample.design.weights for sample in samples]
        least = [min(s.design.weights.min(), s.unlabeled.least_weight) for s in samples]
        scaled_to_size = sum(sample.total_weight for sample in samples) / size
        certain_weight = min(scaled_to_size, *least)  # no chance can be above 1
    designs = []
    for sample, own_weights in zip(samples, weights, strict=True):
        chances = np.minimum(certain_weight / own_weights, 1)
        fractions = SamplingFractions(chances, np.empty(0), certain_weight)
        designs.append(replace(sample.design, fractions=fractions))
    return designs
