"""Robust and clustered variances from exact cross-products in bands.

A band's score is S_b = X_b'y - X_b'X_b·β. If each cluster has a band of its own, Σ S_b·S_b' is the full data's
meat. If rows or clusters are hashed into B bands, B/(B - 1)·Σ (S_b - S̄)(S_b - S̄)' is unbiased for it: this is
the random-groups method of survey statistics.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from daskketch.band_moments import BandMoments
from daskketch.errors import SketchError
from daskketch.inference.fits import BlockFit
from daskketch.inference.linalg import ratio
from daskketch.inference.problem import Problem
from daskketch.inference.results import Banding, FitOptions, Variance
from daskketch.inference.variance.bands import (
    FEW_CLUSTER_DF,
    FEW_CLUSTERS,
    band_warnings,
    check_count,
    satterthwaite,
)
from daskketch.inference.variance.base import named, shown
from daskketch.inference.variance.exact import counted_parameters, rare_levels, two_way, within_one_cluster
from daskketch.inference.variance.jackknife import check_demeaned_within_clusters, leave_one_out
from daskketch.inference.variance.sandwich import Meat, sandwiches, small_sample_factor

# Each coefficient's exact leverage in each band takes this many numbers at most.
_MOST_PRODUCTS = 1 << 21


@dataclass(frozen=True)
class _Term:
    """The variance by one grouping of the rows."""

    covariance: np.ndarray
    factor: float  # the small-sample factor in it
    df: np.ndarray  # (p,)
    shares: np.ndarray  # (B, p) of each coefficient's leverage
    alone: np.ndarray  # (p,) it cannot be identified without one of the groups


def moments_variance(problem: Problem, fits: Sequence[BlockFit], options: FitOptions) -> Variance:
    (fit,), data = fits, problem.data
    row_groups = data.share_read is not None and options.cov != "robust"
    by_rows = not (problem.clusters or row_groups)
    groupings = data.band_moments[-1:] if by_rows else data.band_moments[: 1 if row_groups else None]
    if options.cov == "jackknife" and by_rows and data.totals.frequency:
        raise SketchError("cov='jackknife' with frequency weights needs cluster=. Use cov='robust'.")
    if options.cov == "jackknife":
        check_demeaned_within_clusters(problem, "cov='jackknife'")
    count = min(each.count for each in groupings)
    check_count(count, row_groups)
    jackknife = row_groups or options.cov == "jackknife"
    terms = [_term(problem, fit, each, by_rows, jackknife) for each in groupings]
    if data.demeaned is not None and problem.clusters and not jackknife:
        terms = _by_fixest_rules(terms, groupings)

    total, warnings = two_way(problem, fit, [term.covariance for term in terms])
    hashed = [(term, each.count) for term, each in zip(terms, groupings, strict=True) if each.hashed]
    # The variance that hashing adds to each variance, over twice the latter's square.
    hashing = sum((term.covariance.diagonal() ** 2 / (bands - 1) for term, bands in hashed), np.zeros(fit.p))
    hashing = ratio(hashing, total.diagonal() ** 2)
    df = np.min([term.df for term in terms[:2]] + [ratio(1, hashing, np.inf).clip(1)], axis=0)

    coarsest = min(range(len(terms[:2])), key=lambda at: groupings[at].count)
    alone = np.any([term.alone for term in terms[:2]], axis=0)
    if by_rows:
        warnings += _few_bands(groupings[0]) or rare_levels(problem, fit) or _few_rows(problem, fit, df)
    else:
        warnings += _few_bands(groupings[coarsest]) or band_warnings(problem, fit, count, df, alone)
    bands = min((bands for _, bands in hashed), default=0)
    full = total.diagonal()
    if options.target == "sample":
        total = total * (1 - (data.share_read or 1))
    return Variance(
        total,
        [total],
        full,
        df,
        min(fit.p, count - 1, bands // 2 or count),
        band_shares=terms[coarsest].shares if row_groups or groupings[coarsest].hashed else None,
        warnings=warnings,
        factor=terms[0].factor,
        banding=Banding(bands, np.sqrt(hashing / 2)),
    )


def _term(problem: Problem, fit: BlockFit, moments: BandMoments, by_rows: bool, jackknife: bool) -> _Term:
    count, nobs, filled = moments.count, fit.block.count, moments.sizes > 0
    single_rows = by_rows and not moments.hashed
    if jackknife:
        changes, alone = leave_one_out(fit, moments)
        factor = (count - 1) / count
        covariance = factor * changes.T @ changes
    else:
        sums = moments.products(fit.block.uncentre(np.eye(len(fit.rotation))), fit.residual_weights)
        if (
            moments.hashed
        ):  # the scores of a test's residual, or those under frequency weights, need not sum to zero
            sums = sums - sums.mean(axis=0)
        meat, parameters = Meat(sums, None if single_rows else count), counted_parameters(problem, fit)
        (covariance,) = sandwiches(fit.loadings, [meat], nobs, parameters)
        factor = small_sample_factor(nobs, parameters, None if moments.hashed else meat.clusters)
        alone = np.zeros(fit.p, bool) if by_rows else within_one_cluster(fit, sums, count)
    leverage = _leverage(fit, moments)[filled]
    df, shares = satterthwaite(leverage[None], leverage[None])
    df = np.full(fit.p, float(fit.df)) if single_rows else np.minimum(df, count - 1)
    return _Term(covariance, factor, df, shares, alone)


def _by_fixest_rules(terms: Sequence[_Term], groupings: Sequence[BandMoments]) -> list[_Term]:
    """With absorbed effects every term takes the least G in G/(G - 1), and tests take G - 1, as in `feols`."""
    counts = [each.count for each in groupings if not each.hashed]
    changed = []
    for term, each in zip(terms, groupings, strict=True):
        scale = min(counts) / (min(counts) - 1) if counts else 1.0
        if not each.hashed:  # for shared bands, B/(B - 1) is no correction but part of the estimate
            scale *= (each.count - 1) / each.count
            term = replace(term, df=np.full(len(term.df), each.count - 1.0))
        changed.append(replace(term, covariance=scale * term.covariance, factor=scale * term.factor))
    return changed


def _leverage(fit: BlockFit, moments: BandMoments) -> np.ndarray:
    """(B, p) each band's sum of squared influences. For a large model, each regressor's own spread stands in."""
    if moments.pairs.shape[1] * fit.p <= _MOST_PRODUCTS:
        return moments.squares(fit.block.uncentre(fit.loadings)).clip(0)
    return moments.spreads()[:, list(fit.model.x)]


def _few_rows(problem: Problem, fit: BlockFit, df: np.ndarray) -> list[str]:
    decided = (df < min(FEW_CLUSTER_DF, fit.df)) & shown(problem, fit)
    if not decided.any():
        return []
    return [
        f"A few rows of high leverage decide {named(problem, fit, decided)}: the errors there are rough, with as "
        f"few as {df[decided].min():.1f} degrees of freedom. Look for outliers in the regressors."
    ]


def _few_bands(moments: BandMoments) -> list[str]:
    if not moments.hashed or moments.most >= FEW_CLUSTERS:
        return []
    return [f"With m={moments.most} bands the standard errors are rough. Use m=64 or more, or leave m out."]
