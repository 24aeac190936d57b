"""Variances from bands of rows, each of which holds whole clusters or whole row groups.

Clusters get Bell and McCaffrey's CR2. Row groups get the delete-one jackknife (CR3). For 2SLS both
take their leverages from the second stage.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from daskketch.compressed import SketchKind
from daskketch.errors import SketchError
from daskketch.inference.fits import BlockFit, scores_of
from daskketch.inference.linalg import column_squares, ratio
from daskketch.inference.problem import Problem
from daskketch.inference.results import FitOptions, Variance
from daskketch.inference.variance.base import band_sums, full_given_total, named, of_mean, shown
from daskketch.inference.variance.projections import homoskedastic_full, row_variance, sketch_variance

FEW_CLUSTERS, FEW_CLUSTER_DF = 30, 10
FEWEST_GROUPS, FEW_GROUPS, FEW_GROUP_DF = 5, 20, 5


@dataclass(frozen=True)
class BandScores:
    """One fit's sums over each of the B bands of the whole sketch."""

    scores: np.ndarray  # (B, p) influence times residual, corrected for leverage
    leverage: np.ndarray  # (B, p) squared influence
    spread: np.ndarray  # (B,) the variance of a row in the band
    unseen: np.ndarray  # (p, p) variance in the directions that one band alone identifies


def band_variance(problem: Problem, fits: Sequence[BlockFit], options: FitOptions) -> Variance:
    data, J = problem.data, len(fits)
    groups = data.share_read is not None
    parts = [_band_scores(fit, power=1.0 if groups else 0.5) for fit in fits]
    count = int(np.count_nonzero(np.any([part.leverage for part in parts], axis=(0, 2))))
    check_count(count, groups)

    shrink = (count - 1) / count if groups else 1.0
    scores = np.mean([part.scores for part in parts], axis=0)
    unseen = of_mean([part.unseen for part in parts])
    total = shrink * scores.T @ scores + unseen
    each = [shrink * part.scores.T @ part.scores + part.unseen for part in parts]
    leverages = np.array([part.leverage for part in parts])
    variances = leverages * np.array([part.spread for part in parts])[..., None]
    if data.independent:  # the sketches then hold the same clusters
        variances, leverages = variances.sum(axis=0, keepdims=True), leverages.sum(axis=0, keepdims=True)
    df, shares = satterthwaite(variances, leverages)

    clustered = None
    if data.kind.exact:
        sketching_variance, full = np.zeros_like(total), total.diagonal()
    else:
        sketch_variances = [sketch_variance(fit) for fit in fits]
        sketching_variance = of_mean(sketch_variances)
        least = homoskedastic_full(fits, sketch_variances)
        if data.demeaned is not None:  # fitting K effects took the share K/N from the full fit's own variance
            lost = least * (data.demeaned.unnested_df / data.totals.nobs)
            total, each = total + lost, [V + (1 if data.independent else J) * lost for V in each]
        full = full_given_total(total.diagonal(), sketching_variance.diagonal(), least.diagonal(), df)
        clustered = _beyond_sketching(total.diagonal(), sketching_variance.diagonal(), df)
    if data.share_read is not None and options.target == "sample":
        # Reading more groups removes the variance between them, and leaves the sketching variance.
        total = (1 - data.share_read) * total + data.share_read * sketching_variance

    alone = unseen.diagonal() > 1e-6 * total.diagonal()
    warnings = band_warnings(problem, fits[0], count, df, alone)
    rank = min(len(df), count - (1 if data.independent else J))
    return Variance(
        total, each, full, df, rank, band_shares=shares, warnings=warnings, full_clustered=clustered
    )


def _beyond_sketching(total: np.ndarray, sketching_variance: np.ndarray, df: np.ndarray) -> np.ndarray:
    """Each variance less the sketching variance, where that is known to within a quarter; else NaN."""
    rest = (total - sketching_variance).clip(0)
    error = np.sqrt(2 / df * sketching_variance * (sketching_variance + 2 * rest))
    return np.where(rest > 4 * error, rest, np.nan)


