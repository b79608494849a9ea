"""The second-order term of the risk, estimated from labeled rows."""

from __future__ import annotations

import math
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike, NDArray

from ssinference.errors import DataError, counted, warn
from ssinference.risk.formulas import sizes

_Floats = NDArray[np.float64]
_PANDAS_TYPES = (pd.Series, pd.DataFrame)


def second_order_term(
    endog: ArrayLike,
    exog: ArrayLike,
    *,
    nobs: int | None = None,
    nobs_unlabeled: float = math.inf,
) -> float:
    """Estimate the 1/n term of the risk from labeled rows, for any design (Theorem 5).

    This is a plug-in estimate: every moment in the term is replaced by its average over the
    rows. Add the result to `asymptotic_risk`.

    Parameters
    ----------
    endog : array_like, shape (rows,)
        The response, without missing values.
    exog : array_like, shape (rows,) or (rows, p)
        Numeric covariates, without missing values. Constant and aliased columns do not count.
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

    Examples
    --------
    >>> from ssinference import datasets, risk
    >>> labeled = datasets.gaussian_quadratic(nobs=1000, seed=0).labeled
    >>> round(risk.second_order_term(labeled.y, labeled.x1, nobs=100), 2)
    0.12
    """
    y, x = _labeled_arrays(endog, exog)
    rows = len(y)
    n, m = sizes(rows if nobs is None else nobs, nobs_unlabeled)
    z = _whitened(x)
    p = z.shape[1]
    fewest = min(rows, n)
    if fewest < p + 2:
        what = f"endog has {counted(rows, 'row')}" if rows < p + 2 else f"nobs is {n:,}"
        raise DataError(
            f"{what}, too few to fit a constant and {counted(p, 'slope')} and leave a residual. "
            "Use more rows or fewer covariates."
        )

    y = y - y.mean()
    slopes = z.T @ y / rows
    fitted = z @ slopes
    delta = y - fitted
    term = _term(z, slopes, delta, fitted, n, m)

    residual_variance = np.mean(delta**2)
    labeled_share = n / (n + m)
    asymptotic = residual_variance + labeled_share * slopes @ slopes
    has_residuals = residual_variance > 1e-24 * np.mean(y**2)  # beyond rounding error
    if m > 0 and p**2 > fewest:
        warn(
            f"The second-order term needs many more rows than the square of the {p:,} covariates, "
            f"and has {fewest:,}. It may be far off, so check the risk by simulation."
        )
    elif abs(term) > asymptotic / 2 and has_residuals:
        warn(
            f"The second-order term is {abs(term) / asymptotic:.0%} of the asymptotic risk, so "
            "later terms matter too and it may be far off. Check the risk by simulation."
        )
    return term


def _term(z: _Floats, slopes: _Floats, delta: _Floats, fitted: _Floats, n: int, m: float) -> float:
    """Return the second-order term, with E the average over the rows given.

    z, (rows, p), are the whitened covariates, and b, (p,), their slopes. The residuals delta and
    the fitted values f = z b are (rows,). The estimate's error is a first-order mean, plus the
    slopes' error times a difference in means. With s = n / (n + m), the term is

        (1 - s) ((1 - s) square + 2 cross + s finite) / n

    Its parts are the square of that product, the product's covariance with the mean residual, and
    what a finite m adds:

        square = tr(K)^2 + tr(K^2) + H
        cross  = tr(K^2) - H + E(delta^2 z)'g + p E(delta^2)
        finite = H + 2 (E(f (z'Kz - delta |z|^2)) + b'Kg)

    K = E(delta z z') is the curvature, g = E(|z|^2 z) the skewness, and H = E(delta^2 |z|^2).
    """
    rows, p = z.shape
    squared_norms = np.sum(z**2, axis=1)
    curvature = (z.T * delta) @ z / rows  # K, (p, p); zero when E(y | x) is linear
    skewness = squared_norms @ z / rows  # g, (p,)
    meat_trace = np.mean(delta**2 * squared_norms)  # H, the trace of the meat of the slopes
    squared_curvature = np.sum(curvature**2)  # tr(K^2)
    variance_slopes = delta**2 @ z / rows  # E(delta^2 z), (p,); zero when the noise is even
    quadratic_forms = np.sum((z @ curvature) * z, axis=1)  # z'Kz, (rows,)

    square = np.trace(curvature) ** 2 + squared_curvature + meat_trace
    cross = squared_curvature - meat_trace + variance_slopes @ skewness + p * np.mean(delta**2)
    with_fitted = np.mean(fitted * (quadratic_forms - delta * squared_norms))
    finite = meat_trace + 2 * (with_fitted + slopes @ curvature @ skewness)
    s = n / (n + m)
    return float((1 - s) * ((1 - s) * square + 2 * cross + s * finite) / n)


def _whitened(x: _Floats) -> _Floats:
    """Give z, (rows, rank), of mean 0 and identity covariance, with the fits of x, (rows, p)."""
    largest = np.max(np.abs(x), axis=0)
    x = x / np.where(largest > 0, largest, 1.0)
    x = x - x.mean(axis=0)
    std_devs = np.sqrt(np.mean(x**2, axis=0))
    varies = std_devs > 1e-14  # below this a column is a constant and its rounding error
    if not varies.any():
        return x[:, :0]
    # Equal scales first, so that units do not decide what counts as aliased.
    standardized = x[:, varies] / std_devs[varies]
    basis, singular_values, _ = np.linalg.svd(standardized, full_matrices=False)
    rounding = 1e-15 / std_devs[varies].min()
    tolerance = min(max(1e-10, rounding), 1e-3)
    kept = singular_values > singular_values[0] * tolerance
    return basis[:, kept] * math.sqrt(len(x))


def _labeled_arrays(endog: ArrayLike, exog: ArrayLike) -> tuple[_Floats, _Floats]:
    """Check the labeled rows, and give the response as a vector and the covariates as a matrix."""
    y = _matrix("endog", endog)
    x = _matrix("exog", exog)
    if y.shape[1] != 1:
        raise DataError(f"endog has {y.shape[1]} columns. Give one response at a time.")
    if len(y) != len(x):
        raise DataError(f"endog has {counted(len(y), 'row')} and exog has {len(x):,}.")
    indexes = [given.index for given in (endog, exog) if isinstance(given, _PANDAS_TYPES)]
    if len(indexes) == 2 and not indexes[0].equals(indexes[1]):
        raise DataError("endog and exog have different indexes. Align their rows first.")
    return y[:, 0], x


def _matrix(name: str, values: Any) -> _Floats:
    """Return an argument as finite floats, (rows, columns), or refuse it."""
    try:
        if isinstance(values, _PANDAS_TYPES):
            values = values.astype(float)  # turns pandas' NA into NaN
        if np.iscomplexobj(values):
            raise TypeError("complex values")
        masked: Any = np.ma.asarray(values, dtype=float)
        array: _Floats = np.ma.filled(masked, np.nan)
    except (TypeError, ValueError) as error:
        raise DataError(
            f"{name} must hold real numbers ({error}). Code categories as 0/1 columns."
        ) from error
    if array.ndim not in (1, 2) or len(array) == 0:
        raise DataError(
            f"{name} must be a vector or a matrix with rows, but has the shape {array.shape}."
        )
    array = np.asarray(array[:, None] if array.ndim == 1 else array)
    is_complete = np.isfinite(array).all(axis=1)
    incomplete = int(np.sum(~is_complete))
    if incomplete:
        raise DataError(
            f"{name} has missing or infinite values in {counted(incomplete, 'row')}. "
            "Give the complete labeled rows only."
        )
    return array
