"""Weighted least squares in each of G groups of rows: the one linear fit.

With s a row's share of its group's weight, a column x becomes sqrt(s) (x - mean) / spread, of
length 1. The QR factorisation of those columns tells which are aliased, and gives the hat matrix.
statsmodels' OLS then fits the others.

Only numpy's linear algebra is used. scipy's brings a second pool of BLAS threads, and alternating
between the two on small matrices can be a hundred times slower.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import cached_property, partial

import numpy as np
from statsmodels.regression.linear_model import OLS

from ssinference.arrays import Array
from ssinference.arrays.grouping import Grouping, apply_by_code, ratio, row_dots
from ssinference.arrays.matrices import cross_products
from ssinference.fitting.hat import Hat

EXACT_FIT = 1 - 1e-14  # an R-squared above this leaves only rounding error
_ALIASED = 1e-8  # of a column's spread is all that earlier columns leave unexplained
_ALIASED_IN_SUMS = 1e-5  # the same where only sums of squares are at hand
_NEARLY_ALIASED = 1e-2  # then sums of squares would lose more than about four digits
_LEAST_PIVOT = 0.1  # of columns of length 1
_ROUNDING = 8 * np.finfo(float).eps  # of a column's size is noise, whatever its spread
_FULL_LEVERAGE = 1 - 1e-8
_SLAB_CELLS = 8_000  # up to which a QR factorisation does not wake BLAS's threads
# Beyond these, statsmodels' overhead or its SVD would take most of a fit's time and memory, and
# the same coefficients are read from the factorisation.
_MOST_OLS_FITS = 30
_MOST_OLS_PRODUCTS = 1_000_000_000  # rows times squared columns


@dataclass(frozen=True)
class Columns:
    """The p columns of a regression in each of G groups. Arrays are (G, p).

    `noise` is the size of a column's rounding error. `scale` is its standard deviation `spread`,
    or infinity if that is only noise or the column is not used, so that it becomes zero.
    """

    groups: Grouping
    means: Array
    spread: Array
    noise: Array
    scale: Array

    @cached_property
    def root(self) -> Array:
        """The square root of each row's share, (n,)."""
        return np.asarray(np.sqrt(self.groups.shares))


@dataclass(frozen=True)
class LinearFit:
    """The fits of r responses on a constant and p columns, by least squares or with a penalty.

    With X and y centred, and each row times the root of its share s,

        B = (sqrt(s), X F),    hat matrix = B B',    slopes = F (X F)' y

    Attributes
    ----------
    kept : (G, p)
        Marks of the columns that have a slope. The others are constant, aliased or not used.
    factor, basis : (G, p, q), (n, q + 1)
        F and B. In least squares F F' is the inverse of the kept columns' covariance.
    rank, df_resid : (G,)
        The degrees of freedom that the fit takes, with the constant, and those of its residuals.
    aliases : (G, p, a)
        For each column that some group does not keep, slopes b under which x @ b is constant.
    solve
        What returns the slopes and the residuals. It is called when they are first needed, which
        for most means is after the pass: an SVD leaves BLAS's threads spinning on the pass's cores.
    """

    columns: Columns
    kept: Array
    factor: Array
    basis: Array
    rank: Array
    df_resid: Array
    aliases: Array
    solve: Callable[[], tuple[Array, ...]]

    @classmethod
    def of_factor(cls, columns: Columns, kept: Array, factor: Array, scores: Array) -> LinearFit:
        """Return the fit of no response yet, given F and X F, with the ranks of least squares."""
        groups = columns.groups
        basis = np.empty((len(scores), scores.shape[1] + 1), order="F")
        basis[:, 0] = columns.root
        basis[:, 1:] = scores
        rank = 1 + kept.sum(axis=1)
        constants = np.eye(kept.shape[1])[:, ~kept.all(axis=0)] * ~kept[:, :, None]
        nothing = partial(tuple, [factor[:, :, :0], basis[:, :0]])
        return cls(columns, kept, factor, basis, rank, groups.sizes - rank, constants, nothing)

    def solved(self, slopes: Array, residuals: Array) -> LinearFit:
        """Return the fit that has these."""
        return replace(self, solve=partial(tuple, [slopes, residuals]))

    @cached_property
    def _solution(self) -> tuple[Array, ...]:
        return self.solve()

    @property
    def slopes(self) -> Array:
        """The slopes, (G, p, r)."""
        return self._solution[0]

    @property
    def residuals(self) -> Array:
        """The residuals, (n, r)."""
        return self._solution[1]

    @property
    def groups(self) -> Grouping:
        """The group of each row."""
        return self.columns.groups

    @cached_property
    def hat(self) -> Hat:
        """The hat matrix."""
        return Hat(self.basis, self.columns.root, self.groups.sizes, self.rank, self.groups)

    def hat_within(self, levels: Grouping) -> Hat:
        """Return the hat matrix with an intercept for each level. Those count as one in a rank."""
        rank = np.minimum(1 + self.factor.any(axis=1).sum(axis=1), self.groups.sizes - 1)
        return replace(self.hat, basis=self.basis[:, 1:], rank=rank, levels=levels)

    @property
    def nearly_collinear(self) -> bool:
        """Whether sums of squares of the columns would lose digits that the fit needs."""
        pivots = np.abs(self.factor * self.columns.spread[:, :, None])
        return bool(pivots.max(initial=0) * _NEARLY_ALIASED > 1)

    def projected(self, centred: Array) -> LinearFit:
        """Return the fit of some centred responses (n, r), by this class's formula."""
        root = self.columns.root[:, None]
        scores = self.basis[:, 1:]
        coefficients = self.groups.cross_sums(scores, centred * root)
        residuals = centred - apply_by_code(self.groups.codes, scores, coefficients) / root
        return self.solved(self.factor @ coefficients, residuals)

    def slope_weights(self, gaps: Array) -> Array:
        """Return each response's weight (n,) in its group's slopes times `gaps` (G, p).

        That is sqrt(s) B (0, gap F)'.
        """
        points = self.groups.by_row((gaps[:, None] @ self.factor)[:, 0])
        return np.asarray(row_dots(self.basis[:, 1:], points) * self.columns.root)


