"""Variances for countsketches and dense projections.

The variance for the population is the sketching variance about the full fit, plus the full fit's own.
"""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from daskketch.compressed import Compressed, SketchKind
from daskketch.inference.fits import BlockFit, map_fits
from daskketch.inference.linalg import ratio, weighted_gram
from daskketch.inference.problem import Problem
from daskketch.inference.results import FitOptions, Variance
from daskketch.inference.variance.auxiliary import full_variance
from daskketch.inference.variance.base import (
    UNDERSTATED,
    band_sums,
    full_given_total,
    heteroskedastic,
    mixing_variance,
    named,
    of_mean,
    residual_df,
    robust_covariance,
    robust_squares,
    shown,
)


def projection_variance(problem: Problem, fits: Sequence[BlockFit], options: FitOptions) -> Variance:
    data = problem.data
    sketch_variances = map_fits(sketch_variance, fits)
    full = homoskedastic_full(fits, sketch_variances)
    if data.kind is SketchKind.ORTHOGONAL:
        # Dobriban-Liu: the factor is 1 - mJ/n, with p taken from both. Independent sketches each see only m.
        seen = fits[0].df * fits[0].block.parts / (data.J if data.independent else 1)
        sketch_variances = [
            V * max(0, 1 - seen / max(data.totals.nrows - fits[0].p, 1)) for V in sketch_variances
        ]
    pooled = of_mean(sketch_variances)
    # A disjoint sketch saw one row in J, and a fit on those has J times the full fit's variance.
    parts = 1 if data.independent else fits[0].block.parts

    if options.target == "sample":
        df = _sketch_variance_df(fits)
        return Variance(
            pooled, [V + (parts - 1) * full for V in sketch_variances], full.diagonal(), df, len(df)
        )
    # Absorbed effects shrink the data's residuals, which only the full fit's part must be corrected for.
    if shows_full_variance(data) and not data.absorbed_df:
        return _from_rows(problem, fits, options, pooled.diagonal(), full.diagonal())
    return with_full_variance(problem, fits, options, sketch_variances, full, parts)


def shows_full_variance(data: Compressed) -> bool:
    """Whether each row of the data lies in one row of the sketch, whose square then holds its own."""
    return data.kind is SketchKind.HASHED and not data.independent and not data.totals.frequency


def row_variance(fit: BlockFit) -> np.ndarray:
    """Each row's variance over draws of the sketch: RSS/(k - p), or the like for each band.

    Rows that no data reached count among the k, since they were as likely to be reached.
    """
    band, squares = fit.block.data.band, fit.residuals**2 * (fit.block.count / fit.df)
    if band is None:
        return np.full(len(squares), squares.mean())
    band = band[fit.block.span]
    return np.bincount(band, squares)[band] / np.bincount(band)[band]


def sketch_variance(fit: BlockFit) -> np.ndarray:
    """The variance about the full fit: Ahfock et al. eq. 6, and Lee-Ng (2022) Theorem 4.4 for 2SLS.

    A band of k rows adds (Σh²·Σe² + (Σhe)²)/k. The second term vanishes only for a whole sketch.
    """
    band = fit.block.data.band
    if fit.whole_score:
        band = None if band is None else band[fit.block.span]
        return mixing_variance(fit.block.values, fit.whole_score, band) * (fit.block.count / fit.df)
    if band is None:
        return fit.rss / fit.df * (fit.block.count / len(fit.residuals)) * fit.bread
    band = band[fit.block.span]
    scores = band_sums(band, fit.influence * fit.residuals[:, None])
    return weighted_gram(fit.influence, row_variance(fit)) + weighted_gram(
        scores, 1 / (np.bincount(band) + 1)
    )


def homoskedastic_full(fits: Sequence[BlockFit], sketch_variances: Sequence[np.ndarray]) -> np.ndarray:
    """σ²(X'X)⁻¹ of the full data: the sketching variance is (n - p)/(k - p) times it."""
    if fits[0].whole_score:
        sketch_variances = [sketch_variance(replace(fit, whole_score=())) for fit in fits]
    data = fits[0].block.data
    spare = max(data.totals.nobs - fits[0].p - data.absorbed_df, 1)
    scaled = [
        V * ((len(fit.residuals) - fit.p) / spare) for fit, V in zip(fits, sketch_variances, strict=True)
    ]
    return of_mean(scaled) * len(fits)


