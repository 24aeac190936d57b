"""Regroups the tasks' tables into partitions, each of which holds one range of every effect's levels.

Effects are ranked from the largest down. The table of a pair is cut by the levels of its larger effect. So
a partition knows everything about its share of the largest effect, and can eliminate it alone.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from itertools import combinations

import numpy as np

from daskketch.absorption.index import Index, scrambled, sorted_union
from daskketch.absorption.labels import joined_labels
from daskketch.absorption.pairs import Pairs
from daskketch.absorption.tables import SAMPLED_KEYS, Effect, Head, Levels, Summary, Tables, least_hashed
from daskketch.errors import SketchError
from daskketch.kernels.jit import frozen
from daskketch.kernels.levels import add_rows

CHANGED = "The data gave other rows when they were read again. They must not change during a fit."


@dataclass(frozen=True)
class Layout:
    """How levels are dealt to partitions. Its lists, like all that follows from it, are in order of rank."""

    order: list[int]  # the position in the model of each effect
    effects: list[Effect]
    splitters: list[np.ndarray]  # the least key of each partition but the first

    @classmethod
    def choose(cls, effects: Sequence[Effect], summaries: Sequence[Summary], n_partitions: int) -> "Layout":
        samples = [
            np.sort(least_hashed(sorted_union(*(summary.samples[e] for summary in summaries))))
            for e in range(len(effects))
        ]
        sizes = [_count_levels(sample) * len(e.variables) for sample, e in zip(samples, effects, strict=True)]
        order = sorted(range(len(effects)), key=lambda e: -sizes[e])
        splitters = [samples[e][np.arange(1, n_partitions) * len(samples[e]) // n_partitions] for e in order]
        return cls(order, [effects[e] for e in order], splitters)

    @property
    def n_partitions(self) -> int:
        return len(self.splitters[0]) + 1


def _count_levels(sample: np.ndarray) -> float:
    """The number of distinct keys, estimated from how small the least hashes are."""
    if len(sample) < SAMPLED_KEYS:
        return len(sample)
    return max(SAMPLED_KEYS, SAMPLED_KEYS * 2.0**64 / float(scrambled(sample).max()))


@dataclass(frozen=True)
class Share:
    """Levels in one partition's ranges. Rows of `pairs` follow `levels`, and columns are global codes."""

    levels: list[Levels]
    pairs: dict[tuple[int, int], Pairs]


def smaller_keys(layout: Layout, head: Head) -> list[np.ndarray]:
    return [head.keys[e] for e in layout.order[1:]]


def unite_keys(*keys: Sequence[np.ndarray]) -> list[np.ndarray]:
    """The sorted keys of each smaller effect. A key's position among them is its global code."""
    return [sorted_union(*of_effect) for of_effect in zip(*keys, strict=True)]


def split(layout: Layout, mapping: np.ndarray, tables: Tables, keys: Sequence[np.ndarray]) -> list[Share]:
    """One task's share for each partition. `mapping` turns the task's columns into the common ones."""
    shares = [Share([], {}) for _ in range(layout.n_partitions)]
    codes = [Index.of(k).find(tables.levels[e].keys) for k, e in zip(keys, layout.order[1:], strict=True)]
    if any(each.min() < 0 for each in codes):
        raise SketchError(CHANGED)
    rebase = [mapping[np.ix_(effect.variables, effect.variables)] for effect in layout.effects]
    for rank, e in enumerate(layout.order):
        levels = _mapped(tables.levels[e], mapping, rebase[rank])
        order, bounds = group_by(np.searchsorted(layout.splitters[rank], levels.keys, "right"), len(shares))
        for at, share in enumerate(shares):
            share.levels.append(levels.take(order[bounds[at] : bounds[at + 1]]))
        row_codes = _inverse(order)
        for later in range(rank + 1, len(layout.order)):
            f = layout.order[later]
            parts = tables.pairs[e, f] if e < f else [part.transposed() for part in tables.pairs[f, e]]
            pairs = Pairs.of(parts, (len(order), len(keys[later - 1])), row_codes, codes[later - 1])
            if pairs.moments is not None and pairs.moments.shape[:2] != (1, 1):
                moments = np.einsum("abn,ac,bd->cdn", pairs.moments, rebase[rank], rebase[later], order="C")
                pairs = replace(pairs, moments=moments)
            for at, share in enumerate(shares):
                share.pairs[rank, later] = pairs.between(bounds[at], bounds[at + 1])
    return shares


def _mapped(levels: Levels, mapping: np.ndarray, rebase: np.ndarray) -> Levels:
    n_levels, n_variables, width = levels.sums.shape
    sums = (levels.sums.reshape(-1, width) @ mapping).reshape(n_levels, n_variables, mapping.shape[1])
    return replace(levels, sums=sums if n_variables == 1 else rebase.T @ sums)


def group_by(groups: np.ndarray, n_groups: int) -> tuple[np.ndarray, np.ndarray]:
    """The order that sorts by group, and where each group starts in it."""
    narrow = groups.astype(np.min_scalar_type(n_groups))  # NumPy sorts short integers by radix
    sizes = np.bincount(narrow, minlength=n_groups)
    return np.argsort(narrow, kind="stable"), np.concatenate([[0], np.cumsum(sizes)])


def _inverse(order: np.ndarray) -> np.ndarray:
    inverse = np.empty(len(order), np.int32)
    inverse[order] = np.arange(len(order), dtype=np.int32)
    return inverse


@dataclass(frozen=True)
class Outline:
    """What the driver learns of one partition."""

    n_largest: int
    smaller: list[Levels]
    has_singletons: bool


def merge(*shares: Share) -> tuple[Levels, Mapping[tuple[int, int], Pairs], list[np.ndarray], Outline]:
    """A partition's levels of the largest effect, its pairs, the codes that each task has, and its outline.

    Levels come in order of key, so the partitions, end to end, are in the order of the global codes.
    """
    merged = [_merge_levels(parts) for parts in zip(*(share.levels for share in shares), strict=True)]
    pairs = {}
    for pair in combinations(range(len(merged)), 2):
        levels, codes = merged[pair[0]]
        parts = [share.pairs[pair].entries(rows) for share, rows in zip(shares, codes, strict=True)]
        pairs[pair] = Pairs.of(parts, (len(levels.keys), shares[0].pairs[pair].width))
    largest, *smaller = (levels for levels, _ in merged)
    has_singletons = any((levels.counts == 1).any() for levels, _ in merged)
    return largest, pairs, merged[0][1], Outline(len(largest.keys), smaller, has_singletons)


def _merge_levels(parts: Sequence[Levels]) -> tuple[Levels, list[np.ndarray]]:
    index = Index(max(len(part.keys) for part in parts))
    codes = [index.add(part.keys) for part in parts]
    order = np.argsort(index.keys)
    ranks = _inverse(order)
    codes = [frozen(ranks[each]) for each in codes]
    _, n_variables, width = parts[0].sums.shape
    counts, sums = np.zeros(index.size, np.int64), np.zeros((index.size, n_variables * width))
    for part, rows in zip(parts, codes, strict=True):
        counts[rows] += part.counts
        add_rows(rows, frozen(part.sums.reshape(len(rows), n_variables * width)), None, sums)
    labels = joined_labels([(part.keys, part.labels) for part in parts])
    if labels is not None:
        sources = np.empty(index.size, np.int64)
        sources[np.concatenate(codes)] = np.arange(len(labels))
        labels = labels.take(sources)
    return Levels(index.keys[order], counts, sums.reshape(-1, n_variables, width), labels), codes