def standardise(
    exog: Array,
    by: Grouping,
    size: Array | float = 0.0,
    used: Array | bool = True,
    absorb: Grouping | None = None,
) -> tuple[Columns, Array]:
    """Return what describes the columns, and their standardised values (n, p).

    The arguments are those of `fit_linear`.
    """
    means, matrix = (absorb or by).demean(exog)
    if absorb is not None:
        means = np.zeros((by.count, exog.shape[1]))
    matrix *= np.sqrt(by.shares)[:, None]
    with np.errstate(all="ignore"):  # values too large to square are refused later
        spread = np.sqrt(by.sums_of_squares(matrix))
    noise = _ROUNDING * np.hypot(np.hypot(means, size), spread)
    scale = np.where((spread > noise) & used, spread, np.inf)
    matrix /= by.by_row(scale)
    return Columns(by, means, spread, noise, scale), matrix


def fit_linear(
    endog: Array,
    exog: Array,
    by: Grouping,
    *,
    size: Array | float = 0.0,
    used: Array | bool = True,
    absorb: Grouping | None = None,
    resample: bool = False,
) -> LinearFit:
    """Fit responses (n, r) on a constant and columns (n, p), in each group.

    A column that earlier ones explain gets no slope.

    Parameters
    ----------
    by
        The groups that have slopes of their own, with the rows' weights.
    size : (G, p)
        How large the columns were before anything was taken off them, which limits their digits.
    used : (G, p)
        Marks of the columns that each group's regression has.
    absorb
        Levels within the groups that each have an intercept.
    resample
        Whether this is one of hundreds of such fits.
    """
    standardised = partial(standardise, exog, by, size, used, absorb)
    fit = _factorised(*standardised())
    _, centred = (absorb or by).demean(endog)
    too_large = by.count > _MOST_OLS_FITS or exog.size * exog.shape[1] > _MOST_OLS_PRODUCTS
    if resample or too_large or not (fit.kept.any() and endog.size):
        return fit.projected(centred)
    return replace(fit, solve=partial(_ols, centred, standardised, fit.kept))


def _ols(
    centred: Array, standardised: Callable[[], tuple[Columns, Array]], kept: Array
) -> tuple[Array, Array]:
    """Have statsmodels fit each group's responses on its kept columns."""
    columns, matrix = standardised()
    by = columns.groups
    root = columns.root[:, None]
    coefficients = np.zeros((*kept.shape, centred.shape[1]))
    members: Sequence[slice | Array] = by.members if by.count > 1 else [slice(None)]
    for group, (rows, own) in enumerate(zip(members, kept, strict=True)):
        if own.any():
            regressors = matrix[rows] if own.all() else matrix[rows][:, own]
            results = OLS(centred[rows] * root[rows], regressors, hasconst=False).fit()
            coefficients[group, own] = results.params.reshape(-1, centred.shape[1])
    residuals = centred - apply_by_code(by.codes, matrix, coefficients) / root
    return coefficients / columns.scale[:, :, None], residuals


