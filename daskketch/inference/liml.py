"""Limited-information maximum likelihood, and the canonical correlations behind it."""

from dataclasses import replace

import numpy as np

from daskketch.inference.fits import BlockFit
from daskketch.inference.linalg import invert, triangle


def split(fit: BlockFit) -> tuple[np.ndarray, np.ndarray]:
    """What the excluded instruments explain of [X, y], and what all of Z leaves, in orthonormal bases."""
    start, end = len(fit.model.exogenous), len(fit.model.z)
    return fit.block.factor[start:end, end:], fit.block.factor[end:, end:]


def canonical(explained: np.ndarray, left: np.ndarray) -> tuple[float, np.ndarray]:
    """The least ratio of explained to left squares in any combination of the columns.

    Also the canonical combinations, as columns, from the best explained to that one.
    """
    inverse = invert(triangle(np.vstack([explained, left])))
    combinations = inverse @ np.linalg.svd(explained @ inverse)[2].T
    top, bottom = (np.sum((part @ combinations[:, -1]) ** 2) for part in (explained, left))
    return (float(top / bottom) if bottom else np.inf), combinations


def liml(fit: BlockFit, cov: str) -> BlockFit:
    """The k-class fit with LIML's κ, as a step from the 2SLS `fit`.

    With A = X'(I - κM)X, a row's influence is x̂·A⁻¹. That sandwich stays wide enough when there are many
    instruments for the rows, as in a sketch. Only the full data's classical errors are the textbook's σ²A⁻¹.
    """
    explained, left = split(fit)
    excess = canonical(explained, left)[0]  # κ - 1
    count = len(fit.model.endogenous)
    white = left[:, :count] @ fit.root[-count:]
    values, vectors = np.linalg.eigh(np.eye(fit.p) - excess * white.T @ white)  # A, where X̂'X̂ is the identity
    sandwich = fit.root @ (vectors / values) @ vectors.T
    step = -excess * sandwich @ (white.T @ left @ fit.combination[-count - 1 :])

    places, combination = fit.block.places(fit.model.x), fit.combination.copy()
    combination[places] -= step
    combination[0] -= fit.block.means[places] @ step
    textbook = cov == "classical" and fit.block.data.kind.exact
    root = fit.root @ (vectors / np.sqrt(values)) @ vectors.T if textbook else sandwich
    return replace(fit, params=fit.params + step, combination=combination, root=root)
