"""The families of `feglm`: what a row adds to the log-likelihood, and its derivatives in the linear predictor η."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from scipy import special

from daskketch.errors import SketchError

Curve = Callable[[np.ndarray], np.ndarray]
Derivatives = tuple[np.ndarray, np.ndarray, np.ndarray]

_LARGEST_LOG_MEAN = 200.0  # keeps sums finite after a step that is far too long, and will be halved
_LARGEST_RESIDUAL = 1e9


@dataclass(frozen=True)
class Family:
    name: str
    binary: bool  # the response lies between 0 and 1. Otherwise it is zero or more
    link: Curve
    mean: Curve
    slope: Curve  # of the mean
    curvature: Curve  # of the mean
    # From y and η: the log-likelihood without its constant, its derivative, and minus its second derivative.
    derivatives: Callable[[np.ndarray, np.ndarray], Derivatives]

    def check(self, y: np.ndarray, response: str) -> None:
        low, high = y.min(), y.max()
        if low < 0 or (self.binary and high > 1):
            allowed = "between 0 and 1" if self.binary else "of zero or more"
            remedy = "Recode it, as in I(y > 0)" if self.binary else "Correct it"
            raise SketchError(
                f"The response {response!r} has the value {low if low < 0 else high:.15g}, but a {self.name} "
                f"model needs values {allowed}. {remedy}, or leave those rows out with filters=."
            )

    def start(self, y: np.ndarray) -> np.ndarray:
        """A first η, from the response alone."""
        return self.link((y + (0.5 if self.binary else y.mean() or 1.0)) / 2)

    def working(self, y: np.ndarray, eta: np.ndarray) -> Derivatives:
        """Each row's log-likelihood, working weight and working residual. Their product is the row's score."""
        loglik, score, weight = self.derivatives(y, eta)
        # An outlier on the wrong side has a score but next to no weight, and its residual would drown all others.
        weight = np.maximum(weight, np.abs(score) / _LARGEST_RESIDUAL + 1e-150)
        return loglik, weight, score / weight

    def constants(self, y: np.ndarray, weights: np.ndarray | None) -> np.ndarray:
        """The log-likelihood of a perfect fit as `derivatives` counts it, and the constant that it leaves out."""
        rows = np.flatnonzero((y > 0) & (y < 1) if self.binary else y > 0)
        y, weights = y[rows], np.ones(len(rows)) if weights is None else weights[rows]
        if self.binary:
            return np.array([weights @ (y * np.log(y) + (1 - y) * np.log1p(-y)), 0.0])
        return np.array([weights @ (y * np.log(y) - y), -weights @ special.gammaln(y + 1)])


def _logit(y: np.ndarray, eta: np.ndarray) -> Derivatives:
    size = np.abs(eta)
    odds = np.exp(-size)
    larger = 1 / (1 + odds)
    loglik = (y - 0.5) * eta - 0.5 * size + np.log(larger)
    return loglik, y - 0.5 - np.copysign(larger - 0.5, eta), odds * larger * larger


def _probit(y: np.ndarray, eta: np.ndarray) -> Derivatives:
    """The observed information, so that steps converge quadratically."""

    def of_success(index: np.ndarray) -> Derivatives:
        log_cdf = special.log_ndtr(index)
        mills = np.sqrt(2 / np.pi) / special.erfcx(-index / np.sqrt(2))
        return log_cdf, mills, mills * (mills + index)

    sign = np.where(y > 0, 1.0, -1.0)
    loglik, score, weight = of_success(sign * eta)
    score *= sign
    if len(rows := np.flatnonzero((y > 0) & (y < 1))):
        failure = of_success(-eta[rows])
        for own, other in zip((loglik, score, weight), (failure[0], -failure[1], failure[2]), strict=True):
            own[rows] += (1 - y[rows]) * (other - own[rows])
    return loglik, score, weight


def _poisson(y: np.ndarray, eta: np.ndarray) -> Derivatives:
    eta = np.minimum(eta, _LARGEST_LOG_MEAN)
    mean = np.exp(eta)
    return y * eta - mean, y - mean, mean


def _logistic_density(eta: np.ndarray) -> np.ndarray:
    return special.expit(eta) * special.expit(-eta)


def _logistic_curvature(eta: np.ndarray) -> np.ndarray:
    return -np.tanh(eta / 2) * _logistic_density(eta)


def _normal_density(eta: np.ndarray) -> np.ndarray:
    return np.exp(-eta * eta / 2) / np.sqrt(2 * np.pi)


def _normal_curvature(eta: np.ndarray) -> np.ndarray:
    return -eta * _normal_density(eta)


FAMILIES = {
    "logit": Family(
        "logit", True, special.logit, special.expit, _logistic_density, _logistic_curvature, _logit
    ),
    "probit": Family(
        "probit", True, special.ndtri, special.ndtr, _normal_density, _normal_curvature, _probit
    ),
    "poisson": Family("Poisson", False, np.log, np.exp, np.exp, np.exp, _poisson),
}


@dataclass(frozen=True)
class Likelihood:
    """What a fit by maximum likelihood knows beyond its coefficients and their errors."""

    family: Family
    loglik: float
    deviance: float
    converged: bool
    n_separated: int = 0  # rows in levels of the absorbed effects whose outcomes cannot identify them
