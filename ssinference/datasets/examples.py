"""The two tables of the manual's examples, in which every row has its true label."""

from __future__ import annotations

import numpy as np
import pandas as pd
from numpy.typing import NDArray
from scipy.special import expit

from ssinference.datasets.seeds import Seed, random_streams
from ssinference.errors import whole_number

_FILTER_NOISE = {"filter_a": 1.0, "filter_b": 1.1, "filter_c": 1.8, "filter_d": 2.6}


def judged_posts(*, nobs: int = 20_000, seed: Seed = None) -> pd.DataFrame:
    """Simulate posts that may be spam, with the verdicts of an LLM judge and of four filters.

    The judge is right about nine times in ten, but calls too many posts spam. Every row has its
    true label, so that you can hide most of them and check an estimate against the rest.

    Parameters
    ----------
    nobs : int
        The number of posts.
    seed : int, sequence of int or numpy.random.Generator, optional
        Seeds the rows.

    Returns
    -------
    pandas.DataFrame
        A row for each post. ``post`` is its number and ``spam`` its true 0/1 label.
        ``judge_prob`` is the judge's probability of spam, and ``judge`` is 1 where that is over
        one half. ``filter_a`` to ``filter_d`` are the 0/1 verdicts of four systems under test,
        from the best to the worst.

    Examples
    --------
    >>> from ssinference import datasets
    >>> posts = datasets.judged_posts(seed=0)
    >>> posts[["spam", "judge"]].mean().round(2)
    spam     0.30
    judge    0.38
    dtype: float64
    """
    size = whole_number("nobs", nobs, 1)
    rng = random_streams("seed", seed).labeled
    spam = rng.random(size) < 0.3
    # A post that is hard for the judge is also hard for the filters.
    evidence = np.where(spam, 2.2, -2.2) + rng.normal(0, 0.9, size)
    judge_bias = 0.7
    judge_score = evidence + judge_bias + rng.normal(0, 0.9, size)
    judge_prob = expit(1.5 * judge_score).round(3)
    columns = {
        "post": np.arange(size, dtype="int64"),
        "spam": spam.astype("int64"),
        "judge": (judge_prob > 0.5).astype("int64"),
        "judge_prob": judge_prob,
    }
    for name, noise in _FILTER_NOISE.items():
        filter_score = evidence + rng.normal(0, noise, size)
        columns[name] = (filter_score > 0).astype("int64")
    return pd.DataFrame(columns)


def scanned_forest(*, seed: Seed = None) -> pd.DataFrame:
    """Simulate a forest of 12,000 one-hectare cells, with timber volumes and a laser scan.

    Parameters
    ----------
    seed : int, sequence of int or numpy.random.Generator, optional
        Seeds the rows.

    Returns
    -------
    pandas.DataFrame
        A row for each cell, with its true ``volume`` and its scanned canopy ``height``. Four cells
        make a ``stand``. There are 16 values of ``district``, from 200 to 1,500 cells in size, and
        two of ``region``. Cells of one stand or district resemble each other.

    Examples
    --------
    >>> from ssinference import datasets
    >>> forest = datasets.scanned_forest(seed=0)
    >>> forest.head(2).round(1)
      region district  stand  height  volume
    0  hills        A      0    21.9   369.7
    1  hills        A      0    16.6   309.2
    """
    rng = random_streams("seed", seed).labeled
    district_sizes = np.repeat([200, 400, 900, 1500], 4)
    district = np.repeat(np.arange(16), district_sizes)
    cell = np.arange(len(district))
    stand = cell // 4

    def effects(unit: NDArray[np.int_], std_dev: float) -> NDArray[np.float64]:
        """Draw a normal effect for each unit, and give it to all of the unit's cells."""
        return rng.normal(0, std_dev, unit.max() + 1)[unit]

    height_noise = effects(district, 3) + effects(stand, 4) + effects(cell, 2)
    volume_noise = effects(district, 20) + effects(stand, 30) + effects(cell, 30)
    height = 22 + height_noise
    return pd.DataFrame(
        {
            "region": np.where(district < 8, "hills", "plain"),
            "district": np.array(list("ABCDEFGHIJKLMNOP"))[district],
            "stand": stand,
            "height": height,
            "volume": 40 + 15 * height + volume_noise,
        }
    )
