"""Finds the rows that are alone in a level, and those that removing them leaves alone, without the rows.

A singleton is fitted exactly by its own coefficient, so it changes no other row's residual and may stay in
the normal equations. It matters to the counts of observations, levels and clusters.
"""

from collections.abc import Mapping, Sequence
from itertools import pairwise

import numpy as np

from daskketch.absorption.pairs import Pairs
from daskketch.absorption.tables import Effect
from daskketch.kernels.jit import frozen
from daskketch.kernels.levels import peel_singletons
from daskketch.kernels.sparse import add_partners


def sum_partners(
    bounds: np.ndarray, at: int, pairs: Mapping[tuple[int, int], Pairs]
) -> tuple[np.ndarray, np.ndarray]:
    """For each level, the sum of its rows' codes in every other effect, as far as partition `at` knows.

    `bounds[e, p]` is the first code of effect e in partition p. The first result has the partition's levels
    of the largest effect. The second has all levels of the others, and is to be summed over partitions.
    """
    n_effects = len(bounds)
    offsets = np.cumsum([0, *bounds[1:, -1]])
    largest = np.zeros((bounds[0, at + 1] - bounds[0, at], n_effects), np.uint32)
    smaller = np.zeros((offsets[-1], n_effects), np.uint32)
    for (e, f), table in pairs.items():
        of_rows = smaller[offsets[e - 1] + bounds[e, at] :] if e else largest
        arrays = frozen(table.starts), frozen(table.columns), frozen(table.counts)
        add_partners(*arrays, bounds[e, at], of_rows[:, f], smaller[offsets[f - 1] :, e])
    return largest, smaller


def remove_singletons(
    effects: Sequence[Effect], counts: Sequence[np.ndarray], partners: np.ndarray
) -> tuple[int, list[np.ndarray]]:
    """The number of singletons, and which levels of each effect have rows left. It overwrites `partners`."""
    offsets, left = np.cumsum([0, *map(len, counts)]), np.concatenate(counts)
    removed = peel_singletons(left, partners, offsets, np.array([effect.has_intercept for effect in effects]))
    return removed, [left[start:end] > 0 for start, end in pairwise(offsets)]
