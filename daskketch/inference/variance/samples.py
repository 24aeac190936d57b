"""Variances for sketches whose rows are rows of the data."""

from collections.abc import Sequence

import numpy as np

from daskketch.compressed import SketchKind
from daskketch.inference.blocks import Block
from daskketch.inference.fits import BlockFit, effective_rows, fit_block
from daskketch.inference.linalg import positive_part, ratio, triangle, weighted_gram
from daskketch.inference.problem import Problem
from daskketch.inference.results import FitOptions, Variance
from daskketch.inference.variance.base import (
    UNDERSTATED,
    heteroskedastic,
    named,
    of_mean,
    residual_df,
    robust_covariance,
    robust_squares,
    shown,
)

FEWEST_ROWS = 10
# Tails are heavy if a variance rests on fewer rows than this, and the residuals' kurtosis is higher than this.
# A normal distribution has a kurtosis of 3.
_FEWEST_SCORES, _HEAVY_KURTOSIS = 20, 8


def sample_variance(problem: Problem, fits: Sequence[BlockFit], options: FitOptions) -> Variance:
    """Ma et al. Theorems 1 and 3, with each row's squared score weighted by how it was drawn.

    For a row with π expected draws, the share 1 - π of its squared score is variance about the full fit
    (all of it, if drawn with replacement) and the share π is the full fit's own.
    """
    data, df = problem.data, residual_df(fits)
    population = options.target == "population"
    expected = [_homoskedastic_squares(fit) for fit in fits]
    squares = expected
    if options.cov == "robust":
        squares = [robust_squares(fit, level) for fit, level in zip(fits, expected, strict=True)]
    warnings = _warnings(problem, fits, options, expected)
    if data.kind is SketchKind.GREEDY:
        return _greedy(problem, fits, options, squares, warnings)

    pooled, each, full = [], [], []
    for fit, square in zip(fits, squares, strict=True):
        assert data.scale is not None
        draws, parts = data.scale[fit.block.span] ** -2.0, fit.block.parts
        own = draws / _repeats(fit)
        together = alone = np.ones(len(draws))
        if data.kind is SketchKind.SAMPLED:
            together = (1 - draws / (data.J if data.independent else 1)).clip(0)
            alone = (1 - draws / parts).clip(0) if parts > 1 else together
        together, alone = together + population * own, alone + population * own / parts
        pooled.append(robust_covariance(fit, square, together))
        same = np.allclose(alone, together, rtol=1e-12, atol=0)
        each.append(pooled[-1] if same else robust_covariance(fit, square, alone))
        full.append((square * own) @ fit.influence**2)
    return Variance(
        of_mean(pooled), each, of_mean(full), df, len(df), None, warnings, options.cov == "robust"
    )


def _repeats(fit: BlockFit) -> np.ndarray:
    """How many observations each row stands for."""
    data = fit.block.data
    if data.totals.frequency and data.row_weight is not None:
        return data.row_weight[fit.block.span]
    return np.ones(len(fit.residuals))


def _homoskedastic_squares(fit: BlockFit) -> np.ndarray:
    """σ² times the square of the factor on each row's error."""
    scale, shape = fit.block.data.scale, _repeats(fit)
    if scale is not None and fit.block.data.kind is not SketchKind.GREEDY:
        shape = shape * scale[fit.block.span] ** 2
    return fit.rss / fit.df * shape / shape.mean()


def _warnings(
    problem: Problem, fits: Sequence[BlockFit], options: FitOptions, expected: Sequence[np.ndarray]
) -> list[str]:
    warnings = []
    if problem.data.kind is SketchKind.GREEDY:
        warnings.append(
            "Rows chosen by leverage are not a random sample: the estimates and errors hold only if the "
            "linear model is right. method='leverage' and method='countsketch' need no such assumption."
        )
    elif 2 * len(problem.data.rows) < problem.data.totals.nrows:
        warnings += _missed_extremes(problem, fits) or _heavy_tails(problem, fits)
    if options.cov == "classical":
        if (understated := heteroskedastic(fits, expected) & shown(problem, fits[0])).any():
            warnings.append(
                f"The classical errors of {named(problem, fits[0], understated)} are too small: the data "
                "are heteroskedastic, and a sample keeps that. Use cov='robust'."
            )
        return warnings
    effective = np.sum([fit.effective_rows for fit in fits], axis=0)
    least = min(FEWEST_ROWS, sum(fit.block.count for fit in fits) / 20)
    if (few := (effective < least) & shown(problem, fits[0])).any():
        warnings.append(
            f"Only a few sampled rows decide {named(problem, fits[0], few)}, so the errors there lean on a "
            "constant variance. Use method='countsketch' or a larger m."
        )
    return warnings


