"""Simulated data in which the truth is known.

`judged_posts` has true labels beside an LLM judge's, and `scanned_forest` has timber beside a laser
scan. The others are the three settings in section 4 of Zhang, Brown and Cai, "Semi-supervised
inference: general theory and estimation of means". That paper's tables do not come out of settings
1 and 3 as it prints them. The defaults here are readings, inferred by simulation, that do give the
tables; ``as_printed=True`` follows the text.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import NDArray
from scipy.special import expit

from ssinference.errors import DataError, whole_number

__all__ = [
    "Sample",
    "gaussian_quadratic",
    "heavy_tailed",
    "judged_posts",
    "poisson_counts",
    "scanned_forest",
]

_Floats = NDArray[np.float64]
_Seed = int | Sequence[int] | np.random.Generator | None
_PARAMETERS, _LABELED, _UNLABELED = range(3)
_FILTER_NOISE = {"filter_a": 1.0, "filter_b": 1.1, "filter_c": 1.8, "filter_d": 2.6}


@dataclass(frozen=True, eq=False)
class Sample:
    """One simulated data set, and the truth behind it.

    Attributes
    ----------
    labeled : pandas.DataFrame
        The response ``y`` and the covariates ``x1`` to ``xp``.
    unlabeled : pandas.DataFrame
        The covariates alone.
    true_mean : float
        The population mean of ``y``.
    population_means : dict
        The population mean of each covariate, as the models' ``population_means=`` takes it.
    formula : str
        The linear working model, ``"y ~ x1 + ... + xp"``.
    """

    labeled: pd.DataFrame = field(repr=False)
    unlabeled: pd.DataFrame = field(repr=False)
    true_mean: float
    population_means: dict[str, float]
    formula: str


def judged_posts(*, nobs: int = 20_000, seed: _Seed = None) -> pd.DataFrame:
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
    """
    size, rng = whole_number("nobs", nobs, 1), _streams("seed", seed)[_LABELED]
    spam = rng.random(size) < 0.3
    # A post that is hard for the judge is also hard for the filters.
    evidence = np.where(spam, 2.2, -2.2) + rng.normal(0, 0.9, size)
    judge = expit(1.5 * (evidence + 0.7 + rng.normal(0, 0.9, size))).round(3)
    verdicts = {name: evidence + rng.normal(0, sd, size) > 0 for name, sd in _FILTER_NOISE.items()}
    flags = pd.DataFrame({"post": np.arange(size), "spam": spam, "judge": judge > 0.5, **verdicts})
    posts = flags.astype("int64")
    posts.insert(3, "judge_prob", judge)
    return posts


