"""The wild cluster bootstrap with the null imposed, from the clusters' cross-products.

Each draw multiplies every cluster's restricted score by a random weight, and recomputes the Wald statistic with
its clustered covariance (MacKinnon, Nielsen and Webb, 2023). That is what refitting on y* = Xβ̃ + v·ẽ would give.
"""

from dataclasses import dataclass

import numpy as np

from daskketch.errors import SketchError, check_choice
from daskketch.inference.blocks import Block, Model
from daskketch.inference.fits import fit_block
from daskketch.inference.hypotheses import untestable, without_redundant
from daskketch.inference.problem import Problem
from daskketch.inference.results import Estimate
from daskketch.inference.variance.exact import counted_parameters
from daskketch.inference.variance.jackknife import check_demeaned_within_clusters
from daskketch.inference.variance.sandwich import small_sample_factor

_WEIGHTS = {
    "rademacher": np.array([-1.0, 1.0]),
    "webb": np.sqrt([0.5, 1, 1.5] * 2) * np.repeat([-1, 1], 3),
}
_VALUES_AT_ONCE = 1 << 20


@dataclass(frozen=True)
class Bootstrap:
    statistic: float  # t for one restriction, and F for several
    pvalue: float
    reps: int
    clusters: int  # or bands, if the clusters are more
    weights: str
    enumerated: bool  # every choice of weights was tried once
    warnings: tuple[str, ...]


def wild_bootstrap(
    problem: Problem, estimate: Estimate, R: np.ndarray, q: np.ndarray, reps: int, weights: str, seed: int
) -> Bootstrap:
    check_choice("weights", weights, _WEIGHTS)
    _check(problem, reps)
    if not R.any(axis=1).all():
        raise SketchError("A restriction involves no coefficient. Remove it.")
    (moments,), (R, q) = problem.data.band_moments, without_redundant(R, q)
    count, filled = moments.count, moments.sizes > 0
    if len(R) >= count:
        raise SketchError(untestable(len(R), estimate))
    model = Model(problem.response, tuple(estimate.columns.tolist()))
    fit = fit_block(Block.of(problem.data, model, slice(None), 1), model)

    # In an orthonormal basis of the regressors, the restrictions are along `tested`, which is orthonormal too.
    basis, (tested, triangle) = fit.block.uncentre(fit.rotation), np.linalg.qr((R @ fit.root).T)
    gap = np.linalg.solve(triangle.T, R @ fit.params - q)
    scores = moments.products(basis, fit.residual_weights + basis @ tested @ gap)[filled]
    refits = np.array([moments.products(basis, basis @ direction)[filled] for direction in tested.T])
    own = (scores @ tested).T

    def wald(draws: np.ndarray) -> np.ndarray:
        moved = draws @ scores
        sums = draws[:, None, :] * own - (refits @ moved.T).transpose(2, 0, 1)
        along = (moved @ tested)[..., None]
        return (along * (np.linalg.pinv(sums @ sums.transpose(0, 2, 1), hermitian=True) @ along)).sum(
            axis=(1, 2)
        )

    values, random = _WEIGHTS[weights], np.random.default_rng(seed)
    enumerated = len(values) ** count <= reps
    reps = len(values) ** count if enumerated else reps
    observed, beyond, step = wald(np.ones((1, count)))[0], 0, max(1, _VALUES_AT_ONCE // (count * len(R)))
    for first in range(0, reps, step):
        numbers = np.arange(first, min(first + step, reps))
        if enumerated:
            picks = numbers[:, None] // len(values) ** np.arange(count) % len(values)
        else:
            picks = random.integers(len(values), size=(len(numbers), count))
        beyond += int(np.count_nonzero(wald(values[picks]) >= observed * (1 - 1e-9)))
    # The data's own weights are among all choices, and are otherwise counted as one more draw.
    pvalue = beyond / reps if enumerated else (beyond + 1) / (reps + 1)

    statistic = (
        observed / len(R) / small_sample_factor(fit.block.count, counted_parameters(problem, fit), count)
    )
    if len(R) == 1:
        statistic = np.sqrt(statistic) * np.sign(R @ fit.params - q)[0]
    warnings = []
    if moments.hashed:
        warnings.append(
            f"The clusters are more than the {moments.most:,} bands, so whole bands were resampled. The test is "
            "valid, but less powerful. Sketch with a larger m to resample each cluster."
        )
    elif enumerated and reps < 100:
        warnings.append(f"{count} clusters allow only {reps} different draws. Use weights='webb'.")
    return Bootstrap(float(statistic), pvalue, reps, count, weights, enumerated, tuple(warnings))


def _check(problem: Problem, reps: int) -> None:
    if isinstance(reps, bool) or not isinstance(reps, int | np.integer) or reps < 1:
        raise SketchError(f"reps must be a whole number of at least 1, not {reps!r}.")
    if not problem.data.band_moments or not problem.clusters:
        raise SketchError(
            "The wild bootstrap needs each cluster's cross-products. Fit with method='moments' and cluster=."
        )
    if problem.clusters > 1:
        raise SketchError(
            "The wild bootstrap takes one cluster column. Fit with the one that has fewer clusters."
        )
    if problem.endogenous:
        raise SketchError(
            "The wild bootstrap is for OLS. With instruments, use cov='jackknife' or anderson_rubin()."
        )
    check_demeaned_within_clusters(problem, "The wild bootstrap")
