"""The full fit's own robust variance, from a countsketch of the same data."""

from collections.abc import Sequence

import numpy as np

from daskketch.inference.fits import BlockFit, effective_rows, scores_of
from daskketch.inference.linalg import column_squares, from_white, invert, ratio, triangle
from daskketch.inference.variance.base import is_thin, mixing_variance, raise_thin


def full_variance(auxiliary_sketch: np.ndarray, fits: Sequence[BlockFit]) -> tuple[np.ndarray, np.ndarray]:
    """Σ h·h'·e² over the data with HC1's factor, and the standard deviation that chance gives its diagonal.

    Over M buckets, E[Σ (h·e)²] = (1 - 3/M)·Σ h²e² + (Σe²·Σh² + 2(Σhe)²)/M, with the sums on the right
    over the data. The buckets' own Σe²·Σh²/M estimates the second term, and Σhe is zero at the full fit.
    """
    values = fits[0].block.align(auxiliary_sketch)
    residuals = values @ np.mean([fit.combination for fit in fits], axis=0)
    # The inverse of a sketched Gram matrix is too large by k/(k - p), with empty buckets among the k.
    scales = [(1 - f.p / len(f.residuals)) / f.block.parts for f in fits]
    loadings = np.mean([f.loadings * scale for f, scale in zip(fits, scales, strict=True)], axis=0)
    influence = values[:, : len(loadings)] @ loadings

    M, squares = len(residuals), residuals**2
    level = np.full(M, squares.mean())
    effective = effective_rows(influence)
    error = column_squares(influence) * np.sqrt(ratio(np.var(squares), effective))
    squares = raise_thin(squares, level, influence, is_thin(effective, M))
    metric = triangle(np.concatenate([fit.root.T for fit in fits]))
    white = influence @ invert(metric)
    excess = (white.T * (squares - level)) @ white
    if fits[0].whole_score:
        products = tuple(
            (
                np.mean([L * scale for (L, _), scale in zip(pairs, scales, strict=True)], axis=0)
                @ invert(metric),
                np.mean([c for _, c in pairs], axis=0),
            )
            for pairs in zip(*(fit.whole_score for fit in fits), strict=True)
        )
        scores, raised = scores_of(values, products), squares - residuals**2
        excess = scores.T @ scores + (white.T * raised) @ white - mixing_variance(values, products)
    excess /= max(1 - 3 / M, 0.5)
    nobs, absorbed = fits[0].block.data.totals.nobs, fits[0].block.data.absorbed_df
    covariance = from_white(excess, metric) * (nobs / max(nobs - fits[0].p - absorbed, 1))
    return covariance, error * (nobs / (nobs - absorbed))
