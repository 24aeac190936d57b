"""A regression posed on a sketch: the input of all inference."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from daskketch.compressed import Compressed


@dataclass(frozen=True)
class Scores:
    """What a further pass gathers for K residuals, each a combination of the problem's columns.

    With a_i a row of the data and e_ik its k-th residual, `factors[k]` is a matrix F with the problem's
    columns and F'F = Σ s s'. Without clusters, s runs over w_i·e_ik·a_i (√w_i for frequency weights).
    With clusters, s runs over each cluster's sum of w_i·e_ik·a_i, and row g of every factor is the same
    cluster; past a cap, clusters are added with random signs into that many rows.
    """

    factors: list[np.ndarray]
    sizes: np.ndarray | None = None  # with clusters: how many rows of the data lie behind each row of F
    folded: bool = False  # the cap was passed
    nested: tuple[bool, ...] = ()  # for each of the problem's effects: every level lies within one cluster


@dataclass(frozen=True)
class FixedEffect:
    """A categorical term after the bar."""

    columns: frozenset[int]
    levels: int


@dataclass(frozen=True)
class Problem:
    """Positions refer to the columns of `data`. Column 0 is the constant, even if it is no regressor."""

    data: Compressed  # `moments.cross` is None unless it was gathered for this response
    names: tuple[str, ...]
    response: int
    exogenous: tuple[int, ...]
    endogenous: tuple[int, ...] = ()
    instruments: tuple[int, ...] = ()  # the excluded ones
    clustered: bool = False  # the data were sketched with `cluster=`
    # Exact only, and only while the data are at hand: makes one more pass, given residuals as a (d, K) array.
    second_pass: Callable[[np.ndarray], Scores] | None = None
    effects: tuple[FixedEffect, ...] = ()
    hidden: frozenset[int] = frozenset()  # left out of the printed table, and so of warnings
    bases: frozenset[int] = frozenset()  # columns of a level that the user named as the base
