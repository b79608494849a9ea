"""The columns of a regression: centred, scaled and factorised, with aliased ones set aside.

With s a row's share of the weight, a column x becomes sqrt(s) (x - mean) / spread, of length 1.
The constant, sqrt(s), comes first. The k columns that are kept make the matrix Q R, of shape
(n, k), with Q orthonormal and R upper triangular.

Only numpy's linear algebra is used. scipy's brings a second pool of BLAS threads, and alternating
between the two on small matrices can be a hundred times slower.
"""

from __future__ import annotations

import numpy as np

from ssinference.core import Array
from ssinference.core.hat import Hat
from ssinference.core.products import cross_products, mix

_ALIASED = 1e-8  # of a column's spread is all that earlier columns leave unexplained
_NEARLY_ALIASED = 1e-2
_ROUNDING = 8 * np.finfo(float).eps  # of a column's size is noise, whatever its spread
_LEAST_PIVOTS = (1e-4, 0.999)  # that the first and the second round of Cholesky accept


class Standardised:
    """A constant and some columns (n, p), on rows with these weights (n,).

    Only constant columns are set aside, as a penalised fit can use all the others. `shift` is what
    was already taken off the columns; it says how many digits they can have.

    Attributes
    ----------
    shares, root : (n,)
        Each row's s, and its square root.
    means, spread, noise : (p,)
        Each column's mean, its standard deviation, and the size of its rounding error.
    scale : (p,)
        The spread, or infinity if that is only noise, so that a constant column becomes zero.
    matrix : (n, p + 1)
        The constant and the standardised columns.
    kept : (k - 1,)
        The positions of the columns that are not set aside.
    """

    def __init__(self, columns: Array, weights: Array, shift: Array | float = 0.0) -> None:
        self.shares = weights / weights.sum()
        self.root = np.sqrt(self.shares)
        self.means = self.shares @ columns
        self.matrix: Array = np.empty((len(columns), columns.shape[1] + 1), order="F")
        deviations = self.matrix[:, 1:]
        self.matrix[:, 0] = 1
        np.subtract(columns, self.means, out=deviations)
        self.matrix *= self.root[:, None]
        self.spread = np.sqrt(np.einsum("ij,ij->j", deviations, deviations))
        self.noise = _ROUNDING * np.hypot(self.means + shift, self.spread)
        varies = self.spread > self.noise
        self.scale = np.where(varies, self.spread, np.inf)
        deviations /= self.scale
        self.kept: Array = np.flatnonzero(varies)

    @property
    def rank(self) -> int:
        """k, the number of columns that are kept, with the constant."""
        return len(self.kept) + 1

    @property
    def aliased(self) -> Array:
        """The positions of the columns that are set aside."""
        return np.delete(np.arange(len(self.means)), self.kept)

    def aliases(self) -> Array:
        """Return (p, aliased columns): slopes b under which x @ b is the same on every row."""
        aliased = self.aliased
        slopes = np.zeros((len(self.means), len(aliased)))
        slopes[aliased, np.arange(len(aliased))] = 1
        return slopes

    def whitening(self) -> Array:
        """Return the matrix, (k - 1, k - 1), that gives the kept columns a variance of 1."""
        return np.diag(1 / self.scale[self.kept])

    def nearly_collinear(self) -> bool:
        """Tell whether sums of squares would lose digits that the fit needs."""
        return False


