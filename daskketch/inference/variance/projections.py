"""Variances for countsketches and dense projections.

The variance for the population is the sketch's noise about the full fit, plus the full fit's own.
"""

from collections.abc import Sequence

import numpy as np

from daskketch.compressed import Compressed, Law
from daskketch.inference.fits import BlockFit
from daskketch.inference.linalg import weighted_gram
from daskketch.inference.problem import Problem
from daskketch.inference.results import Options
from daskketch.inference.variance import witness
from daskketch.inference.variance.base import (
    UNDERSTATED,
    Variance,
    full_given_total,
    heteroskedastic,
    named,
    of_mean,
    residual_df,
    robust_squares,
)


def projection_variance(problem: Problem, fits: Sequence[BlockFit], options: Options) -> Variance:
    data, df = problem.data, residual_df(fits)
    noises = [sketch_noise(fit) for fit in fits]
    full = homoskedastic_full(fits, noises)
    if data.law is Law.ORTHOGONAL:
        # Dobriban-Liu: orthogonal rows lose nothing once they are as many as the data's.
        left = [max(0.0, 1 - fit.df / max(data.moments.nrows - fit.p, 1)) for fit in fits]
        pooled = of_mean([V * _unseen(data, fits, fit) for V, fit in zip(noises, fits, strict=True)])
        noises = [V * share for V, share in zip(noises, left, strict=True)]
    else:
        pooled = of_mean(noises)
    # A disjoint sketch saw one row in J, and a fit on those has J times the full fit's variance.
    parts = 1 if data.independent else fits[0].block.parts

    if options.target == "sample":
        return Variance(pooled, [V + (parts - 1) * full for V in noises], full.diagonal(), df, len(df))
    if shows_full_variance(data):
        return _from_rows(problem, fits, options, pooled.diagonal(), full.diagonal())
    full, warnings = add_robustness(problem, fits, options, pooled, full)
    each = [V + parts * full for V in noises]
    return Variance(pooled + full, each, full.diagonal(), df, len(df), warnings=warnings)


def shows_full_variance(data: Compressed) -> bool:
    """Whether each row of the data lies in one row of the sketch, whose square then holds its own."""
    return data.law is Law.HASHED and not data.independent and not data.moments.frequency


def row_noise(fit: BlockFit) -> np.ndarray:
    """Each row's variance over draws of the sketch: RSS/(k - p), or the like for each band.

    Rows that no data reached count among the k, since they were as likely to be reached.
    """
    band, squares = fit.block.data.band, fit.residuals**2 * (fit.block.count / fit.df)
    if band is None:
        return np.full(len(squares), squares.mean())
    band = band[fit.block.span]
    return np.bincount(band, squares)[band] / np.bincount(band)[band]


def sketch_noise(fit: BlockFit) -> np.ndarray:
    """The variance about the full fit: Ahfock et al. eq. 6, and Lee-Ng (2022) Theorem 4.4 for 2SLS."""
    if fit.block.data.band is None:
        return fit.rss / fit.df * (fit.block.count / len(fit.residuals)) * fit.bread
    return weighted_gram(fit.influence, row_noise(fit))


def homoskedastic_full(fits: Sequence[BlockFit], noises: Sequence[np.ndarray]) -> np.ndarray:
    """σ²(X'X)⁻¹ of the full data: the noise is (n - p)/(k - p) times it."""
    spare = max(fits[0].block.data.moments.nobs - fits[0].p, 1)
    scaled = [V * ((len(fit.residuals) - fit.p) / spare) for fit, V in zip(fits, noises, strict=True)]
    return of_mean(scaled) * len(fits)


def add_robustness(
    problem: Problem, fits: Sequence[BlockFit], options: Options, noise: np.ndarray, full: np.ndarray
) -> tuple[np.ndarray, list[str]]:
    """The full fit's own variance under `options.cov`, given the homoskedastic one, and warnings."""
    data = problem.data
    rows = data.rows if data.witness is None and shows_full_variance(data) else data.witness
    if rows is None:
        if options.cov == "classical" or (full.diagonal() < 0.01 * noise.diagonal()).all():
            return full, []
        return full, [
            "This sketch cannot show how heteroskedastic the data are, so the full fit's part of the "
            "errors assumes a constant variance. Use method='countsketch' with pooling='disjoint'."
        ]
    robust, doubt = witness.full_variance(rows, fits)
    excess, total = robust.diagonal() - full.diagonal(), (noise + full).diagonal()
    if options.cov == "classical":
        understated = (excess > (UNDERSTATED - 1) * total) & (excess > 4 * doubt)
        return full, _classical_warning(problem, fits[0], understated)
    # A partial estimator can be so precise that the doubt would swamp its variance.
    if options.estimator == "complete" or (doubt < 0.2 * total).all() or (excess > 3 * doubt).any():
        return robust, []
    unsure = (doubt >= 0.2 * total) & (full.diagonal() > 0.2 * total)
    if not unsure.any():
        return full, []
    return full, [
        f"The errors of {named(problem, fits[0], unsure)} rest much on the full fit's own variance, which "
        "this sketch is too small to estimate robustly, so a constant variance was assumed. "
        "Use a larger m, or estimator='complete'."
    ]


def _unseen(data: Compressed, fits: Sequence[BlockFit], fit: BlockFit) -> float:
    """1 - mJ/n with p taken from both; each of J independent projections sees only m."""
    seen = fit.df * len(fits) / (data.J if data.independent else 1)
    return max(0.0, 1 - seen / max(data.moments.nrows - fit.p, 1))


def _from_rows(
    problem: Problem, fits: Sequence[BlockFit], options: Options, noise: np.ndarray, full: np.ndarray
) -> Variance:
    """HC1, or the textbook formula, on the rows of each countsketch."""
    df = residual_df(fits)
    if options.cov == "robust":
        each = [weighted_gram(fit.influence, robust_squares(fit, row_noise(fit))) for fit in fits]
        total = of_mean(each)
        effective = np.sum([fit.effective_rows for fit in fits], axis=0)
        return Variance(total, each, full_given_total(total.diagonal(), noise, full, effective), df, len(df))
    each = [fit.rss / fit.df * fit.bread for fit in fits]
    total = of_mean(each)
    understated = noise + full > UNDERSTATED * total.diagonal()
    understated |= heteroskedastic(fits, [np.full(len(fit.residuals), fit.rss / fit.df) for fit in fits])
    return Variance(
        total, each, full, df, len(df), warnings=_classical_warning(problem, fits[0], understated)
    )


def _classical_warning(problem: Problem, fit: BlockFit, understated: np.ndarray) -> list[str]:
    if not understated.any():
        return []
    share = len(problem.data.rows) / problem.data.moments.nrows
    return [
        f"The classical errors of {named(problem, fit, understated)} are too small for the population: at "
        f"mJ/n = {share:.2g} the full fit's own variance matters, the more so as the data are "
        "heteroskedastic. Use cov='robust'."
    ]
