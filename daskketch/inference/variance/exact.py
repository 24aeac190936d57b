"""Variances of the full fit. All but the classical one take a second pass over the data."""

from collections.abc import Sequence

import numpy as np

from daskketch.inference.fits import BlockFit
from daskketch.inference.linalg import column_squares, invert, triangle
from daskketch.inference.problem import Problem, Scores
from daskketch.inference.results import FitOptions, Variance
from daskketch.inference.variance.bands import FEW_CLUSTER_DF, FEW_CLUSTERS, check_count
from daskketch.inference.variance.base import named, residual_df, shown
from daskketch.inference.variance.sandwich import Meat, sandwiches

FEWEST_ROWS = 6


def classical_variance(problem: Problem, fits: Sequence[BlockFit], options: FitOptions) -> Variance:
    """σ²(X̂'X̂)⁻¹, with σ² = e'e/(N - K)."""
    (fit,) = fits
    classical = fit.rss / fit.df * fit.bread
    return Variance(classical, [classical], classical.diagonal(), residual_df(fits), fit.p)


def zero_variance(problem: Problem, fits: Sequence[BlockFit], options: FitOptions) -> Variance:
    full = classical_variance(problem, fits, options)
    zero = np.zeros_like(full.covariance)
    warning = "An exact fit on all the data is the full fit, so its errors for target='sample' are zero."
    return Variance(zero, [zero], full.full, full.df, 0, warnings=[warning])


def second_pass_variance(problem: Problem, fits: Sequence[BlockFit], options: FitOptions) -> Variance:
    """HC1 or CR1, as in statsmodels and Stata."""
    (fit,) = fits
    assert problem.scores is not None
    number, groupings = _residual_number(problem, fit), problem.scores.groupings
    sums = [fit.block.align(each.factors[number])[:, : len(fit.rotation)] for each in groupings]
    if problem.clusters:
        return _clustered(problem, fit, sums, groupings)
    (total,) = sandwiches(fit.loadings, [Meat(sums[0])], fit.block.count, fit.block.count - fit.df)
    return Variance(
        total, [total], total.diagonal(), residual_df(fits), fit.p, warnings=rare_levels(problem, fit)
    )


def _residual_number(problem: Problem, fit: BlockFit) -> int:
    """Which of the residuals that the second pass was given is this fit's, up to rounding."""
    assert problem.scores is not None
    rows, own = problem.data.rows, fit.residual_weights
    gaps = np.linalg.norm(rows @ (problem.scores.residuals - own[:, None]), axis=0)
    if gaps.min() > 1e-9 * np.linalg.norm(rows, axis=0) @ np.abs(own):
        raise RuntimeError("The second pass did not gather the scores of this residual.")
    return int(gaps.argmin())


def rare_levels(problem: Problem, fit: BlockFit) -> list[str]:
    if not (rare := _rare(fit) & shown(problem, fit)).any():
        return []
    return [
        f"Only a few rows identify {named(problem, fit, rare)}, so the robust errors there are too "
        "small. Merge rare levels, the base level too, or use cov='classical' for them."
    ]


def _rare(fit: BlockFit) -> np.ndarray:
    """Dummies that few rows identify, because their own level or the base level is rare."""
    block, totals, k = fit.block, fit.block.data.totals, len(fit.model.exogenous)
    columns = list(fit.model.exogenous)
    dummy = np.isclose(column_squares(block.data.rows[:, columns]), totals.sums[columns], rtol=1e-9, atol=0)
    # Among dummies alone, an entry of (X'X)⁻¹ is about 1/(rows of its level) + 1/(rows of the base level).
    rare, places = np.zeros(fit.p, bool), np.flatnonzero(dummy)
    if len(places):
        factor = block.factor[:k, :k] if dummy.all() else triangle(block.factor[:k, places])
        rare[places] = column_squares(invert(factor).T) * totals.weight / totals.nobs > 1 / FEWEST_ROWS
    return rare & (np.array(fit.model.x) != 0)


