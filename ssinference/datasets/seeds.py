"""From a user's seed to independent streams of random numbers."""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from ssinference.errors import DataError

Seed = int | Sequence[int] | np.random.Generator | None


class RandomStreams(NamedTuple):
    """A stream for each part, so that equal seeds do not tie the rows to the parameters."""

    parameters: np.random.Generator
    labeled: np.random.Generator
    unlabeled: np.random.Generator


def random_streams(name: str, seed: Seed) -> RandomStreams:
    """Return the streams of a seed, or refuse it. `name` is the argument that it came by."""
    try:
        entropy = np.random.default_rng(seed).integers(2**32, size=4).tolist()
    except (TypeError, ValueError) as error:
        raise DataError(
            f"{name} must be a non-negative integer, a sequence of them or a numpy Generator, "
            f"not {seed!r}."
        ) from error
    children = np.random.SeedSequence(entropy).spawn(3)
    return RandomStreams(*map(np.random.default_rng, children))
