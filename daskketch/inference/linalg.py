"""Triangular factors, and a test of rank that depends on neither units nor offsets."""

from contextlib import suppress
from typing import NamedTuple

import numpy as np
from scipy.linalg import lapack

from daskketch.errors import SketchError

# Cholesky loses about this factor of the 16 digits, so it is trusted only up to here.
MOST_CONDITION = 1e6
# NumPy and SciPy each bring a BLAS, and the idle threads of one spin while the other works, which doubles the
# time of a wide fit. So SciPy gets only jobs that are too small to wake its threads.
_SMALL = 64
_CACHED_VALUES = 1 << 15


class Stored(NamedTuple):
    """The rounding error of columns that were stored in less than double precision."""

    error: np.ndarray  # the most that its norm can be
    source: np.ndarray  # equal for columns that were computed from the same stored ones

    def of_relation(self, relation: np.ndarray, k: int) -> float:
        """The error in a relation of column k to earlier ones.

        A power of x is computed from x as it was stored, so the rounding of x plays no part between them.
        """
        kin = self.source == self.source[k]
        error = np.where(kin, 0, self.error) if kin[:k].any() else self.error
        return float(np.abs(relation) @ error)


def cross_products(matrix: np.ndarray) -> np.ndarray:
    with np.errstate(over="ignore", invalid="ignore"):
        return matrix.T @ matrix


def triangle(matrix: np.ndarray, gram: np.ndarray | None = None) -> np.ndarray:
    """The square R of a QR decomposition: by Cholesky where that is as good, else by Householder.

    `gram` holds the matrix's cross-products, if they are known.
    """
    gram = cross_products(matrix) if gram is None else gram
    norms = np.sqrt(gram.diagonal())
    if not np.isfinite(norms).all():
        raise SketchError("The squares of the data overflow. Divide the largest columns by a constant.")
    if norms.all():
        with suppress(np.linalg.LinAlgError):
            factor = np.linalg.cholesky(gram / norms / norms[:, None]).T
            if lapack.dpocon(factor, 1.0)[0] * MOST_CONDITION > 1:
                return factor * norms
    factor = np.zeros_like(gram)
    if len(matrix):
        factor[: len(matrix)] = np.linalg.qr(matrix, mode="r")
    return factor


def invert(factor: np.ndarray) -> np.ndarray:
    """The inverse of an upper triangle; NaN if it has none."""
    if not factor.diagonal().all():
        return np.full_like(factor, np.nan)
    if len(factor) <= _SMALL:
        return lapack.dtrtri(factor)[0]
    half, inverse = len(factor) // 2, np.zeros_like(factor)
    inverse[:half, :half], inverse[half:, half:] = invert(factor[:half, :half]), invert(factor[half:, half:])
    with np.errstate(over="ignore", invalid="ignore"):
        inverse[:half, half:] = -inverse[:half, :half] @ factor[:half, half:] @ inverse[half:, half:]
    return inverse


def has_full_rank(inverse: np.ndarray, tolerance: np.ndarray, stored: Stored | None = None) -> bool:
    """Whether `collinear` would find nothing, given the inverse of the columns' triangle.

    Column k of the inverse is the relation of column k to the earlier ones, over the norm of its residual.
    """
    with np.errstate(over="ignore", invalid="ignore"):
        errors = tolerance @ np.abs(inverse)
        if stored is not None:
            errors += [stored.of_relation(relation, k) for k, relation in enumerate(inverse.T)]
        return bool((errors < 1).all())


def collinear(
    matrix: np.ndarray, tolerance: np.ndarray, stored: Stored | None = None
) -> dict[int, np.ndarray]:
    """The columns that earlier kept columns explain, each with a relation v for which matrix @ v ≈ 0.

    A residual is rounding error if its norm is under Σ |v_i|·tolerance_i, plus what `stored` allows.
    """
    height, width = matrix.shape
    basis = np.zeros((width, height))  # orthonormal rows
    makeup = np.zeros((width, width))  # basis = makeup @ matrix.T
    found, rank = {}, 0
    for k in range(width):
        residual, shares = matrix[:, k], np.zeros(rank)
        for _ in range(2):  # the second sweep restores orthogonality
            step = basis[:rank] @ residual
            residual, shares = residual - step @ basis[:rank], shares + step
        relation = -shares @ makeup[:rank]
        relation[k] = 1
        norm = np.linalg.norm(residual)
        if norm <= np.abs(relation) @ tolerance + (stored.of_relation(relation, k) if stored else 0):
            found[k] = relation
        else:
            basis[rank], makeup[rank] = residual / norm, relation / norm
            rank += 1
    return found


def weighted_gram(rows: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """Σ weight·row·row', for weights that are not negative."""
    scaled = rows * np.sqrt(weights)[:, None]
    return scaled.T @ scaled


def cached_columns(matrix: np.ndarray) -> int:
    """How many of the columns stay in the cache together."""
    return max(1, _CACHED_VALUES // max(len(matrix), 1))


def column_squares(matrix: np.ndarray) -> np.ndarray:
    return np.einsum("ij,ij->j", matrix, matrix)


def ratio(top: np.ndarray | float, bottom: np.ndarray, otherwise: float = 0.0) -> np.ndarray:
    """top / bottom, or `otherwise` where the bottom is not positive."""
    result = np.full(np.broadcast(top, bottom).shape, otherwise)
    return np.divide(top, bottom, out=result, where=bottom > 0)


def positive_part(covariance: np.ndarray, metric: np.ndarray) -> np.ndarray:
    """The nearest positive semidefinite matrix, in the units in which metric'metric is the identity."""
    inverse = invert(metric)
    return from_white(inverse.T @ covariance @ inverse, metric)


def from_white(white: np.ndarray, metric: np.ndarray) -> np.ndarray:
    """`positive_part` of metric'·white·metric.

    Clipping the eigenvalues at zero would add to their sum, so all are first lowered by enough to keep it.
    """
    values, vectors = np.linalg.eigh(white)
    cuts = (np.cumsum(values[::-1]) - max(values.sum(), 0)) / np.arange(1, len(values) + 1)
    root = (vectors * np.sqrt((values - cuts.max()).clip(0))).T @ metric
    return root.T @ root