def counted_parameters(problem: Problem, fit: BlockFit) -> int:
    """K in the small-sample factor.

    If some effects are nested in the clusters, it is fixest's: all effects together count as one constant,
    and each that is not nested adds its levels less one.
    """
    if problem.scores is not None and problem.scores.absorbed_df is not None:
        return fit.p + problem.scores.absorbed_df
    if problem.data.demeaned is not None:
        return fit.p + problem.data.demeaned.unnested_df
    if not any(effect.nested for effect in problem.effects):
        return fit.p
    dummies = {0}.union(*(effect.columns for effect in problem.effects))
    others = sum(column not in dummies for column in fit.model.x)
    return 1 + others + sum(effect.levels - 1 for effect in problem.effects if not effect.nested)


def two_way(problem: Problem, fit: BlockFit, terms: Sequence[np.ndarray]) -> tuple[np.ndarray, list[str]]:
    """V₁ + V₂ - V₁₂ (Cameron, Gelbach and Miller, 2011), or the only term; and warnings.

    A variance that comes out negative gives way to the larger one-way variance. The others stay as they are.
    """
    if len(terms) == 1:
        return terms[0], []
    total = terms[0] + terms[1] - terms[2]
    negative = total.diagonal() <= 0
    total[negative], total[:, negative] = 0, 0
    total[negative, negative] = np.maximum(terms[0].diagonal(), terms[1].diagonal())[negative]
    if not (negative := negative & shown(problem, fit)).any():
        return total, []
    return total, [
        f"The two-way variance of {named(problem, fit, negative)} came out negative, as it can with few clusters. "
        "The larger of the one-way variances is shown instead."
    ]


def _clustered(
    problem: Problem, fit: BlockFit, sums: Sequence[np.ndarray], groupings: Sequence[Scores]
) -> Variance:
    sizes = [each.sizes[each.sizes > 0].astype(float) for each in groupings if each.sizes is not None]
    counts = [each.n_clusters or 0 for each in groupings]
    meats, count = [Meat(*each) for each in zip(sums, counts, strict=True)], min(counts)
    check_count(count, groups=False)
    absorbed = problem.scores is not None and problem.scores.absorbed_df is not None
    terms = sandwiches(fit.loadings, meats, fit.block.count, counted_parameters(problem, fit), absorbed)
    total, warnings = two_way(problem, fit, terms)
    # Satterthwaite, if a cluster's variance grows as its size squared. For equal sizes it is G - 1,
    # which fixest always takes.
    effective = [count] if absorbed else [np.sum(each**2) ** 2 / np.sum(each**4) for each in sizes[:2]]
    df = max(1.0, float(min(effective)) - 1)

    if folded := [own for each, own in zip(groupings, counts, strict=True) if each.folded]:
        warnings.append(
            f"The clusters were too many to list, so they were hashed into {min(folded):,} groups. The errors are "
            f"valid, but differ from the exact ones by about {(2 * min(folded)) ** -0.5:.2%}."
        )
    if count < FEW_CLUSTERS or df < FEW_CLUSTER_DF:
        warnings.append(
            f"The {count:,} clusters are {'few' if count < FEW_CLUSTERS else 'very unequal'}, so the errors "
            f"are rough and may be too small. Tests use {df:.1f} degrees of freedom."
        )
    within = [within_one_cluster(fit, each, own) for each, own in zip(sums[:2], counts, strict=False)]
    if (alone := np.any(within, axis=0) & shown(problem, fit)).any():
        warnings.append(
            f"Without one cluster, {named(problem, fit, alone)} cannot be identified. The errors there leave "
            "out what varies between clusters, and can be far too small. The other errors are not affected."
        )
    rank = min(fit.p, count - 1)
    return Variance(total, [total], total.diagonal(), np.full(fit.p, df), rank, warnings=warnings)


def within_one_cluster(fit: BlockFit, sums: np.ndarray, count: int) -> np.ndarray:
    """Coefficients that lean on a direction in which every cluster's score is zero, as its own dummy's is."""
    white = sums @ fit.rotation
    values, vectors = np.linalg.eigh(white.T @ white)
    silent = values < 1e-8 * fit.rss / fit.df
    if np.count_nonzero(~silent) >= min(fit.p, count - 1):
        return np.zeros(fit.p, bool)
    return ((fit.root @ vectors[:, silent]) ** 2).sum(axis=1) > 0.1 * fit.bread.diagonal()