def _missed_extremes(problem: Problem, fits: Sequence[BlockFit]) -> list[str]:
    """Compares the response's variance in the sample with the exact one, which the pass gathered."""
    data, response = problem.data, problem.response
    totals = data.totals
    if totals.cross is None or fits[0].model.response != response:
        return []
    mean = totals.sums[response] / totals.weight
    exact = totals.cross[response] - mean * totals.sums[response]
    squares = (data.rows[:, response] - mean * data.rows[:, 0]) ** 2
    if not (exact > 1e-9 * totals.cross[response] and squares.any()):  # a large offset leaves only rounding
        return []
    shortfall = exact / squares.sum()
    relative_error = max(squares.std() / squares.mean(), np.sqrt(2)) / np.sqrt(len(squares))
    if shortfall < UNDERSTATED or np.log(shortfall) < 4.5 * relative_error:
        return []
    return [
        f"The sample missed extreme values of {problem.names[response]!r}, whose variance is {shortfall:.3g} "
        "times as large in the data, so the errors may be far too small. Use method='countsketch', which "
        "keeps every row."
    ]


def _heavy_tails(problem: Problem, fits: Sequence[BlockFit]) -> list[str]:
    """If a few sampled scores make up a variance, most samples lack the larger ones that the data hold."""
    influence = np.concatenate([fit.influence for fit in fits])
    residuals = np.concatenate([fit.residuals for fit in fits])
    scores = effective_rows(influence * residuals[:, None])
    heavy = (scores < _FEWEST_SCORES) & (ratio(effective_rows(influence), scores) > _HEAVY_KURTOSIS)
    heavy &= shown(problem, fits[0])
    if not heavy.any():
        return []
    return [
        f"The residuals have heavy tails: a few sampled rows make up the errors of {named(problem, fits[0], heavy)}, "
        "and most samples then give intervals that are too narrow. Use method='countsketch', which keeps every "
        "row, or a much larger m."
    ]


def _greedy(
    problem: Problem,
    fits: Sequence[BlockFit],
    options: FitOptions,
    squares: Sequence[np.ndarray],
    warnings: list[str],
) -> Variance:
    """The rows are fixed given X, so only the errors vary.

    With influences h on this fit and f on the full one, the variance about the full fit is Σ(h - f)²e² over
    the chosen rows plus Σf²e² over the rest. Under homoskedasticity that is σ²((X̃'X̃)⁻¹ - (X'X)⁻¹).
    """
    data, df, J = problem.data, residual_df(fits), len(fits)
    squares = [square / _repeats(fit) for fit, square in zip(fits, squares, strict=True)]
    each = [weighted_gram(fit.influence, square) for fit, square in zip(fits, squares, strict=True)]
    total = of_mean(each)
    whole = _fit_on_auxiliary(fits[0])
    if whole is None:
        if options.target == "sample":
            warnings.append("These errors are for the population, and so too wide for the full fit.")
        return Variance(total, each, np.full(len(df), np.nan), df, len(df), warnings=warnings)

    # The rows left out have little leverage, and are given one variance.
    left_out = whole.rss * whole.block.count / whole.df - sum(fit.rss for fit in fits)
    level = max(left_out, 0) / max(data.totals.nrows - len(data.rows), 1)
    influences = [fit.z @ whole.loadings for fit in fits]
    rest = level * positive_part(whole.bread - sum(f.T @ f for f in influences), triangle(whole.root.T))
    full = rest.diagonal() + sum(square @ f**2 for f, square in zip(influences, squares, strict=True))
    if options.target == "sample":
        total = rest
        for fit, f, square in zip(fits, influences, squares, strict=True):
            total = total + weighted_gram(fit.influence / J - f, square)
    return Variance(total, each, full, df, len(df), warnings=warnings)


def _fit_on_auxiliary(fit: BlockFit) -> BlockFit | None:
    """A stand-in for the full fit, where the auxiliary sketch has the data's own cross-products."""
    data = fit.block.data
    if data.auxiliary_sketch is None or data.totals.frequency:
        return None
    values = fit.block.align(data.auxiliary_sketch)
    block = Block(
        data, slice(None), 1, len(values), fit.block.columns, fit.block.means, (values,), triangle(values)
    )
    return fit_block(block, fit.model) if block.regular else None
