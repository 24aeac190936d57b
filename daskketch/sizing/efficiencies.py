"""Dobriban and Liu's efficiencies: how much larger a sketch's errors are than the full fit's.

They assume a correct linear model with homoskedastic errors. Sampling also depends on the rows' lengths,
through the elliptical model x_i = w_i · Σ^(1/2) z_i, where z_i has independent entries of unit variance.
Its formulas are limits as n, p and m grow together, with γ = p/n and ξ = m/n.
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike, NDArray

from daskketch.errors import SketchError, suggest
from daskketch.sizing import checks

Floats = NDArray[np.float64]

_MOST_SCALES = 100_000
# The paper's Hadamard sketch is one orthogonal transform. Ours draw with replacement from blocks, and so
# act as independent entries do. So does the countsketch, which the paper does not treat.
_LIKE_IID = ("countsketch", "gaussian", "rademacher", "sparse", "srft", "srht")


@dataclass(frozen=True)
class Efficiency:
    """Expected squared errors of a sketched fit over those of the full fit. 1 means nothing is lost.

    Attributes
    ----------
    variance, prediction, out_of_sample : float
        For the coefficients, the fitted values on the data, and the forecast of a new outcome.

    Examples
    --------
    >>> import daskketch as dsk
    >>> dsk.sizing.efficiency("exact", n=1_000_000, p=10, m=10_000)
    Efficiency(variance=1.0, prediction=1.0, out_of_sample=1.0)
    """

    variance: float
    """VE: of the coefficients. Its square root is the factor by which standard errors widen."""
    prediction: float
    """PE: of the fitted values on the data."""
    out_of_sample: float
    """OE: of the forecast of a new row's outcome, its own noise included."""


@dataclass(frozen=True)
class _Rows:
    """The data under the elliptical model. Arrays have an entry for each distinct scale, in rising order."""

    w2: Floats
    share: Floats
    gamma: float

    def inverse_trace(self) -> float:
        """η⁻¹ of w² at 1 − γ: the limit of tr[(Z'W²Z)⁻¹]."""
        return _inverse_eta(self.w2, self.share, self.gamma)

    def relative_leverage(self) -> Floats:
        """h_ii / γ, which averages 1 (eq. A.22)."""
        odds = self.w2 * self.inverse_trace()
        return odds / (1 + odds) / self.gamma

    def out_of_sample(self, variance: float) -> float:
        """(1 + E[w²]·η⁻¹·VE) / (1 + E[w²]·η⁻¹), with η⁻¹ that of the full data (section A.10)."""
        estimation_error = float(self.share @ self.w2) * self.inverse_trace()
        return (1 + estimation_error * variance) / (1 + estimation_error)


# A sampler gives each row a random weight: its possible values and their chances, a column for each scale.
_Weights = tuple[Floats, Floats]


def _kept(chance: Floats) -> _Weights:
    """Each row is used once with this chance, or not at all."""
    return np.array([[1.0], [0.0]]), np.stack([chance, 1 - chance])


def _drawn(rate: Floats) -> _Weights:
    """Each row is drawn a Poisson number of times, and weighted by that number over its mean."""
    from scipy.stats import poisson

    # An even grid over six or more standard deviations each way. It skips counts only where the spread is wide.
    counts = np.floor(rate) + np.arange(-40, 41)[:, None] * np.maximum(1, np.floor(np.sqrt(rate) / 3))
    chance = poisson.pmf(counts, rate)
    return np.maximum(counts, 0) / rate, chance / chance.sum(axis=0)


def _uniform(rows: _Rows, xi: float) -> _Weights:
    return _kept(np.full_like(rows.w2, xi))


def _greedy(rows: _Rows, xi: float) -> _Weights:
    share_of_longer_rows = np.cumsum(rows.share[::-1])[::-1] - rows.share
    return _kept(np.clip((xi - share_of_longer_rows) / rows.share, 0, 1))


_SAMPLERS: dict[str, Callable[[_Rows, float], _Weights]] = {
    "uniform": _uniform,
    "bernoulli": _uniform,
    "uniform_replace": lambda rows, xi: _drawn(np.full_like(rows.w2, xi)),
    "leverage": lambda rows, xi: _drawn(xi * rows.relative_leverage()),
    "unweighted_leverage": lambda rows, xi: _kept(np.minimum(xi * rows.relative_leverage(), 1)),
    "greedy_leverage": _greedy,
}