def with_full_variance(
    problem: Problem,
    fits: Sequence[BlockFit],
    options: FitOptions,
    sketch_variances: Sequence[np.ndarray],
    homoskedastic: np.ndarray,
    parts: int,
) -> Variance:
    """Add the full fit's own variance to that of the mean, and `parts` times it to each sketch's."""
    data, sketching_variance, df = problem.data, of_mean(sketch_variances), residual_df(fits)
    rows = data.rows if data.auxiliary_sketch is None and shows_full_variance(data) else data.auxiliary_sketch
    full, plain, warnings = homoskedastic, homoskedastic.diagonal(), []
    total = sketching_variance.diagonal() + plain
    if rows is not None:
        robust, error = full_variance(rows, fits)
        excess = robust.diagonal() - plain
        if options.cov == "classical":
            understated = (excess > (UNDERSTATED - 1) * total) & (excess > 4 * error)
            warnings = _classical_warning(problem, fits[0], understated)
        elif options.estimator in ("complete", "liml") or (error < total / 5).all():
            full = robust
        else:
            # A partial estimator can be so precise that this error would swamp its variance.
            if (excess > np.sqrt(2 * np.log(3 * len(df))) * error).any():
                full = robust
            if (unsure := (error >= total / 5) & (plain > total / 10) & shown(problem, fits[0])).any():
                warnings.append(
                    f"The errors of {named(problem, fits[0], unsure)} rest much on the full fit's own "
                    "variance, which this sketch is too small to estimate well if the data are "
                    "heteroskedastic. Use a larger m, or estimator='complete'."
                )
        plain = np.where(excess > 3 * error, full.diagonal(), plain)
    elif options.cov == "robust" and (plain > total / 100).any():
        warnings.append(
            "This sketch cannot show how heteroskedastic the data are, so the full fit's part of the "
            "errors assumes a constant variance. Use method='countsketch' with pooling='disjoint'."
        )
    return Variance(
        sketching_variance + full,
        [V + parts * full for V in sketch_variances],
        plain,
        df,
        len(df),
        warnings=warnings,
    )


def _sketch_variance_df(fits: Sequence[BlockFit]) -> np.ndarray:
    """Satterthwaite's where each band has a variance of its own, since a large band can hold most of it."""
    band, df = fits[0].block.data.band, residual_df(fits)
    if band is None:
        return df
    parts = [fit.influence**2 * row_variance(fit)[:, None] for fit in fits]
    rows = np.concatenate([band[fit.block.span] for fit in fits])
    shares = band_sums(rows, np.concatenate(parts))
    shares = ratio(shares, shares.sum(axis=0))
    return np.minimum(df, ratio(1, ratio(1, np.bincount(rows)) @ shares**2, 1.0))


def _from_rows(
    problem: Problem,
    fits: Sequence[BlockFit],
    options: FitOptions,
    sketching_variance: np.ndarray,
    full: np.ndarray,
) -> Variance:
    """HC1, or the textbook formula, on the rows of each countsketch."""
    df = residual_df(fits)
    if options.cov == "robust":
        # A bucket that holds a given row has that row's variance on top of the usual n/mJ rows'.
        crowding = 1 + len(problem.data.rows) / problem.data.totals.nrows
        each = map_fits(
            lambda fit: robust_covariance(fit, robust_squares(fit, crowding * row_variance(fit))), fits
        )
        total = of_mean(each)
        effective = np.sum([fit.effective_rows for fit in fits], axis=0)
        full = full_given_total(total.diagonal(), sketching_variance, full, effective)
        return Variance(total, each, full, df, len(df), row_wise=True)
    each = [fit.rss / fit.df * fit.bread for fit in fits]
    total = of_mean(each)
    understated = sketching_variance + full > UNDERSTATED * total.diagonal()
    understated |= heteroskedastic(fits, [np.full(len(fit.residuals), fit.rss / fit.df) for fit in fits])
    return Variance(
        total, each, full, df, len(df), warnings=_classical_warning(problem, fits[0], understated)
    )


def _classical_warning(problem: Problem, fit: BlockFit, understated: np.ndarray) -> list[str]:
    understated = understated & shown(problem, fit)
    if not understated.any():
        return []
    share = len(problem.data.rows) / problem.data.totals.nrows
    return [
        f"The classical errors of {named(problem, fit, understated)} are too small for the population: at "
        f"mJ/n = {share:.2g} the full fit's own variance matters, the more so as the data are "
        "heteroskedastic. Use cov='robust'."
    ]
