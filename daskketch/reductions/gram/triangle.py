"""Reduce tall blocks to short ones with the same cross-products.

A block is a pair (left, right) = Q'(B, D), for dense columns B, coded columns D, and some orthonormal Q
whose span holds B. So it gives B'B and B'D, but not D'D.
"""

from typing import Any

import numpy as np
from scipy.linalg import lapack, solve_triangular

from daskketch.kernels.jit import kernel

Block = tuple[np.ndarray, np.ndarray]

# Cross-products lose as many digits as their condition number has. Past five, the rows are used instead.
_LEAST_RCOND = 1e-5
_NARROW = 64  # columns: up to here BLAS is slower than a plain kernel, and Householder is cheap


def cross_products(tile: np.ndarray) -> np.ndarray:
    """tile @ tile.T, for a C-ordered tile."""
    if len(tile) > _NARROW:
        with np.errstate(over="ignore", invalid="ignore"):
            return tile @ tile.T
    out = np.empty((len(tile), len(tile)))
    _narrow_cross_products(tile, out)
    return out


@kernel(fastmath={"reassoc", "contract"})
def _narrow_cross_products(tile: np.ndarray, out: np.ndarray) -> None:
    # Three rows against three at a time, so that nine sums stay in registers. The last row fills any gap.
    last = len(tile) - 1
    for a in range(0, last + 1, 3):
        for b in range(0, a + 1, 3):
            x, y, z = tile[a], tile[min(a + 1, last)], tile[min(a + 2, last)]
            u, v, w = tile[b], tile[min(b + 1, last)], tile[min(b + 2, last)]
            xu = xv = xw = yu = yv = yw = zu = zv = zw = 0.0
            for i in range(len(x)):
                xu, xv, xw = xu + x[i] * u[i], xv + x[i] * v[i], xw + x[i] * w[i]
                yu, yv, yw = yu + y[i] * u[i], yv + y[i] * v[i], yw + y[i] * w[i]
                zu, zv, zw = zu + z[i] * u[i], zv + z[i] * v[i], zw + z[i] * w[i]
            sums = (xu, xv, xw, yu, yv, yw, zu, zv, zw)
            for cell in range(9):
                row, column = min(a + cell // 3, last), min(b + cell % 3, last)
                out[row, column] = out[column, row] = sums[cell]


def from_cross_products(gram: np.ndarray, cross: np.ndarray) -> Block | None:
    """The block for B'B and B'D, or None if B is too near collinear for these to determine it."""
    norms = np.sqrt(gram.diagonal())
    live = np.flatnonzero(norms)
    if not len(live) or not np.isfinite(norms).all():
        return None
    norms = norms[live]
    try:
        root = np.linalg.cholesky(gram[np.ix_(live, live)] / norms / norms[:, None]).T
    except np.linalg.LinAlgError:
        return None
    if not lapack.dpocon(root, 1.0)[0] > _LEAST_RCOND:
        return None
    left = np.zeros((len(live), len(gram)))
    left[:, live] = root * norms
    right = cross[live] / norms[:, None]
    return left, solve_triangular(root, right, trans="T", check_finite=False) if right.size else right


def by_householder(left: np.ndarray, right: np.ndarray) -> Block:
    if not right.shape[1]:
        triangle: Any = np.linalg.qr(left, mode="r")
        return triangle, right[: len(triangle)]
    basis, triangle = np.linalg.qr(left)
    return triangle, basis.T @ right


def stacked(blocks: list[Block], dense: int, coded: int) -> Block:
    """One block for all of them, no taller than wide, whose first column is zero below the first row.

    Columns that a block lacks come last, and are zero in it.
    """
    height = sum(len(left) for left, _ in blocks)
    lefts, rights = np.zeros((height, dense)), np.zeros((height, coded))
    row = 0
    for left, right in blocks:
        lefts[row : row + len(left), : left.shape[1]] = left
        rights[row : row + len(left), : right.shape[1]] = right
        row += len(left)
    if height <= dense and not lefts[1:, 0].any():
        return lefts, rights
    if height > dense > _NARROW:
        block = from_cross_products(lefts.T @ lefts, lefts.T @ rights)
        if block is not None:
            return block
    return by_householder(lefts, rights)


def semidefinite_root(gram: np.ndarray, norms: np.ndarray, tolerance: float) -> np.ndarray:
    """F with F'F = gram, but for directions under `tolerance` times the squared norms. Overwrites `gram`."""
    norms = np.where(norms > 0, norms, 1.0)
    gram /= norms
    gram /= norms[:, None]
    if gram.diagonal().max(initial=0) <= tolerance:  # LAPACK takes its first pivot however small it is
        return np.zeros((0, len(gram)))
    root, pivots, rank, _ = lapack.dpstrf(gram.T, tol=tolerance, overwrite_a=True)
    rows = np.triu(root[:rank])[:, np.argsort(pivots)]
    rows *= norms
    return rows
