"""Finds the groups of levels that no row connects, such as firms that share no worker.

A constant can move between two effects within each such group, so their sum is identified only inside a group.
Only pairs of effects are examined. With two effects that finds all such groups, and with more, most of them.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np

from daskketch.absorption.pairs import Pairs
from daskketch.kernels.jit import frozen
from daskketch.kernels.sparse import link_columns

Pair = tuple[int, int]


@dataclass(frozen=True)
class Components:
    """The connected groups of two effects."""

    effects: Pair  # their positions in the model
    keys: Sequence[np.ndarray]  # of each one's levels
    groups: Sequence[np.ndarray]  # a number for each of those levels, equal within a group


def of_columns(wanted: Sequence[Pair], pairs: Mapping[Pair, Pairs]) -> list[np.ndarray]:
    """For each pair, the least code to which a partition's rows connect each level of the smaller effect."""
    return [link_columns(frozen(pairs[p].starts), frozen(pairs[p].columns), pairs[p].width) for p in wanted]


def joined(*parts: Sequence[np.ndarray]) -> list[np.ndarray]:
    """`of_columns` for several partitions together: each level links its groups in all of them."""
    found = []
    for groups in zip(*parts, strict=True):
        width = len(groups[0])
        links = np.column_stack([np.arange(width, dtype=np.int32), *groups])
        found.append(
            link_columns(frozen(np.arange(width + 1) * links.shape[1]), frozen(links.ravel()), width)
        )
    return found


def first_partners(pair: Pair, pairs: Mapping[Pair, Pairs]) -> np.ndarray:
    """For each of a partition's levels of the larger effect, a level of the smaller that it occurs with."""
    return pairs[pair].columns[pairs[pair].starts[:-1]]