def _band_scores(fit: BlockFit, power: float) -> BandScores:
    """H_b'(I - Q_b·Q_b')^-power·e_b for each band b, where Q is an orthonormal basis of X̂."""
    data = fit.block.data
    assert data.band is not None
    labels, (basis, residuals) = _by_band(data.band[fit.block.span], fit.z @ fit.rotation, fit.residuals)
    across = basis.transpose(0, 2, 1)
    # Q_b·Q_b' and Q_b'Q_b share their eigenvalues, so decompose the smaller.
    if fit.p <= basis.shape[1]:
        values, directions = np.linalg.eigh(across @ basis)
        along = residuals[:, None, :] @ basis @ directions
    else:
        values, vectors = np.linalg.eigh(basis @ across)
        directions, along = across @ vectors, residuals[:, None, :] @ vectors
    alone = values > 1 - 1e-8
    correction = np.where(alone, 0, (1 - values).clip(1e-8) ** -power)
    corrected = np.einsum("bpk,bk->bp", directions, along[:, 0] * correction)

    width = int(data.band.max()) + 1
    scores, leverage, spread = np.zeros((width, fit.p)), np.zeros((width, fit.p)), np.zeros(width)
    scores[labels] = corrected @ fit.root.T
    if fit.whole_score:
        rest = scores_of(fit.block.values, fit.whole_score) - fit.influence * fit.residuals[:, None]
        scores[labels] += band_sums(data.band[fit.block.span], rest)[labels]
    leverage[labels] = ((basis @ fit.root.T) ** 2).sum(axis=1)
    spread[data.band[fit.block.span]] = fit.rss / fit.df if data.kind.exact else row_variance(fit)
    band, which = np.nonzero(alone)
    unseen = (directions[band, :, which] * np.sqrt(spread[labels[band], None])) @ fit.root.T
    return BandScores(scores, leverage, spread, unseen.T @ unseen)


def _by_band(band: np.ndarray, *arrays: np.ndarray) -> tuple[np.ndarray, list[np.ndarray]]:
    """The bands that occur, and each array with a new first axis for them, padded with zeros."""
    labels, index, sizes = np.unique(band, return_inverse=True, return_counts=True)
    place = np.empty(len(band), dtype=int)
    place[np.argsort(band, kind="stable")] = np.arange(len(band)) - np.repeat(np.cumsum(sizes) - sizes, sizes)
    stacks = [np.zeros((len(labels), sizes.max(), *array.shape[1:])) for array in arrays]
    for stack, array in zip(stacks, arrays, strict=True):
        stack[index, place] = array
    return labels, stacks


def satterthwaite(variances: np.ndarray, leverages: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Each variance's degrees of freedom and shares by band, with each coefficient taken as its own model.

    If band b has variance v and the share l of its sketch's leverage, they are (Σv)² over
    Σv² + Σ_{b≠c} t_b·t_c, with t = v·l/(1 - l). That is B - 1 for B equal bands. The arguments are (J, B, p).
    """
    v = ratio(variances, variances.sum(axis=(0, 1)))
    share = ratio(leverages, leverages.sum(axis=1, keepdims=True)).clip(max=0.999)
    t = v * share / (1 - share)
    bottom = (v**2 - t**2).sum(axis=(0, 1)) + column_squares(t.sum(axis=1))
    return ratio(1, bottom, 1.0).clip(1), v.sum(axis=0)


def check_count(count: int, groups: bool) -> None:
    if groups and count < FEWEST_GROUPS:
        raise SketchError(
            f"Too few row groups with data were read for standard errors: {count}, where {FEWEST_GROUPS} are "
            f"the least and {FEW_GROUPS} are advised. Read a larger fraction, or all the data."
        )
    if count < 2:
        raise SketchError(
            "Clustered errors need at least two clusters. Use a finer cluster=, or cov='robust'."
        )


def band_warnings(
    problem: Problem, fit: BlockFit, count: int, df: np.ndarray, alone: np.ndarray
) -> list[str]:
    if problem.data.share_read is None:
        unit, few, few_df, remedy = "cluster", FEW_CLUSTERS, FEW_CLUSTER_DF, "Cluster more finely if you can."
        scarce = f"There are few clusters: they fill only {count} of the sketch's bands"
        if problem.data.kind is SketchKind.MOMENTS:
            bootstrap = " or wild_bootstrap()" if problem.clusters == 1 and not problem.endogenous else ""
            scarce, remedy = f"There are only {count} clusters", f"Check with cov='jackknife'{bootstrap}."
    else:
        unit, few, few_df, remedy = "row group", FEW_GROUPS, FEW_GROUP_DF, "Read a larger fraction."
        scarce = f"Only {count} row groups with data were read"
    warnings, printed = [], shown(problem, fit)
    alone = alone & printed
    if count < few:
        warnings.append(f"{scarce}, so the errors are rough and have few degrees of freedom. {remedy}")
    elif (decided := (df < few_df) & printed & ~alone).any():
        warnings.append(
            f"A few large or unusual {unit}s decide {named(problem, fit, decided)}: the errors there are "
            f"rough, with as few as {df[decided].min():.1f} degrees of freedom. {remedy}"
        )
    if alone.any():
        warnings.append(
            f"Without one {unit}, {named(problem, fit, alone)} cannot be identified. The errors there leave "
            f"out what varies between {unit}s, and can be far too small. {remedy}"
        )
    return warnings
