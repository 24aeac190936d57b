"""How well each sketch embeds a model's columns, and the worst error that this allows."""

from dataclasses import dataclass
from itertools import pairwise

import numpy as np
from scipy import linalg

from daskketch.compressed import SketchKind
from daskketch.errors import SketchError
from daskketch.inference.blocks import Block
from daskketch.inference.fits import BlockFit
from daskketch.inference.linalg import collinear
from daskketch.inference.problem import Problem
from daskketch.inference.results import FitOptions
from daskketch.inference.solution import solve

RESAMPLES = 9


@dataclass(frozen=True)
class Embedding:
    rank: int  # of the model's kept regressors and instruments
    # Estimates the least ε with (1 - ε)‖Av‖² ≤ ‖Ãv‖² ≤ (1 + ε)‖Av‖² over those columns and the response.
    distortion: float
    bound: float  # on ‖β - the full fit's β‖ at that distortion; infinite where the theorem gives none


@dataclass(frozen=True)
class Diagnostics:
    sketches: tuple[Embedding, ...]
    stack: Embedding  # of all J together


def diagnose(problem: Problem) -> Diagnostics:
    data, J = problem.data, problem.data.J
    if data.kind is SketchKind.GREEDY:
        raise SketchError(
            "Rows chosen by leverage are not an embedding of the data, so they have no distortion."
        )
    if data.partly_read:
        raise SketchError(
            "Nothing bounds how far unread row groups lie from the others. Sketch all the data."
        )
    fit = solve(problem, FitOptions("classical", "sample", "stack", "complete")).fits[0]
    rank = _rank(fit.block)
    if data.kind.exact:
        return Diagnostics((Embedding(rank, 0.0, 0.0),), Embedding(rank, 0.0, 0.0))

    redundant = collinear(fit.block.factor, fit.block.tolerance, fit.block.stored())
    basis = np.linalg.qr(np.delete(fit.block.values, list(redundant), axis=1))[0]
    distortion = _resampled_distortion(basis)
    stack = Embedding(rank, distortion, error_bound(fit, distortion))
    if J == 1:
        return Diagnostics((stack,), stack)
    sketches = []
    for lo, hi in pairwise(data.bounds):
        # The stack stands in for the data. It holds this sketch too, which hides 1/J of the variance.
        distortion = _norm(J * basis[lo:hi].T @ basis[lo:hi] - np.eye(basis.shape[1])) * (J / (J - 1)) ** 0.5
        own_rank = _rank(Block.of(data, fit.model, slice(lo, hi), J))
        if own_rank < rank:
            distortion = max(distortion, 1.0)
        sketches.append(Embedding(own_rank, distortion, error_bound(fit, distortion)))
    return Diagnostics(tuple(sketches), stack)


def error_bound(fit: BlockFit, epsilon: float) -> float:
    """The worst ‖β - full β‖ of an ε-embedding, with the data's own quantities estimated from `fit`."""
    if epsilon >= 1:
        return np.inf
    block, residual = fit.block, np.sqrt(fit.rss * fit.block.count / fit.df)
    places = block.places(fit.model.x)
    x = block.factor[:, places] + np.outer(block.factor[:, 0], block.means[places])
    least = linalg.svdvals(x)[-1]
    if not fit.model.endogenous:
        # Ahfock et al. eq. 3, keeping the factor 1/(1 - ε) that it absorbs into ε.
        return float(epsilon / (1 - epsilon) * residual / least)

    # Lee and Ng (2022), Theorem 4.2, with one ε for their three. Their lone f2 is multiplied by ‖e‖, so
    # that the bound has the units of y.
    basis = np.linalg.qr(block.factor[:, places])[0]
    strength = linalg.svdvals(basis[: len(fit.model.z)])[-1] ** 2
    f1 = (epsilon + epsilon * (epsilon + 2)) / (1 - epsilon)
    f2 = epsilon + epsilon * (1 + epsilon) / (1 - epsilon)
    if strength < 2 * f1:  # Assumption 4.1 (iv)
        return np.inf
    return float((f2 + epsilon * (1 + f2)) * residual / (least * strength) * (1 + 2 * f1 / strength))


def _rank(block: Block) -> int:
    return len(block.columns) - 1 - len(collinear(block.factor[:, :-1], block.tolerance[:-1]))


def _resampled_distortion(basis: np.ndarray) -> float:
    """The median distortion of the rows under bootstrap weights of mean and variance 1."""
    rng = np.random.default_rng(0)
    draws = [(basis.T * (rng.poisson(size=len(basis)) - 1.0)) @ basis for _ in range(RESAMPLES)]
    return float(np.median([_norm(draw) for draw in draws]))


def _norm(symmetric: np.ndarray) -> float:
    return float(np.abs(np.linalg.eigvalsh(symmetric)).max())