def scanned_forest(*, seed: _Seed = None) -> pd.DataFrame:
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
    """
    rng = _streams("seed", seed)[_LABELED]
    district = np.repeat(np.arange(16), np.repeat([200, 400, 900, 1500], 4))
    cell = np.arange(len(district))
    levels = district, cell // 4, cell

    def nested(*deviations: float) -> Any:
        pairs = zip(levels, deviations, strict=True)
        return sum(rng.normal(0, deviation, level[-1] + 1)[level] for level, deviation in pairs)

    height = 22 + nested(3, 4, 2)
    return pd.DataFrame(
        {
            "region": np.where(district < 8, "hills", "plain"),
            "district": np.array(list("ABCDEFGHIJKLMNOP"))[district],
            "stand": cell // 4,
            "height": height,
            "volume": 40 + 15 * height + nested(20, 30, 30),
        }
    )


def gaussian_quadratic(
    *,
    nobs: int = 100,
    nobs_unlabeled: int = 1000,
    n_covariates: int = 1,
    seed: _Seed = None,
    parameter_seed: _Seed = None,
    as_printed: bool = False,
) -> Sample:
    """Draw from setting 1: normal covariates, a quadratic surface and uneven noise.

    The parameters are ``mu ~ N(0, I)`` and ``beta ~ N(0, 20 I)``. Then x is normal with mean mu,
    variances 1 and covariances ``1 / (2 p)``, and ``y = |x|^2 - p + beta[0] + x'beta[1:]`` plus
    normal noise of variance ``2 |x|^2 / p``.

    Parameters
    ----------
    nobs, nobs_unlabeled : int
        Labeled and unlabeled rows. The labeled rows do not depend on `nobs_unlabeled`.
    n_covariates : int
        Covariates, p.
    seed : int, sequence of int or numpy.random.Generator, optional
        Seeds the rows, and also the parameters unless `parameter_seed` is given.
    parameter_seed : int, sequence of int or numpy.random.Generator, optional
        Seeds mu and beta. One integer for all replications holds the population fixed.
    as_printed : bool, default False
        Draw ``beta ~ N(0, I)``, as the paper's text has it.

    Returns
    -------
    Sample
        Its true mean is ``beta[0] + mu'beta[1:] + |mu|^2`` under either reading.
    """
    n, m, p = _sizes(nobs, nobs_unlabeled, n_covariates)
    streams = _streams("seed", seed)
    source = streams if parameter_seed is None else _streams("parameter_seed", parameter_seed)
    mu = source[_PARAMETERS].standard_normal(p)
    beta = source[_PARAMETERS].standard_normal(p + 1) * (1.0 if _flag(as_printed) else 20**0.5)
    common = 1 / (2 * p)

    def covariates(rng: np.random.Generator, rows: int) -> _Floats:
        # One factor shared by a row's covariates gives them equal covariances.
        z = rng.standard_normal((rows, p + 1))
        return z[:, 1:] * (1 - common) ** 0.5 + z[:, :1] * common**0.5 + mu

    def response(rng: np.random.Generator, x: _Floats) -> _Floats:
        square = np.sum(x**2, axis=1)
        return square - p + beta[0] + x @ beta[1:] + rng.normal(0, np.sqrt(2 * square / p))

    return _sample(streams, n, m, covariates, response, beta[0] + mu @ beta[1:] + mu @ mu, mu)


def heavy_tailed(
    *, nobs: int = 100, nobs_unlabeled: int = 1000, n_covariates: int = 1, seed: _Seed = None
) -> Sample:
    """Draw from setting 2: covariates and noise of infinite variance.

    Each covariate and the noise e have a density proportional to ``1 / (1 + |x|^3)``, and y is
    the sum of ``sin(x) + x`` over the covariates, plus ``0.5 e``. The theory behind the intervals
    needs finite variances, so this is a test of how they fare without it.

    Parameters
    ----------
    nobs, nobs_unlabeled : int
        Labeled and unlabeled rows. The labeled rows do not depend on `nobs_unlabeled`.
    n_covariates : int
        Covariates, p.
    seed : int, sequence of int or numpy.random.Generator, optional
        Seeds the rows.

    Returns
    -------
    Sample
        Its true mean is 0.

    Notes
    -----
    There is no `as_printed` option: the printed density does not integrate to 1, so it can only
    be drawn from once normalised. The figures in the paper's tables do not come out of it.
    """
    n, m, p = _sizes(nobs, nobs_unlabeled, n_covariates)

    def draw(rng: np.random.Generator, count: int) -> _Floats:
        # Rejection from the envelope min(1, |x|^-3), which has mass 3 and keeps four draws in five.
        kept = np.empty(0)
        while len(kept) < count:
            u = rng.uniform(-1.5, 1.5, int(1.3 * (count - len(kept))) + 1)
            size = np.abs(u)
            size = np.where(size < 1, size, 1 / np.sqrt(np.maximum(3 - 2 * size, 1e-16)))
            cube = size * size * size
            keep = rng.random(len(u)) * (1 + cube) < np.maximum(1, cube)
            kept = np.concatenate([kept, np.copysign(size, u)[keep]])
        return kept[:count]

    def covariates(rng: np.random.Generator, rows: int) -> _Floats:
        return draw(rng, rows * p).reshape(rows, p)

    def response(rng: np.random.Generator, x: _Floats) -> _Floats:
        return np.sum(np.sin(x) + x, axis=1) + 0.5 * draw(rng, n)

    return _sample(_streams("seed", seed), n, m, covariates, response, 0.0, np.zeros(p))


def poisson_counts(
    *,
    nobs: int = 100,
    nobs_unlabeled: int = 1000,
    n_covariates: int = 1,
    seed: _Seed = None,
    as_printed: bool = False,
) -> Sample:
    """Draw from setting 3: a count that depends on the first covariate alone.

    The covariates are independent and exponential with mean 10, and y is Poisson with mean
    ``10 x1``.

    Parameters
    ----------
    nobs, nobs_unlabeled : int
        Labeled and unlabeled rows. The labeled rows do not depend on `nobs_unlabeled`.
    n_covariates : int
        Covariates, p.
    seed : int, sequence of int or numpy.random.Generator, optional
        Seeds the rows.
    as_printed : bool, default False
        Draw Poisson covariates of mean 10, as the paper's text has it.

    Returns
    -------
    Sample
        Its true mean is 100 under either reading.
    """
    n, m, p = _sizes(nobs, nobs_unlabeled, n_covariates)
    printed = _flag(as_printed)

    def covariates(rng: np.random.Generator, rows: int) -> _Floats:
        if printed:
            return rng.poisson(10, (rows, p)).astype(float)
        return rng.exponential(10, (rows, p))

    def response(rng: np.random.Generator, x: _Floats) -> _Floats:
        return np.asarray(rng.poisson(10 * x[:, 0]), dtype=float)

    return _sample(_streams("seed", seed), n, m, covariates, response, 100.0, np.full(p, 10.0))


def _sample(
    streams: list[np.random.Generator],
    n: int,
    m: int,
    covariates: Callable[[np.random.Generator, int], _Floats],
    response: Callable[[np.random.Generator, _Floats], _Floats],
    true_mean: float,
    means: _Floats,
) -> Sample:
    names = [f"x{j + 1}" for j in range(len(means))]
    x = covariates(streams[_LABELED], n)
    y = response(streams[_LABELED], x)
    return Sample(
        labeled=pd.DataFrame(np.column_stack([y, x]), columns=["y", *names], copy=False),
        unlabeled=pd.DataFrame(covariates(streams[_UNLABELED], m), columns=names, copy=False),
        true_mean=float(true_mean),
        population_means=dict(zip(names, means.tolist(), strict=True)),
        formula="y ~ " + " + ".join(names),
    )


def _streams(name: str, seed: _Seed) -> list[np.random.Generator]:
    """Give each part its own stream, so that equal seeds do not tie the rows to the parameters."""
    try:
        entropy = np.random.default_rng(seed).integers(2**32, size=4).tolist()
    except (TypeError, ValueError) as error:
        raise DataError(
            f"{name} must be a non-negative integer, a sequence of them or a numpy Generator, "
            f"not {seed!r}."
        ) from error
    return [np.random.default_rng(child) for child in np.random.SeedSequence(entropy).spawn(3)]


def _sizes(nobs: Any, nobs_unlabeled: Any, n_covariates: Any) -> tuple[int, int, int]:
    return (
        whole_number("nobs", nobs, 1),
        whole_number("nobs_unlabeled", nobs_unlabeled, 0),
        whole_number("n_covariates", n_covariates, 1),
    )


def _flag(as_printed: Any) -> bool:
    if not isinstance(as_printed, (bool, np.bool_)):
        raise DataError(f"as_printed must be True or False, not {as_printed!r}.")
    return bool(as_printed)
