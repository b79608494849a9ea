"""The three simulated settings in section 4 of Zhang, Brown and Cai."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from ssinference.datasets.seeds import RandomStreams, Seed, random_streams
from ssinference.errors import DataError, whole_number

_Floats = NDArray[np.float64]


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

    Examples
    --------
    >>> from ssinference import SSMean, datasets
    >>> sample = datasets.poisson_counts(seed=0)
    >>> res = SSMean.from_formula(sample.formula, sample.labeled, sample.unlabeled).fit()
    >>> (res.params - sample.true_mean).round(1)
    y    3.2
    dtype: float64
    """

    labeled: pd.DataFrame = field(repr=False)
    unlabeled: pd.DataFrame = field(repr=False)
    true_mean: float
    population_means: dict[str, float]
    formula: str


def gaussian_quadratic(
    *,
    nobs: int = 100,
    nobs_unlabeled: int = 1000,
    n_covariates: int = 1,
    seed: Seed = None,
    parameter_seed: Seed = None,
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

    Examples
    --------
    >>> from ssinference import datasets
    >>> sample = datasets.gaussian_quadratic(n_covariates=2, seed=0)
    >>> sample.formula, round(sample.true_mean, 2)
    ('y ~ x1 + x2', -5.2)
    """
    n, m, p = _sizes(nobs, nobs_unlabeled, n_covariates)
    streams = random_streams("seed", seed)
    parameter_rng = streams.parameters
    if parameter_seed is not None:
        parameter_rng = random_streams("parameter_seed", parameter_seed).parameters
    beta_std_dev = 1.0 if _flag(as_printed) else 20**0.5
    mu = parameter_rng.standard_normal(p)
    beta = parameter_rng.standard_normal(p + 1) * beta_std_dev
    covariance = 1 / (2 * p)

    def covariates(rng: np.random.Generator, rows: int) -> _Floats:
        # One factor shared by a row's covariates gives them equal covariances.
        z = rng.standard_normal((rows, p + 1))
        shared = z[:, :1] * covariance**0.5
        separate = z[:, 1:] * (1 - covariance) ** 0.5
        return separate + shared + mu

    def response(rng: np.random.Generator, x: _Floats) -> _Floats:
        squared_norm = np.sum(x**2, axis=1)
        surface = squared_norm - p + beta[0] + x @ beta[1:]
        noise = rng.normal(0, np.sqrt(2 * squared_norm / p))
        return surface + noise

    true_mean = beta[0] + mu @ beta[1:] + mu @ mu
    return _sample(streams, n, m, covariates, response, true_mean=true_mean, means=mu)


def heavy_tailed(
    *, nobs: int = 100, nobs_unlabeled: int = 1000, n_covariates: int = 1, seed: Seed = None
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

    Examples
    --------
    >>> from ssinference import datasets
    >>> sample = datasets.heavy_tailed(nobs=50, nobs_unlabeled=500, seed=0)
    >>> sample.labeled.shape, sample.unlabeled.shape
    ((50, 2), (500, 1))
    """
    n, m, p = _sizes(nobs, nobs_unlabeled, n_covariates)

    streams = random_streams("seed", seed)

    def covariates(rng: np.random.Generator, rows: int) -> _Floats:
        return _heavy_tailed_draws(rng, rows * p).reshape(rows, p)

    def response(rng: np.random.Generator, x: _Floats) -> _Floats:
        surface = np.sum(np.sin(x) + x, axis=1)
        return surface + 0.5 * _heavy_tailed_draws(rng, n)

    return _sample(streams, n, m, covariates, response, true_mean=0.0, means=np.zeros(p))


def _heavy_tailed_draws(rng: np.random.Generator, count: int) -> _Floats:
    """Draw from the density proportional to 1 / (1 + |x|^3), by rejection.

    The envelope is min(1, |x|^-3), which has mass 3 and keeps four draws in five. Its mass between
    0 and x is u = x up to 1, and u = (3 - x^-2) / 2 beyond, so a uniform u gives a draw from it.
    """
    draws = np.empty(0)
    while len(draws) < count:
        tries = int(1.3 * (count - len(draws))) + 1
        signed_mass = rng.uniform(-1.5, 1.5, tries)
        u = np.abs(signed_mass)
        in_tail = 1 / np.sqrt(np.maximum(3 - 2 * u, 1e-16))
        size = np.where(u < 1, u, in_tail)
        cube = size * size * size
        # The density over the envelope is max(1, |x|^3) / (1 + |x|^3).
        accepted = rng.random(tries) * (1 + cube) < np.maximum(1, cube)
        candidates = np.copysign(size, signed_mass)
        draws = np.concatenate([draws, candidates[accepted]])
    return draws[:count]


def poisson_counts(
    *,
    nobs: int = 100,
    nobs_unlabeled: int = 1000,
    n_covariates: int = 1,
    seed: Seed = None,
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

    Examples
    --------
    >>> from ssinference import datasets
    >>> sample = datasets.poisson_counts(seed=0)
    >>> sample.true_mean, sample.population_means
    (100.0, {'x1': 10.0})
    """
    n, m, p = _sizes(nobs, nobs_unlabeled, n_covariates)
    printed = _flag(as_printed)
    streams = random_streams("seed", seed)

    def covariates(rng: np.random.Generator, rows: int) -> _Floats:
        if printed:
            return rng.poisson(10, (rows, p)).astype(float)
        return rng.exponential(10, (rows, p))

    def response(rng: np.random.Generator, x: _Floats) -> _Floats:
        return np.asarray(rng.poisson(10 * x[:, 0]), dtype=float)

    return _sample(streams, n, m, covariates, response, true_mean=100.0, means=np.full(p, 10.0))


def _sample(
    streams: RandomStreams,
    n: int,
    m: int,
    covariates: Callable[[np.random.Generator, int], _Floats],
    response: Callable[[np.random.Generator, _Floats], _Floats],
    *,
    true_mean: float,
    means: _Floats,
) -> Sample:
    """Draw n labeled and m unlabeled rows.

    `covariates(rng, rows)` gives x, (rows, p), and `response(rng, x)` gives y, (rows,).
    """
    names = [f"x{j + 1}" for j in range(len(means))]
    x = covariates(streams.labeled, n)
    y = response(streams.labeled, x)
    unlabeled_x = covariates(streams.unlabeled, m)
    return Sample(
        labeled=pd.DataFrame(np.column_stack([y, x]), columns=["y", *names], copy=False),
        unlabeled=pd.DataFrame(unlabeled_x, columns=names, copy=False),
        true_mean=float(true_mean),
        population_means=dict(zip(names, means.tolist(), strict=True)),
        formula="y ~ " + " + ".join(names),
    )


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