class Regressors(Standardised):
    """Columns for least squares, of which each that earlier ones explain is set aside too.

    `matrix` has only the k columns that are kept. It is Q R, where Q is the basis of `hat` and R
    is `triangle`.
    """

    def __init__(self, columns: Array, weights: Array, shift: Array | float = 0.0) -> None:
        super().__init__(columns, weights, shift)
        matrix = self.matrix
        basis, triangle = _orthonormalise(matrix)
        self._full_triangle = triangle  # R of every column, the aliased ones included
        tolerance = np.maximum(_ALIASED, self.noise / self.scale)
        independent = _independent_columns(triangle, np.concatenate([[0], tolerance]))
        if len(independent) < matrix.shape[1]:
            rotation, triangle = np.linalg.qr(triangle[:, independent])
            basis = basis @ rotation
            matrix = matrix[:, independent]
        self.kept = independent[1:] - 1
        self.matrix = matrix
        self.triangle = triangle
        self.hat = Hat(basis, self.root)

    def aliases(self) -> Array:
        """Return, for each aliased column, a 1 for it and minus its slopes on the kept ones."""
        kept = self.kept
        aliased = self.aliased
        triangle = self._full_triangle[:, 1:]
        standardised = np.linalg.lstsq(triangle[:, kept], triangle[:, aliased], rcond=None)[0]
        slopes = super().aliases()
        slopes[kept] = -standardised * self.spread[aliased] / self.scale[kept, None]
        return slopes

    def whitening(self) -> Array:
        """Return the matrix, (k - 1, k - 1), that makes the kept columns uncorrelated."""
        inverse = np.linalg.inv(self.triangle[1:, 1:])
        return np.asarray(inverse / self.scale[self.kept, None])

    def nearly_collinear(self) -> bool:
        """Tell whether sums of squares would lose more than about four digits."""
        if len(self.kept) < 2:
            return False
        return bool(np.abs(np.diagonal(self.triangle)).min() < _NEARLY_ALIASED)


def independent_columns(matrix: Array) -> Array:
    """List the columns that are no combination of earlier ones, with no constant added."""
    lengths = np.linalg.norm(matrix, axis=0)
    _, triangle = np.linalg.qr(matrix)
    return _independent_columns(triangle, _ALIASED * lengths)


def _orthonormalise(matrix: Array) -> tuple[Array, Array]:
    """Return Q and R of a matrix (n, p) whose columns have length 1 or 0.

    With X'X = L L', Q is X L'^-1 and R is L'. Two such rounds are as accurate as Householder's QR
    unless columns are nearly aliased, and they do not wake BLAS's threads, which stall small fits
    on a busy machine.
    """
    triangle = np.eye(matrix.shape[1])
    if matrix.shape[1] == 1:
        return matrix, triangle
    transposed = matrix.T
    for least_pivot in _LEAST_PIVOTS:
        lower = _cholesky(cross_products(transposed, transposed), least_pivot)
        if lower is None:
            basis, triangle = np.linalg.qr(matrix)
            return basis, triangle
        transposed = mix(np.linalg.inv(lower), transposed)
        triangle = lower.T @ triangle
    return transposed.T, triangle


def _cholesky(gram: Array, least_pivot: float) -> Array | None:
    """Return L with L L' = gram, or None if its diagonal does not stay above `least_pivot`."""
    try:
        lower = np.linalg.cholesky(gram)
    except np.linalg.LinAlgError:
        return None
    return lower if np.diagonal(lower).min() > least_pivot else None


def _independent_columns(triangle: Array, tolerance: Array) -> Array:
    """List the columns of R of which the kept ones before leave more than `tolerance` unexplained.

    This is Gram and Schmidt's method, on R in place of the tall matrix.
    """
    height, count = triangle.shape
    if height == count and (np.abs(np.diagonal(triangle)) > tolerance).all():
        return np.arange(count)
    basis = np.empty((min(height, count), height))  # a row for each kept column
    kept: list[int] = []
    for index, column in enumerate(triangle.T):
        earlier = basis[: len(kept)]
        unexplained = column
        for _ in range(2):  # the second round removes the first one's rounding
            unexplained = unexplained - (earlier @ unexplained) @ earlier
        length = np.linalg.norm(unexplained)
        if length > tolerance[index] and len(kept) < len(basis):
            basis[len(kept)] = unexplained / length
            kept.append(index)
    return np.array(kept, dtype=int)
