"""Sketches built with plain NumPy, so that inference can be tested without the engine."""

from dataclasses import dataclass, replace

import numpy as np
from scipy import sparse

from daskketch.compressed import ColumnTotals, Compressed, SketchKind
from daskketch.inference import estimation
from daskketch.inference.covariances import choose
from daskketch.inference.problem import Problem, Scores, SecondPass
from daskketch.inference.solution import solve


@dataclass(frozen=True)
class Posed(Problem):
    second_pass: object = None  # a function from residuals to their `Scores`


def estimate(problem, **asked):
    """The steps of a fit, as the estimators take them."""
    options = choose(replace(problem.setting, data_at_hand=problem.second_pass is not None), **asked)
    solution = solve(problem, options)
    residuals = estimation.residuals_to_score(solution, options)
    if residuals is not None:
        scores = SecondPass(residuals, (problem.second_pass(residuals),))
        solution = replace(solution, problem=replace(problem, scores=scores))
    return estimation.estimate(solution, options)


def table(y, *columns):
    """The constant, the columns, and the response last."""
    return np.column_stack([np.ones(len(y)), *columns, y])


def moments(A, weights=None, frequency=False):
    w = np.ones(len(A)) if weights is None else weights
    return ColumnTotals(
        len(A), float(w.sum()), frequency, w @ A, np.count_nonzero(A, axis=0), (w * A[:, -1]) @ A
    )


def weighted(A, weights, power=0.5):
    return A if weights is None else A * weights[:, None] ** power


def hashed(rng, A, size, buckets=None):
    n = len(A)
    buckets = rng.integers(size, size=n) if buckets is None else buckets
    return sparse.csc_array((rng.integers(2, size=n) * 2.0 - 1, buckets, np.arange(n + 1)), (size, n)) @ A


def finish(rng, law, rows, A, J, weights=None, frequency=False, auxiliary_sketch=False, **fields):
    seen = (
        hashed(rng, weighted(A, weights, 0.25 if frequency else 0.5), len(rows)) if auxiliary_sketch else None
    )
    bounds = np.arange(J + 1) * (len(rows) // J)
    return Compressed(law, rows, bounds, moments(A, weights, frequency), auxiliary_sketch=seen, **fields)


def countsketch(rng, A, m, J=1, independent=False, weights=None, frequency=False):
    W = weighted(A, weights)
    rows = np.vstack([hashed(rng, W, m) for _ in range(J)]) / J**0.5 if independent else hashed(rng, W, m * J)
    auxiliary_sketch = independent or frequency
    return finish(
        rng, SketchKind.HASHED, rows, A, J, weights, frequency, auxiliary_sketch, independent=independent
    )


def banded(rng, A, band, bands, m, J=1, share_read=None):
    """`band` gives each row of the data its band; the sketches hold equal runs of bands."""
    size = m * J // bands
    rows = hashed(rng, A, m * J, band * size + rng.integers(size, size=len(A)))
    return finish(rng, SketchKind.HASHED, rows, A, J, band=np.arange(m * J) // size, share_read=share_read)


def clustered(rng, A, cluster, m, J=1, bands=100):
    return banded(rng, A, rng.integers(bands, size=cluster.max() + 1)[cluster], bands, m, J)


def dense(rng, A, m, J=1, orthogonal=False):
    """Gaussian or Haar projections of J disjoint parts, drawn through each part's R factor."""
    sketches = []
    for part in np.array_split(A, J):
        R = np.linalg.qr(part, mode="r")
        G = rng.standard_normal((len(part) if orthogonal else m, len(R)))
        if orthogonal:
            G = G[:m] @ np.linalg.inv(np.linalg.cholesky(G.T @ G).T) * len(part) ** 0.5
        sketches.append(G @ R / m**0.5)
    return finish(
        rng,
        SketchKind.ORTHOGONAL if orthogonal else SketchKind.DENSE,
        np.vstack(sketches),
        A,
        J,
        auxiliary_sketch=True,
    )


def sample(rng, A, m, J=1, replacing=False, chances=None, independent=False, weights=None, frequency=False):
    n = len(A)
    if independent:
        drawn = np.concatenate([rng.choice(n, m, replace=replacing, p=chances) for _ in range(J)])
    else:
        drawn = rng.choice(n, m * J, replace=replacing, p=chances)
    scale = (m * J * (np.full(n, 1 / n) if chances is None else chances)[drawn]) ** -0.5
    rows = weighted(A, weights)[drawn] * scale[:, None]
    law, row_weight = (
        SketchKind.RESAMPLED if replacing else SketchKind.SAMPLED,
        None if weights is None else weights[drawn],
    )
    return finish(
        rng, law, rows, A, J, weights, frequency, scale=scale, row_weight=row_weight, independent=independent
    )


def greedy(rng, A, m):
    leverage = (np.linalg.qr(A[:, :-1])[0] ** 2).sum(axis=1)
    return finish(rng, SketchKind.GREEDY, A[np.argsort(leverage)[-m:]], A, 1, auxiliary_sketch=True)


def exact(A, weights=None, frequency=False):
    return finish(
        None, SketchKind.EXACT, np.linalg.qr(weighted(A, weights), mode="r"), A, 1, weights, frequency
    )


def exact_groups(groups, share_read):
    factors = [np.linalg.qr(group, mode="r") for group in groups]
    band = np.repeat(np.arange(len(groups)), [len(factor) for factor in factors])
    return finish(
        None, SketchKind.EXACT, np.vstack(factors), np.vstack(groups), 1, band=band, share_read=share_read
    )


def second_pass(A, weights=None, frequency=False, cluster=None):
    def gather(recipes):
        power = 0.5 if frequency and cluster is None else 1
        scores = [weighted(A, weights, power) * (A @ recipe)[:, None] for recipe in recipes.T]
        if cluster is None:
            return Scores([np.linalg.qr(s, mode="r") for s in scores])
        member = np.equal.outer(np.unique(cluster), cluster)
        return Scores([member @ s for s in scores], member.sum(axis=1))

    return gather


def ols(data, **fields):
    """The last column on all the others."""
    d = data.rows.shape[1]
    names = ("Intercept", *(f"x{k}" for k in range(1, d - 1)), "y")
    return replace(Posed(data, names, d - 1, tuple(range(d - 1))), **fields)


def iv(data, endogenous, instruments, **fields):
    rest = tuple(k for k in range(data.rows.shape[1] - 1) if k not in endogenous + instruments)
    return replace(ols(data, exogenous=rest, endogenous=endogenous, instruments=instruments), **fields)
