"""What the second pass gathers from demeaned rows: cross-products, sums of scores, and which effects are nested.

A row's score is its weight times its residual times its columns. The meat of a sandwich is the sum of the outer
products of the scores, or of their sums by cluster. Clusters are dealt to partitions by a hash, so that their
sums are completed on the workers and only the meat reaches the driver.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from itertools import combinations, product
from typing import Any

import numpy as np

from daskketch.absorption.index import Index, crossed, scrambled, with_room
from daskketch.absorption.partitions import group_by
from daskketch.absorption.projection import Demeaned, Projection
from daskketch.absorption.tables import cross_products
from daskketch.engine.graph import Graph
from daskketch.jit import frozen
from daskketch.kernels.levels import add_rows, match_clusters

Keyed = tuple[np.ndarray, np.ndarray]  # keys, and a value or a row of values for each


@dataclass(frozen=True)
class Scores:
    """Totals over the rows that remain after singletons."""

    nobs: int
    cross: np.ndarray
    # Without clusters, one for the rows. Otherwise one for each of `groupings`.
    meats: list[np.ndarray]
    n_clusters: list[int]
    nested: np.ndarray  # (effects, clusters): whether each level lies within one cluster

    @staticmethod
    def total(*parts: "Scores") -> "Scores":
        return Scores(
            sum(part.nobs for part in parts),
            np.sum([part.cross for part in parts], axis=0),
            list(np.sum([part.meats for part in parts], axis=0)),
            np.sum([part.n_clusters for part in parts], axis=0).tolist(),
            np.all([part.nested for part in parts], axis=0),
        )


def groupings(n_ways: int) -> list[tuple[int, ...]]:
    """Each cluster variable, then their intersections. Those of an even number are subtracted."""
    return [each for size in range(1, n_ways + 1) for each in combinations(range(n_ways), size)]


@dataclass(frozen=True)
class PartialScores:
    """The totals of some rows, and what is known so far of their clusters."""

    totals: Scores
    sums: list[Keyed]  # of scores, for each grouping
    memberships: dict[tuple[int, int], Keyed]  # the cluster of each level, where that may be a single one


class ScoreGatherer:
    """Adds demeaned rows to one task's totals.

    Each column of `residuals` combines the demeaned columns into a residual. Scores have the columns for the
    first residual, then those for the second, and so on.
    """

    def __init__(self, projection: Projection, residuals: np.ndarray, n_ways: int) -> None:
        self.projection, self.residuals = projection, residuals
        self.nobs, self.cross = 0, np.zeros((len(residuals),) * 2)
        self.meat = np.zeros((residuals.size,) * 2)
        self.groupings = groupings(n_ways)
        self.indexes = [Index() for _ in self.groupings]
        self.sums = [np.zeros((0, residuals.size)) for _ in self.groupings]
        self.nested = np.ones((len(projection.effects), n_ways), bool)
        self.memberships = {
            (e, way): (np.zeros(index.size, bool), np.empty(index.size, np.int64))
            for (e, index), way in product(enumerate(projection.indexes), range(n_ways))
        }

    def add(
        self,
        rows: Demeaned,
        weights: np.ndarray | None,
        repeats: np.ndarray | None,
        clusters: Sequence[np.ndarray],
    ) -> None:
        values = rows.values
        if rows.kept is not None:
            weights, repeats = (None if each is None else each[rows.kept] for each in (weights, repeats))
            clusters = [words[rows.kept] for words in clusters]
        self.nobs += len(values) if repeats is None else int(repeats.sum())
        self.cross += cross_products(values, weights)
        errors = values @ self.residuals
        if weights is not None:
            errors *= weights[:, None]
        scale: np.ndarray | None = errors[:, 0]
        if errors.shape[1] > 1:
            values, scale = (errors[:, :, None] * values[:, None]).reshape(len(values), len(self.meat)), None
        if not clusters:
            squares = None if scale is None else scale**2
            if repeats is not None:  # each repeat is an observation of its own
                squares = (1 if squares is None else squares) / repeats
            self.meat += cross_products(values, squares)
        for at, (grouping, index) in enumerate(zip(self.groupings, self.indexes, strict=True)):
            codes = index.add(crossed(*(clusters[way] for way in grouping)))
            self.sums[at] = with_room(self.sums[at], index.size)
            add_rows(frozen(codes), frozen(values), frozen(scale), self.sums[at])
        for (e, way), arrays in list(self.memberships.items()):
            if not match_clusters(frozen(rows.codes[e]), frozen(clusters[way]), *arrays):
                self.nested[e, way] = False
                del self.memberships[e, way]

    def finish(self) -> PartialScores:
        meats = [self.meat] * max(len(self.groupings), 1)
        totals = Scores(self.nobs, self.cross, meats, [0] * len(self.groupings), self.nested)
        sums = [(index.keys, each[: index.size]) for index, each in zip(self.indexes, self.sums, strict=True)]
        memberships = {
            (e, way): (self.projection.indexes[e].keys[seen], known[seen])
            for (e, way), (seen, known) in self.memberships.items()
        }
        return PartialScores(totals, sums, memberships)


def complete(graph: Graph, partials: Sequence[Any]) -> Scores:
    """The totals of all rows, from the persisted task of each `PartialScores`."""
    n_partitions = graph.count_partitions(graph.count_bytes(partials))
    shares = [graph.call(_deal_clusters, partial, n_partitions) for partial in partials]
    totals = graph.shuffle(_complete_clusters, shares, n_partitions)
    return graph.compute(graph.reduce(Scores.total, totals))[0]


def _deal_clusters(partial: PartialScores, n_partitions: int) -> list[PartialScores]:
    def deal(keys: np.ndarray, values: np.ndarray) -> list[Keyed]:
        # Neighbouring keys stay together, which keeps their sums together in the cache.
        order, bounds = group_by(scrambled(keys >> 8) % np.uint64(n_partitions), n_partitions)
        return [(keys[rows], values.take(rows, axis=0)) for rows in np.split(order, bounds[1:-1])]

    sums = [deal(*each) for each in partial.sums]
    memberships = {pair: deal(*each) for pair, each in partial.memberships.items()}
    own = partial.totals
    none = Scores(0, 0 * own.cross, [0 * meat for meat in own.meats], own.n_clusters, own.nested)
    return [
        PartialScores(
            none if at else own,
            [each[at] for each in sums],
            {pair: each[at] for pair, each in memberships.items()},
        )
        for at in range(n_partitions)
    ]


def _complete_clusters(*shares: PartialScores) -> Scores:
    totals = Scores.total(*(share.totals for share in shares))
    for at, parts in enumerate(zip(*(share.sums for share in shares), strict=True)):
        codes, size = _code_keys(parts)
        sums = np.zeros((size, len(totals.meats[at])))
        for rows, (_, values) in zip(codes, parts, strict=True):
            add_rows(rows, frozen(values), None, sums)
        totals.meats[at], totals.n_clusters[at] = sums.T @ sums, size
    for e, way in zip(*np.nonzero(totals.nested), strict=True):
        parts = tuple(share.memberships[e, way] for share in shares)
        codes, size = _code_keys(parts)
        seen, known = np.zeros(size, bool), np.empty(size, np.int64)
        totals.nested[e, way] = all(
            match_clusters(rows, frozen(clusters), seen, known)
            for rows, (_, clusters) in zip(codes, parts, strict=True)
        )
    return totals


def _code_keys(parts: Sequence[Keyed]) -> tuple[list[np.ndarray], int]:
    index = Index(sum(len(keys) for keys, _ in parts))
    return [frozen(index.add(keys)) for keys, _ in parts], index.size
