"""The full fit's own robust variance, from a countsketch of the same data."""

from collections.abc import Sequence

import numpy as np

from daskketch.inference.fits import BlockFit, effective_rows
from daskketch.inference.linalg import column_squares, invert, triangle
from daskketch.inference.variance.base import is_thin, raise_thin


def full_variance(witness: np.ndarray, fits: Sequence[BlockFit]) -> tuple[np.ndarray, np.ndarray]:
    """The sandwich of the full data, and the standard deviation that chance gives its diagonal."""
    values = fits[0].block.align(witness)
    residuals = values @ np.mean([fit.combination for fit in fits], axis=0)
    # The inverse of a sketched Gram matrix is too large by k/(k - p).
    loadings = np.mean([fit.loadings * (fit.df / fit.block.count / fit.block.parts) for fit in fits], axis=0)
    metric = triangle(np.concatenate([fit.root.T for fit in fits]))
    return sandwich(values[:, : len(loadings)] @ loadings, residuals, metric)


def sandwich(
    influence: np.ndarray, residuals: np.ndarray, metric: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Σ h·h'·e² over the data, from the M buckets of a countsketch of h and e.

    Over the buckets, E[Σ (h·e)²] = (1 - 3/M)·Σ h²e² + (Σe²·Σh² + 2(Σhe)²)/M, with the sums on the right
    over the data. The buckets' own Σe²·Σh²/M estimates the second term, and Σhe is zero at the full fit.
    `metric` is a triangle whose Gram matrix has the shape of the coefficients' covariance.
    """
    M, squares = len(residuals), residuals**2
    level = np.full(M, squares.mean())
    squares = raise_thin(squares, level, influence, is_thin(effective_rows(influence), M))
    white = influence @ invert(metric)
    excess = (white.T * (squares - level)) @ white / max(1 - 3 / M, 0.5)
    norms = np.sqrt(column_squares(influence)).clip(1e-300)
    doubt = norms**2 * np.sqrt(column_squares((influence / norms) ** 2) * np.var(residuals**2))
    return _restore(excess, metric), doubt


def positive_part(covariance: np.ndarray, metric: np.ndarray) -> np.ndarray:
    """The nearest positive semidefinite matrix, in a metric that does not depend on units."""
    inverse = invert(metric)
    return _restore(inverse.T @ covariance @ inverse, metric)


def _restore(white: np.ndarray, metric: np.ndarray) -> np.ndarray:
    values, vectors = np.linalg.eigh(white)
    root = (vectors * np.sqrt(_nonnegative(values))).T @ metric
    return root.T @ root


def _nonnegative(values: np.ndarray) -> np.ndarray:
    """The nearest values of the same sum that are not negative. Clipping alone would add to the sum."""
    falling = np.sort(values)[::-1]
    cuts = (np.cumsum(falling) - max(values.sum(), 0)) / np.arange(1, len(values) + 1)
    return (values - cuts.max()).clip(0)
