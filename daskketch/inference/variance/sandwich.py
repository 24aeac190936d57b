"""The sandwich estimator, for any fit whose scores have been summed by rows or by clusters."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np


@dataclass(frozen=True)
class Meat:
    """Rows s whose outer products sum to the meat: each cluster's sum of scores, or a factor of the rows' own."""

    sums: np.ndarray  # (R, q)
    clusters: int | None = None  # None if each observation stands alone


def small_sample_factor(nobs: int, parameters: int, clusters: int | None) -> float:
    """N/(N - K) as in HC1, or G/(G - 1)·(N - 1)/(N - K) as in CR1. K counts absorbed effects too."""
    spare = max(nobs - parameters, 1)
    return nobs / spare if clusters is None else clusters / (clusters - 1) * (nobs - 1) / spare


def sandwiches(
    bread: np.ndarray, meats: Sequence[Meat], nobs: int, parameters: int, least_clusters: bool = False
) -> list[np.ndarray]:
    """c·B'(Σ s s')B for each meat, with its small-sample factor c. The bread B is (q, p).

    With `least_clusters`, every factor takes the least G among the meats, as in fixest.
    """
    least = min(meat.clusters or 0 for meat in meats) if least_clusters else None
    influences = (meat.sums @ bread for meat in meats)
    return [
        small_sample_factor(nobs, parameters, least or meat.clusters) * (influence.T @ influence)
        for meat, influence in zip(meats, influences, strict=True)
    ]
