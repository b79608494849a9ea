"""The second-order term of the risk, estimated from labeled rows."""

from __future__ import annotations

import math
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike, NDArray

from ssinference.errors import DataError, counted, warn
from ssinference.risk.arguments import sizes

_Floats = NDArray[np.float64]


def second_order_term(
    endog: ArrayLike,
    exog: ArrayLike,
    *,
    nobs: int | None = None,
    nobs_unlabeled: float = math.inf,
) -> float:
    """Estimate the 1/n term of the risk from labeled rows, for any design (Theorem 5).

    The rows stand in for the population: every moment in the term is replaced by its average over
    them. Add the result to `asymptotic_risk`.

    Parameters
    ----------
    endog : array_like, shape (rows,)
        The response, without gaps.
    exog : array_like, shape (rows,) or (rows, p)
        Numeric covariates, without gaps. Constant and aliased columns do not count.
    nobs : int, optional
        Labeled rows, n, at which to take the term. The default is the number of rows given.
    nobs_unlabeled : int or math.inf, default math.inf
        Unlabeled rows, m. The theorem covers the default; a finite m extends its expansion.

    Returns
    -------
    float
        The term, which is ``p**2 * A / n`` in the theorem's notation. It can be negative.

    Warns
    -----
    DataWarning
        If p squared exceeds the rows given or n, or the term is over half the asymptotic risk.
        The terms left out may then be as large as this one.

    Notes
    -----
    The paper prints the squared Frobenius norm of ``inv(Sigma) @ Sigma_delta1``, which changes
    with the units of the covariates. The trace of that matrix's square, used here, is what its
    proof derives. The term rests on moments up to the fourth order, so a few hundred rows with
    skewed covariates or uneven noise give only its rough size.
    """
    y, x = _labeled_arrays(endog, exog)
    rows = len(y)
    n, m = sizes(rows if nobs is None else nobs, nobs_unlabeled)
    z = _whitened(x)
    p = z.shape[1]
    if min(rows, n) < p + 2:
        what = f"endog has {counted(rows, 'row')}" if rows < p + 2 else f"nobs is {n:,}"
        raise DataError(
            f"{what}, too few to fit a constant and {counted(p, 'slope')} and leave a residual. "
            "Use more rows or fewer covariates."
        )

    y = y - y.mean()
    slopes = z.T @ y / rows
    fitted = z @ slopes
    delta = y - fitted
    residual = np.mean(delta**2)
    radius = np.sum(z**2, axis=1)
    curvature = (z.T * delta) @ z / rows  # E(delta z z'), zero when E(y | x) is linear
    skewness = radius @ z / rows  # E(|z|^2 z)
    spread = np.mean(delta**2 * radius)
    bend = np.sum(curvature**2)

    # The error is a first-order mean plus the slopes' error times a gap in means. These are the
    # square of that product, its covariance with the mean residual, and what a finite m adds.
    square = np.trace(curvature) ** 2 + bend + spread
    cross = bend - spread + (delta**2 @ z / rows) @ skewness + p * residual
    finite = spread + 2 * (
        np.mean(fitted * (np.sum(z @ curvature * z, axis=1) - delta * radius))
        + slopes @ curvature @ skewness
    )
    share = n / (n + m)
    term = float((1 - share) * ((1 - share) * square + 2 * cross + share * finite) / n)

    leading = residual + share * slopes @ slopes
    if m > 0 and p**2 > min(rows, n):
        warn(
            f"The second-order term needs many more rows than the square of the {p:,} covariates, "
            f"and has {min(rows, n):,}. It may be far off, so check the risk by simulation."
        )
    elif abs(term) > leading / 2 and residual > 1e-24 * np.mean(y**2):
        warn(
            f"The second-order term is {abs(term) / leading:.0%} of the asymptotic risk, so later "
            "terms matter too and it may be far off. Check the risk by simulation."
        )
    return term


def _whitened(x: _Floats) -> _Floats:
    """Give columns of mean 0 and identity covariance that span the same fits as x."""
    size = np.max(np.abs(x), axis=0)
    x = x / np.where(size > 0, size, 1.0)
    x = x - x.mean(axis=0)
    scale = np.sqrt(np.mean(x**2, axis=0))
    varies = scale > 1e-14  # below this a column is a constant and its rounding error
    if not varies.any():
        return x[:, :0]
    # Equal scales first, so that units do not decide what counts as aliased.
    basis, singular, _ = np.linalg.svd(x[:, varies] / scale[varies], full_matrices=False)
    rounding = 1e-15 / scale[varies].min()
    return basis[:, singular > singular[0] * min(max(1e-10, rounding), 1e-3)] * math.sqrt(len(x))


def _labeled_arrays(endog: ArrayLike, exog: ArrayLike) -> tuple[_Floats, _Floats]:
    """Check the labeled rows, and give the response as a vector and the covariates as a matrix."""
    y, x = _matrix("endog", endog), _matrix("exog", exog)
    if y.shape[1] != 1:
        raise DataError(f"endog has {y.shape[1]} columns. Give one response at a time.")
    if len(y) != len(x):
        raise DataError(f"endog has {counted(len(y), 'row')} and exog has {len(x):,}.")
    indexes = [v.index for v in (endog, exog) if isinstance(v, (pd.Series, pd.DataFrame))]
    if len(indexes) == 2 and not indexes[0].equals(indexes[1]):
        raise DataError("endog and exog have different indexes. Align their rows first.")
    return y[:, 0], x


def _matrix(name: str, values: Any) -> _Floats:
    try:
        if isinstance(values, (pd.Series, pd.DataFrame)):
            values = values.astype(float)  # turns pandas' NA into NaN
        if np.iscomplexobj(values):
            raise TypeError("complex values")
        array: _Floats = np.ma.filled(np.ma.asarray(values, dtype=float), np.nan)
    except (TypeError, ValueError) as error:
        raise DataError(
            f"{name} must hold real numbers ({error}). Code categories as 0/1 columns."
        ) from error
    if array.ndim not in (1, 2) or len(array) == 0:
        raise DataError(
            f"{name} must be a vector or a matrix with rows, but has the shape {array.shape}."
        )
    array = np.asarray(array[:, None] if array.ndim == 1 else array)
    bad = int(np.sum(~np.isfinite(array).all(axis=1)))
    if bad:
        raise DataError(
            f"{name} has missing or infinite values in {counted(bad, 'row')}. "
            "Give the complete labeled rows only."
        )
    return array
