"""What each kind of variance returns, and the sandwich that most of them share."""

from collections.abc import Sequence

import numpy as np

from daskketch.errors import listing
from daskketch.inference.fits import BlockFit, Products, scores_of
from daskketch.inference.linalg import column_squares, ratio, weighted_gram
from daskketch.inference.problem import Problem

THIN_ROWS = 40
UNDERSTATED = 1.25  # a variance too small by this factor makes a 5% test reject 8% of the time


def of_mean(variances: Sequence[np.ndarray]) -> np.ndarray:
    """The variance of the mean of independent estimates: ΣV_j/J²."""
    return sum(variances[1:], variances[0]) / len(variances) ** 2


def residual_df(fits: Sequence[BlockFit]) -> np.ndarray:
    return np.full(fits[0].p, float(sum(fit.df for fit in fits)))


def shown(problem: Problem, fit: BlockFit) -> np.ndarray:
    """The coefficients that the table prints. Warnings speak of no others."""
    return np.array([c not in problem.hidden for c in fit.model.x])


def named(problem: Problem, fit: BlockFit, which: np.ndarray) -> str:
    return listing(problem.names[c] for c, chosen in zip(fit.model.x, which, strict=True) if chosen)


def band_sums(band: np.ndarray, rows: np.ndarray) -> np.ndarray:
    """The sum of the rows in each band, from band 0 to the highest."""
    return np.column_stack([np.bincount(band, column) for column in rows.T])


def robust_squares(fit: BlockFit, expected: np.ndarray) -> np.ndarray:
    """HC1's estimate of each row's variance, e²·m/(m - p), raised for thin coefficients."""
    squares = fit.residuals**2 * (fit.block.count / fit.df)
    return raise_thin(squares, expected, fit.influence, is_thin(fit.effective_rows, fit.block.count))


def robust_covariance(fit: BlockFit, squares: np.ndarray, weights: np.ndarray | float = 1.0) -> np.ndarray:
    """Σ weight·h·h'·square over the rows. A whole score takes the place of h·e in `robust_squares`."""
    if not fit.whole_score:
        return weighted_gram(fit.influence, squares * weights)
    factor = np.full(len(squares), fit.block.count / fit.df)
    raised = (squares - fit.residuals**2 * factor).clip(0)
    scores = scores_of(fit.block.values, fit.whole_score)
    return weighted_gram(scores, factor * weights) + weighted_gram(fit.influence, raised * weights)


def mixing_variance(values: np.ndarray, products: Products, band: np.ndarray | None = None) -> np.ndarray:
    """The variance of the sum of the scores, over draws of rows that are normal within each band.

    By Isserlis's theorem, products h·e and g·r in a band of k rows have covariance (Σhg'·Σer + Σhr·Σg'e)/k.
    """
    band = np.zeros(len(values), int) if band is None else band
    sizes = np.bincount(band)
    pairs = [(values @ loadings, values @ c) for loadings, c in products]
    total = np.zeros((pairs[0][0].shape[1],) * 2)
    for h, e in pairs:
        for g, r in pairs:
            total += (h.T * ratio(np.bincount(band, e * r), sizes)[band]) @ g
            total += (band_sums(band, h * r[:, None]).T / (sizes + 1)) @ band_sums(band, g * e[:, None])
    return (total + total.T) / 2


def is_thin(effective: np.ndarray, count: int) -> np.ndarray:
    """Coefficients that rest on few rows, both outright and for a sketch of this size."""
    return effective < min(THIN_ROWS, max(count / 20, min(4, count / 10)))


def raise_thin(
    squares: np.ndarray, expected: np.ndarray, influence: np.ndarray, thin: np.ndarray
) -> np.ndarray:
    """Raise the rows behind each thin coefficient until its variance is at least the homoskedastic one.

    A fit passes close to such rows, so their residuals say little. Raising rows, and not entries of the
    covariance, keeps it positive semidefinite and keeps contrasts right.
    """
    if not thin.any():
        return squares
    shares = influence[:, thin] ** 2
    shares *= ratio(1, shares.sum(axis=0))
    shortfall = ((expected - squares) @ shares).clip(0)
    behind = shares >= column_squares(shares) / 10
    lift = ratio(shortfall, expected @ (shares * behind))
    return squares + expected * (behind * lift).max(axis=1)


def heteroskedastic(fits: Sequence[BlockFit], expected: Sequence[np.ndarray]) -> np.ndarray:
    """Coefficients whose robust variance exceeds the classical one by much, and beyond chance."""
    classical, excess, excess_variance, effective = np.zeros((4, fits[0].p))
    for fit, level in zip(fits, expected, strict=True):
        parts = fit.influence**2 * level[:, None]
        surprise = ratio(fit.residuals**2 * (fit.block.count / fit.df), level, 1.0) - 1
        classical += parts.sum(axis=0)
        excess += surprise @ parts
        excess_variance += column_squares(parts) * np.mean(surprise**2)
        effective += fit.effective_rows
    return (
        (excess > (UNDERSTATED - 1) * classical)
        & (excess > 4 * np.sqrt(excess_variance))
        & (effective > THIN_ROWS)
    )


def full_given_total(
    total: np.ndarray, sketching_variance: np.ndarray, homoskedastic: np.ndarray, df: np.ndarray | float
) -> np.ndarray:
    """The full fit's variances: the total less the sketching variance, where that is beyond chance."""
    rest = total - sketching_variance
    return np.where(rest - homoskedastic > 3 * sketching_variance * np.sqrt(2 / df), rest, homoskedastic)
