"""A regression posed on a sketch: the input of all inference."""

from dataclasses import dataclass

import numpy as np

from daskketch.compressed import Compressed
from daskketch.inference.covariances import Covariance, Setting, covariance_for
from daskketch.inference.results import FitOptions


@dataclass(frozen=True)
class Scores:
    """The scores of K residuals, summed by one grouping of the rows.

    With a_i a row of the data and e_ik its k-th residual, `factors[k]` is a matrix F with the problem's
    columns and F'F = Σ s s'. Without clusters, s runs over w_i·e_ik·a_i (√w_i for frequency weights).
    With clusters, s runs over each cluster's sum of w_i·e_ik·a_i, and row g of every factor is the same
    cluster; past a cap, clusters are added with random signs into that many rows. The response's own
    column, which no sandwich needs, may be zero.
    """

    factors: list[np.ndarray]
    sizes: np.ndarray | None = None  # with clusters: how many rows of the data lie behind each row of F
    folded: bool = False  # the cap was passed
    count: int | None = None  # of the clusters, if F is only a root of their meat, and has no `sizes`

    @property
    def n_clusters(self) -> int | None:
        return self.count if self.sizes is None else int(np.count_nonzero(self.sizes))


@dataclass(frozen=True)
class SecondPass:
    """What an exact fit gathers in a further pass."""

    residuals: np.ndarray  # (d, K) each is a combination of the problem's columns
    groupings: tuple[Scores, ...]  # by rows or clusters; or by two kinds of clusters, and then by both
    # With absorbed effects: their parameters, less those nested in the clusters. fixest's rules then apply.
    absorbed_df: int | None = None


@dataclass(frozen=True)
class FixedEffect:
    """A categorical term after the bar."""

    columns: frozenset[int]
    levels: int
    nested: bool = False  # every level is known to lie within one cluster


@dataclass(frozen=True)
class Problem:
    """Positions refer to the columns of `data`. Column 0 is the constant, even if it is no regressor."""

    data: Compressed  # `totals.cross` is None unless it was gathered for this response
    names: tuple[str, ...]
    response: int
    exogenous: tuple[int, ...]
    endogenous: tuple[int, ...] = ()
    instruments: tuple[int, ...] = ()  # the excluded ones
    clusters: int = 0  # how many columns `cluster=` named
    scores: SecondPass | None = None
    effects: tuple[FixedEffect, ...] = ()
    hidden: frozenset[int] = frozenset()  # left out of the printed table, and so of warnings
    bases: frozenset[int] = frozenset()  # columns of a level that the user named as the base

    @property
    def setting(self) -> Setting:
        return Setting.of(self.data.kind, self.clusters, self.data.share_read, bool(self.endogenous))

    def covariance(self, options: FitOptions) -> Covariance:
        return covariance_for(self.setting, options.cov, options.target)
