"""The risk in closed form, from two variances, and the checks of the numbers that it is given."""

from __future__ import annotations

import math
import numbers
from typing import Any

from ssinference.errors import DataError, counted, whole_number


def asymptotic_risk(
    *, nobs: int, nobs_unlabeled: float, residual_variance: float, explained_variance: float
) -> float:
    """Give the large-sample risk of the least squares estimator (Theorems 3 and 6).

    Parameters
    ----------
    nobs : int
        Labeled rows, n.
    nobs_unlabeled : int or math.inf
        Unlabeled rows, m; infinite when the covariates' means are known.
    residual_variance : float
        Variance of the response about its best linear predictor.
    explained_variance : float
        Variance of that predictor. The two variances sum to that of the response.

    Returns
    -------
    float
        ``residual_variance + n / (n + m) * explained_variance``. It leaves out the price of
        fitting the slopes, which `gaussian_risk` and `second_order_term` give.

    Examples
    --------
    >>> from ssinference import risk
    >>> variances = {"residual_variance": 1, "explained_variance": 3}
    >>> round(risk.asymptotic_risk(nobs=100, nobs_unlabeled=900, **variances), 3)
    1.3
    """
    n, m = sizes(nobs, nobs_unlabeled)
    residual = non_negative("residual_variance", residual_variance)
    explained = non_negative("explained_variance", explained_variance)
    return float(exact_risk(n, m, 0, residual, explained))


def oracle_risk(
    *, nobs: int, nobs_unlabeled: float, noise_variance: float, surface_variance: float
) -> float:
    """Give the risk of an estimator that knows E(y | x) up to a constant (section 3.1).

    It is exact for ``"y ~ 1"`` with that surface as the offset, and it is the limit that a series
    or a learner can approach.

    Parameters
    ----------
    nobs : int
        Labeled rows, n.
    nobs_unlabeled : int or math.inf
        Unlabeled rows, m; infinite when the covariates' distribution is known.
    noise_variance : float
        Variance of ``y - E(y | x)``.
    surface_variance : float
        Variance of ``E(y | x)``.

    Returns
    -------
    float
        ``noise_variance + n / (n + m) * surface_variance``.

    Examples
    --------
    >>> from ssinference import risk
    >>> variances = {"noise_variance": 0.5, "surface_variance": 3.5}
    >>> round(risk.oracle_risk(nobs=100, nobs_unlabeled=900, **variances), 3)
    0.85
    """
    n, m = sizes(nobs, nobs_unlabeled)
    noise = non_negative("noise_variance", noise_variance)
    surface = non_negative("surface_variance", surface_variance)
    return float(exact_risk(n, m, 0, noise, surface))


def gaussian_risk(
    *,
    nobs: int,
    nobs_unlabeled: float,
    n_covariates: int,
    residual_variance: float,
    explained_variance: float,
) -> float:
    """Give the exact risk when response and covariates are jointly normal (Proposition 2).

    Parameters
    ----------
    nobs : int
        Labeled rows, n.
    nobs_unlabeled : int or math.inf
        Unlabeled rows, m; infinite when the covariates' means are known.
    n_covariates : int
        Slopes fitted, p. The constant does not count.
    residual_variance : float
        Variance of the response about its regression on the covariates.
    explained_variance : float
        Variance of that regression. The two variances sum to that of the response.

    Returns
    -------
    float
        `asymptotic_risk` plus ``m / (n + m) * p / (n - p - 2) * residual_variance``.

    Raises
    ------
    DataError
        If there are unlabeled rows and n is below p + 3, where the risk is not finite.

    Examples
    --------
    >>> from ssinference import risk
    >>> variances = {"residual_variance": 1, "explained_variance": 3}
    >>> round(risk.gaussian_risk(nobs=100, nobs_unlabeled=900, n_covariates=5, **variances), 3)
    1.348
    """
    n, m = sizes(nobs, nobs_unlabeled)
    p = whole_number("n_covariates", n_covariates, least=0)
    residual = non_negative("residual_variance", residual_variance)
    explained = non_negative("explained_variance", explained_variance)
    if m == 0:
        return residual + explained
    if p > 0 and n < fewest_labels_to_fit(p):
        raise DataError(
            f"With {counted(p, 'covariate')} the risk is finite only from {p + 3:,} labeled rows "
            f"on, and nobs is {n:,}. Use more rows or fewer covariates."
        )
    return float(exact_risk(n, m, p, residual, explained))


def fewest_labels_to_fit(p: int) -> int:
    """Return the least n with a finite risk for p slopes, or with a standard error for none."""
    return p + 3 if p else 2


def exact_risk(n: Any, m: Any, p: int, residual: float, explained: float) -> Any:
    """Return Proposition 2's risk, where n and m are numbers or arrays of one shape.

        residual  +  m / (n + m) * p / (n - p - 2) * residual  +  n / (n + m) * explained

    The middle term is the price of fitting the slopes, so p = 0 leaves the first-order risk.
    """
    labeled_share = n / (n + m)
    price_of_slopes = p * residual / (n - p - 2) if p else 0.0
    return residual + (1 - labeled_share) * price_of_slopes + labeled_share * explained


# Checks of arguments.


def sizes(nobs: int, nobs_unlabeled: float) -> tuple[int, float]:
    """Return the numbers of labeled and unlabeled rows, of which the second may be infinite."""
    n = whole_number("nobs", nobs, least=1)
    m = whole_or_infinite("nobs_unlabeled", nobs_unlabeled, least=0)
    return n, m


def whole_or_infinite(name: str, value: Any, least: int) -> float:
    """Return a whole number or infinity, or refuse the value."""
    if isinstance(value, numbers.Real) and value == math.inf:
        return math.inf
    return whole_number(name, value, least)


def non_negative(name: str, value: Any) -> float:
    """Return a finite number that is not negative, or refuse the value."""
    if not (is_finite(value) and value >= 0):
        raise DataError(f"{name} must be a finite number, 0 or more, not {value!r}.")
    return float(value)


def positive(name: str, value: Any) -> float:
    """Return a finite number above 0, or refuse the value."""
    if not (is_finite(value) and value > 0):
        raise DataError(f"{name}= must be a finite number above 0, not {value!r}.")
    return float(value)


def fraction(name: str, value: Any, *, inclusive: bool = False) -> float:
    """Return a number between 0 and 1, which may be either of them if `inclusive` is set."""
    if inclusive:
        in_range = is_finite(value) and 0 <= value <= 1
    else:
        in_range = is_finite(value) and 0 < value < 1
    if not in_range:
        raise DataError(f"{name}= must lie between 0 and 1, as 0.8 for 80%, not {value!r}.")
    return float(value)


def is_finite(value: Any) -> bool:
    """Tell whether a value is a finite real number."""
    return isinstance(value, numbers.Real) and not isinstance(value, bool) and math.isfinite(value)
