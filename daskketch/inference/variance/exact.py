"""Variances of the full fit. All but the classical one take a second pass over the data."""

from collections.abc import Iterable

import numpy as np

from daskketch.inference.fits import BlockFit
from daskketch.inference.linalg import column_squares, invert
from daskketch.inference.problem import Problem, Scores
from daskketch.inference.results import Options
from daskketch.inference.variance.bands import FEW_CLUSTER_DF, FEW_CLUSTERS, check_count
from daskketch.inference.variance.base import Variance, named, residual_df, shown

FEWEST_ROWS = 6


class SharedPass:
    """One second pass for every residual that a fit needs: `ask` for them all before reading any."""

    def __init__(self, problem: Problem) -> None:
        self._problem = problem
        self._asked: dict[bytes, np.ndarray] = {}
        self._scores: Scores | None = None

    def ask(self, recipes: Iterable[np.ndarray]) -> None:
        """Each recipe gives a residual as a combination of the problem's columns."""
        for recipe in recipes:
            if self._scores is not None and recipe.tobytes() not in self._asked:
                raise RuntimeError("A residual was asked for after the second pass was made.")
            self._asked.setdefault(recipe.tobytes(), recipe)

    @property
    def scores(self) -> Scores:
        if self._scores is None:
            assert self._problem.second_pass is not None
            self._scores = self._problem.second_pass(np.column_stack(list(self._asked.values())))
        return self._scores

    def factor(self, recipe: np.ndarray) -> np.ndarray:
        self.ask([recipe])
        return self.scores.factors[list(self._asked).index(recipe.tobytes())]


def exact_variance(problem: Problem, fit: BlockFit, options: Options, shared: SharedPass) -> Variance:
    """The textbook formula, HC1 or CR1, as in statsmodels and Stata."""
    classical, df = fit.rss / fit.df * fit.bread, residual_df([fit])
    if options.target == "sample":
        zero = np.zeros_like(classical)
        warning = "An exact fit on all the data is the full fit, so its errors for target='sample' are zero."
        return Variance(zero, [zero], classical.diagonal(), df, 0, warnings=[warning])
    if options.cov == "classical":
        return Variance(classical, [classical], classical.diagonal(), df, fit.p)

    sums = fit.block.align(shared.factor(fit.recipe))[:, : len(fit.rotation)]
    if options.cov == "cluster":
        return _clustered(problem, fit, sums, shared.scores)
    scores = sums @ fit.loadings
    total, warnings = scores.T @ scores * (fit.block.count / fit.df), []
    if (rare := _rare(fit) & shown(problem, fit)).any():
        warnings.append(
            f"Only a few rows identify {named(problem, fit, rare)}, so the robust errors there are too "
            "small. Merge rare levels, the base level too, or use cov='classical' for them."
        )
    return Variance(total, [total], total.diagonal(), df, fit.p, warnings=warnings)


def _rare(fit: BlockFit) -> np.ndarray:
    """Dummies that few rows identify, because their own level or the base level is rare."""
    block, moments, k = fit.block, fit.block.data.moments, len(fit.model.exogenous)
    columns = list(fit.model.exogenous)
    dummy = np.isclose(column_squares(block.data.rows[:, columns]), moments.sums[columns], rtol=1e-9, atol=0)
    # A dummy's entry of (X'X)⁻¹ is about 1/(rows of its level) + 1/(rows of the base level).
    inverse = column_squares(invert(block.factor[:k, :k]).T) * moments.weight / moments.nobs if k else 0
    return np.pad(dummy & (np.array(columns) != 0) & (inverse > 1 / FEWEST_ROWS), (0, fit.p - k))


def cluster_factor(problem: Problem, fit: BlockFit, gathered: Scores) -> float:
    """G/(G - 1)·(N - 1)/(N - K).

    If some effects are nested in the clusters, K is fixest's: all effects together count as one constant,
    and each that is not nested adds its levels less one.
    """
    assert gathered.sizes is not None
    clusters, rows, counted = np.count_nonzero(gathered.sizes), fit.block.count, fit.p
    if any(gathered.nested):
        dummies = {0}.union(*(effect.columns for effect in problem.effects))
        counted = 1 + sum(column not in dummies for column in fit.model.x)
        counted += sum(
            e.levels - 1 for e, nested in zip(problem.effects, gathered.nested, strict=True) if not nested
        )
    return float(clusters / (clusters - 1) * (rows - 1) / max(rows - counted, 1))


def _clustered(problem: Problem, fit: BlockFit, sums: np.ndarray, gathered: Scores) -> Variance:
    assert gathered.sizes is not None
    sizes = gathered.sizes[gathered.sizes > 0].astype(float)
    count = len(sizes)
    check_count(count, groups=False)
    scores = sums @ fit.loadings
    total = scores.T @ scores * cluster_factor(problem, fit, gathered)
    # Satterthwaite, if a cluster's variance grows as its size squared. For equal sizes it is G - 1.
    df = max(1.0, float(np.sum(sizes**2) ** 2 / np.sum(sizes**4)) - 1)

    warnings = []
    if gathered.folded:
        warnings.append(
            f"The clusters were too many to list, so they were hashed into {count:,} groups. The errors are "
            f"valid, but differ from the exact ones by about {(2 * count) ** -0.5:.2%}."
        )
    if count < FEW_CLUSTERS or df < FEW_CLUSTER_DF:
        warnings.append(
            f"The {count:,} clusters are {'few' if count < FEW_CLUSTERS else 'very unequal'}, so the errors "
            f"are rough and may be too small. Tests use {df:.1f} degrees of freedom."
        )
    if (alone := _within_one_cluster(fit, sums, count) & shown(problem, fit)).any():
        warnings.append(
            f"Without one cluster, {named(problem, fit, alone)} cannot be identified. The errors there leave "
            "out what varies between clusters, and can be far too small. The other errors are not affected."
        )
    rank = min(fit.p, count - 1)
    return Variance(total, [total], total.diagonal(), np.full(fit.p, df), rank, warnings=warnings)


def _within_one_cluster(fit: BlockFit, sums: np.ndarray, count: int) -> np.ndarray:
    """Coefficients that lean on a direction in which every cluster's score is zero, as its own dummy's is."""
    white = sums @ fit.rotation
    values, vectors = np.linalg.eigh(white.T @ white)
    silent = values < 1e-8 * fit.rss / fit.df
    if np.count_nonzero(~silent) >= min(fit.p, count - 1):
        return np.zeros(fit.p, bool)
    return ((fit.root @ vectors[:, silent]) ** 2).sum(axis=1) > 0.1 * fit.bread.diagonal()