def factorise(exog: Array, weights: Array) -> LinearFit:
    """Return the fit of no response on one group's columns (n, p), which tells their rank."""
    return _factorised(*standardise(exog, Grouping.single(weights)))


def fit_from_grams(
    means: Array, by: Grouping, absorb: Grouping, grams: Array, used: Array, responses: Array
) -> LinearFit:
    """Fit the columns `responses` on those marked as `used` (G, p), to rows that were summed.

    The rows lie in m sets, with these `means` (m, p). `grams` (G, p, p) has each group's sum of
    w x x'. A set's residual is the mean of its rows', and its leverage that of its mean.
    """
    level_means, deviations = absorb.demean(means)
    between = absorb.by_row(level_means) * np.sqrt(by.weights)[:, None]
    weights = by.sum(by.weights)[:, None, None]
    within = (grams - by.cross_sums(between, between)) / weights
    sizes = np.sqrt(np.diagonal(grams / weights, axis1=1, axis2=2))
    scale = np.where(used & (sizes > 0), sizes, np.inf)

    variances, axes = np.linalg.eigh(within / scale[:, :, None] / scale[:, None])
    roots = np.sqrt(np.maximum(variances, 0))[:, :, None] * axes.transpose(0, 2, 1)
    triangles, kept = _gram_schmidt(roots, np.full(scale.shape, _ALIASED_IN_SUMS))
    factor = _inverse(triangles, kept) / scale[:, :, None]
    columns = Columns(by, 0 * sizes, sizes, 0 * sizes, scale)
    scores = apply_by_code(by.codes, deviations, factor) * columns.root[:, None]
    slopes = factor @ (factor.transpose(0, 2, 1) @ within[:, :, responses])
    residuals = deviations[:, responses] - apply_by_code(by.codes, deviations, slopes)
    fit = LinearFit.of_factor(columns, kept, factor, scores)
    return fit.solved(slopes, residuals)


def independent_columns(matrix: Array) -> Array:
    """List the columns that are no combination of earlier ones, with no constant added."""
    lengths = np.linalg.norm(matrix, axis=0)
    triangles = _triangles(ratio(matrix, lengths), Grouping.single(np.ones(len(matrix))))
    return np.flatnonzero(_independent(triangles, np.full((1, len(lengths)), _ALIASED))[1])


def leave_one_out_errors(
    columns: Array, responses: Array, weights: Array, widths: list[int]
) -> Array:
    """Score the fits on the first `width` columns, for each width, from one factorisation.

    A score is the sum over the responses (n, r) of log PRESS, where PRESS is the weighted sum of
    (e / (1 - h))^2. It is infinite for a fit with no residual degrees of freedom.
    """
    fit = factorise(columns, weights)
    centred = fit.groups.demean(responses)[1] * fit.columns.root[:, None]
    rounding = 1e-20 * (centred**2).sum(axis=0) + np.finfo(float).tiny
    errors = np.full(len(widths), np.inf)
    for index, width in enumerate(widths):
        rank = 1 + np.count_nonzero(fit.kept[0, :width])
        if rank < len(columns):
            basis = fit.basis[:, :rank]
            residuals = centred - basis @ (basis.T @ centred)
            left_out = left_out_residuals(residuals, row_dots(basis, basis), centred)
            errors[index] = np.log((left_out**2).sum(axis=0) + rounding).sum()
    return errors


def left_out_residuals(residuals: Array, leverage: Array, centred: Array) -> Array:
    """Return e / (1 - h), (n, r), or the `centred` response where no other row can predict it."""
    alone = leverage[:, None] > _FULL_LEVERAGE
    return np.where(alone, centred, ratio(residuals, 1 - leverage[:, None]))