def efficiency(method: str, n: float, p: int, m: float, *, scales: ArrayLike | None = None) -> Efficiency:
    """The efficiencies of OLS on `m` sketched rows (Dobriban and Liu 2019). For J sketches, give m·J.

    That describes `combine="stack"`. An average of J fits comes close when each has far more rows than p.

    - Projections, but for `haar`: VE = PE = 1 + (n − p)/(m − p − 1), OE = (ξ − γ²)/(ξ − γ)
      (Theorems 2.1, 2.2).
    - `haar`, and `uniform` or `bernoulli` with equal scales: VE = PE = (n − p)/(m − p),
      OE = (1 − γ)/(1 − γ/ξ)  (Theorems 2.3, 2.5).
    - `uniform`, `bernoulli`, `greedy_leverage`, with s = 1 for a kept row:
      VE = η⁻¹_sw²(1 − γ) / η⁻¹_w²(1 − γ), PE = 1 + E[w²(1 − s)]·η⁻¹_sw²(1 − γ)/γ
      (Theorem 2.6, Corollary A.12).
    - `unweighted_leverage`: the same, for the paper's own leverage sampler, which keeps a row with chance
      min(1, m·h_ii/p) and does not weight it (eq. A.22). It is not a method of `sketch`.
    - `leverage`, `uniform_replace`: Theorem 2.6 extended to weighted draws, which goes beyond the paper.

    Parameters
    ----------
    method : str
        A method of `sketch`.
    n : int
        The rows of the data.
    p : int
        The regressors, with the constant and each dummy.
    m : int
        The rows of the sketch.
    scales : array, optional
        Equally likely values of w, such as ``[1, 3]``, or the lengths of a sample of whitened rows.
        Only their ratios matter. By default all rows are alike, the best case for uniform sampling.

    Returns
    -------
    Efficiency

    Examples
    --------
    >>> import daskketch as dsk
    >>> round(dsk.sizing.efficiency("countsketch", n=1_000_000, p=10, m=10_000).variance, 1)
    101.1
    """
    known = [*_LIKE_IID, "haar", *_SAMPLERS, "exact"]
    if method not in known:
        raise SketchError(
            f"No efficiency formula is known for method={method!r}.{suggest(str(method), known)}"
        )
    n, p = checks.shape(n, p)
    rows = _elliptical_rows(scales, p / n)
    if method == "exact":
        return Efficiency(1.0, 1.0, 1.0)
    m = checks.count("m", m)
    if m <= p + 1:
        raise SketchError(f"m={m:,} is too small for p={p:,} regressors. It must be at least {p + 2:,}.")
    if method in _LIKE_IID:
        variance = 1 + (n - p) / (m - p - 1)
        return Efficiency(variance, variance, rows.out_of_sample(1 + (n - p) / (m - p)))
    if m > n:
        raise SketchError(f"m={m:,} is more than the n={n:,} rows of the data. Use method='exact'.")
    if method == "haar":
        variance = (n - p) / (m - p)
        return Efficiency(variance, variance, rows.out_of_sample(variance))
    return _sampling_efficiency(rows, *_SAMPLERS[method](rows, m / n))


def _sampling_efficiency(rows: _Rows, weight: Floats, chance: Floats) -> Efficiency:
    """Least squares with a random weight d on each row.

    With A = Z'WDWZ and B = Z'WD²WZ, the coefficients' error is tr[A⁻¹BA⁻¹] = −∂/∂t tr[(A + tB)⁻¹], and the
    fitted values' is tr[A⁻¹BA⁻¹Z'W²Z]. Both follow by differentiating the equation for η⁻¹. Where d is 0 or
    1, B = A, and they are the paper's formulas.
    """
    a, b, mass = weight * rows.w2, weight**2 * rows.w2, chance * rows.share
    if mass[a > 0].sum() <= rows.gamma:
        raise SketchError("This sample would hold no more distinct rows than regressors. Raise m.")
    eta = _inverse_eta(a, mass, rows.gamma)
    damped = mass / (1 + a * eta) ** 2
    error = eta * float(np.sum(damped * b) / np.sum(damped * a))
    prediction = float(np.sum(damped * rows.w2 * (error + b * eta**2))) / rows.gamma
    variance = error / rows.inverse_trace()
    return Efficiency(variance, prediction, rows.out_of_sample(variance))


def _inverse_eta(values: Floats, mass: Floats, gamma: float) -> float:
    """The z at which η(z) = E[1/(1 + zx)] equals 1 − γ (eq. A.1)."""
    from scipy.optimize import brentq

    # Solved for log z and through 1 − η, which keeps its digits when γ is tiny.
    def gap(log_z: float) -> float:
        odds = values * np.exp(log_z)
        return float(np.sum(mass * odds / (1 + odds))) / gamma - 1

    return float(np.exp(brentq(gap, -200, 200, xtol=1e-14)))


def _elliptical_rows(scales: ArrayLike | None, gamma: float) -> _Rows:
    problem = f"scales must be a flat list of 1 to {_MOST_SCALES:,} finite numbers, none of them zero."
    try:
        w = np.abs(np.asarray([1.0] if scales is None else scales, dtype=float))
    except (TypeError, ValueError):
        raise SketchError(problem) from None
    if w.ndim != 1 or not 0 < w.size <= _MOST_SCALES or not np.all(np.isfinite(w) & (w > 0)):
        raise SketchError(problem)
    if w.min() < 1e-20 * w.max():
        raise SketchError("The largest of scales is over 1e20 times the smallest. Leave out the extremes.")
    w2, counts = np.unique((w / w.max()) ** 2, return_counts=True)
    return _Rows(w2, counts / w.size, gamma)