def _factorised(columns: Columns, matrix: Array) -> LinearFit:
    """Return the least squares fit of no response yet, given the standardised columns X = Q R."""
    groups = columns.groups
    tolerance = np.maximum(_ALIASED, columns.noise / columns.scale)
    triangles, kept = _independent(_triangles(matrix, groups), tolerance)
    inverse = _inverse(triangles, kept)
    scores = apply_by_code(groups.codes, matrix, inverse)
    if np.abs(inverse).max(initial=0) * _NEARLY_ALIASED > 1:  # X R^-1 is not yet quite orthonormal
        again = _inverse(*_independent(_triangles(scores, groups), tolerance[:, kept.any(axis=0)]))
        scores = apply_by_code(groups.codes, scores, again)
        inverse = inverse @ again
    factor = inverse / columns.scale[:, :, None]
    fit = LinearFit.of_factor(columns, kept, factor, scores)
    if kept.all():
        return fit

    dropped = ~kept.all(axis=0)
    explained = triangles[:, :, dropped]
    explained *= np.where(np.isfinite(columns.scale), columns.scale, 0)[:, None, dropped]
    return replace(fit, aliases=(fit.aliases - factor @ explained) * ~kept[:, None, dropped])


def _triangles(matrix: Array, groups: Grouping) -> Array:
    """Return R (G, h, p) of the QR factorisation of each group's rows of some columns (n, p).

    Each column has a length of 1 or 0 in each group. h is p, unless there are fewer rows.
    """
    width = matrix.shape[1]
    if not width:
        return np.zeros((groups.count, 0, 0))
    if groups.count == 1:
        return _triangle(matrix)[None]
    triangles = np.zeros((groups.count, width, width))
    # Groups of about one size are factorised together, filled up with rows of zeros.
    heights = 2 ** np.ceil(np.log2(np.maximum(groups.sizes, width))).astype(int)
    positions = groups.positions()
    for height in np.unique(heights):
        chosen = heights == height
        rows = np.flatnonzero(chosen[groups.codes])
        stack = np.zeros((chosen.sum(), height, width))
        stack[np.cumsum(chosen)[groups.codes[rows]] - 1, positions[rows]] = matrix[rows]
        triangles[chosen] = np.linalg.qr(stack, "r")
    return triangles


def _triangle(matrix: Array) -> Array:
    """Return that of one group, by Cholesky's method where that is safe, as it is the quicker."""
    size, width = matrix.shape
    if size > width:
        with suppress(np.linalg.LinAlgError):
            wide = matrix.T
            triangle = np.linalg.cholesky(cross_products(wide, wide)).T
            if triangle.diagonal().min() > _LEAST_PIVOT:
                return triangle
    triangle = matrix[:0]
    step = max(_SLAB_CELLS // width - width, 4 * width)
    for start in range(0, size, step):
        stacked = np.vstack([triangle, matrix[start : start + step]])
        triangle = np.asarray(np.linalg.qr(stacked, "r"))
    return triangle


def _independent(triangles: Array, tolerance: Array) -> tuple[Array, Array]:
    """Do what `_gram_schmidt` does to triangles, which seldom need anything done."""
    diagonals = np.diagonal(triangles, axis1=1, axis2=2)
    if diagonals.shape == tolerance.shape and (np.abs(diagonals) > tolerance).all():
        return triangles, np.ones(tolerance.shape, bool)
    return _gram_schmidt(triangles, tolerance)


def _gram_schmidt(roots: Array, tolerance: Array) -> tuple[Array, Array]:
    """Keep each column of which the kept ones before leave more than `tolerance` unexplained.

    `roots` (G, h, p) have the columns' inner products. The result is the columns' coordinates
    (G, q, p) on an axis for each of the q that any group keeps, and the marks (G, p) of the kept.
    """
    axes = np.zeros(roots.transpose(0, 2, 1).shape)
    kept = np.zeros(tolerance.shape, bool)
    count = 0
    for index in range(roots.shape[2]):
        earlier = axes[:, :count]
        unexplained = roots[:, None, :, index]
        for _ in range(2):  # the second round removes the first one's rounding
            unexplained = unexplained - (unexplained @ earlier.transpose(0, 2, 1)) @ earlier
        length = np.sqrt(row_dots(unexplained, unexplained))
        kept[:, index] = length[:, 0] > tolerance[:, index]
        axes[:, count] = unexplained[:, 0] / np.where(kept[:, [index]], length, np.inf)
        count += bool(kept[:, index].any())
    return axes[:, :count] @ roots, kept


def _inverse(coordinates: Array, kept: Array) -> Array:
    """Invert each group's coordinates (G, q, p) on its kept columns, into (G, p, q)."""
    if kept.all():
        return np.linalg.inv(coordinates)
    some = kept.any(axis=0)
    own = kept[:, None, some]
    square = np.where(own, np.triu(coordinates[:, :, some]), np.eye(coordinates.shape[1]))
    inverse = np.zeros(coordinates.transpose(0, 2, 1).shape)
    inverse[:, some] = np.linalg.inv(square) * own
    return inverse
