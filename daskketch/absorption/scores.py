"""What the second pass gathers from demeaned rows: cross-products, sums of scores, and which effects are nested.

A row's score is its weight times its residual times its columns. The meat of a sandwich is the sum of the outer
products of the scores, or of their sums by cluster. Clusters are dealt to partitions by a hash, so that their
sums are completed on the workers and only the meat reaches the driver.
"""

from collections.abc import Sequence
from dataclasses import astuple, dataclass
from typing import Any

import numpy as np

from daskketch.absorption.index import Index, scrambled, with_room
from daskketch.absorption.partitions import group_by
from daskketch.absorption.projection import Demeaned, Projection
from daskketch.absorption.tables import Block, count_variables, cross_products
from daskketch.absorption.tasks import Graph, Task
from daskketch.kernels.jit import frozen
from daskketch.kernels.levels import add_moments, add_rows, add_scores, match_clusters

Keyed = tuple[np.ndarray, np.ndarray]  # keys, and a value or a row of values for each


@dataclass(frozen=True)
class Scores:
    """Totals over the rows that remain after singletons."""

    nobs: int
    cross: np.ndarray
    response_moments: np.ndarray  # weighted sums of 1, and of y and y² for each response less its origin
    meats: (
        np.ndarray
    )  # (groupings, residuals, columns, columns); without clusters, the rows are the one grouping
    n_clusters: np.ndarray  # for each grouping
    leverage: (
        np.ndarray
    )  # (cluster variables, 2, columns): Σl and Σl² over each column's leverage l in each cluster
    nested: np.ndarray  # (effects, cluster variables): whether each level lies within one cluster

    @staticmethod
    def total(*parts: "Scores") -> "Scores":
        sums: list[Any] = [sum(each) for each in zip(*(astuple(part)[:-1] for part in parts), strict=True)]
        sums.append(np.all([part.nested for part in parts], axis=0))
        return Scores(*sums)

    @property
    def effective_clusters(self) -> np.ndarray:
        """For each cluster variable and column, how many equal clusters its variation amounts to. NaN if unknown."""
        with np.errstate(all="ignore"):
            return self.leverage[:, 0] ** 2 / self.leverage[:, 1]


@dataclass(frozen=True)
class PartialScores:
    """The totals of some rows, and what is known so far of their clusters."""

    totals: Scores
    sums: list[Keyed]  # of scores, for each grouping
    memberships: dict[tuple[int, int], Keyed]  # the cluster of each level, where that may be a single one


class ScoreGatherer:
    """Demeans blocks, and adds them to one task's totals.

    Each column of `residuals` combines the demeaned columns into a residual. `surely_nested` has a row for each
    effect, and a column for each of the first groupings, which are the cluster variables themselves. The
    responses lead the columns. No sandwich needs their own scores, so their part of each meat stays zero.
    Each of `partialled` combines the other columns into one of them, less its fit on the rest. Its square is a
    row's partial leverage (MacKinnon, Nielsen and Webb, 2023).
    """

    def __init__(
        self,
        projection: Projection,
        residuals: np.ndarray,
        n_groupings: int,
        surely_nested: np.ndarray,
        n_responses: int = 1,
        partialled: np.ndarray | None = None,
    ) -> None:
        self.projection, self.residuals, self.n_responses = projection, residuals, n_responses
        width, n_residuals = residuals.shape
        self.nobs, self.cross, self.response_moments = (
            0,
            np.zeros((width, width)),
            np.zeros(1 + 2 * n_responses),
        )
        self.meats = np.zeros((max(n_groupings, 1), n_residuals, width, width))
        self.indexes = [Index() for _ in range(n_groupings)]
        self.partialled = None if partialled is None else np.pad(partialled, ((n_responses, 0), (0, 0)))
        n_leverages = 0 if partialled is None else surely_nested.shape[1]
        self.sums = [
            np.zeros((0, n_residuals + (at < n_leverages), width - n_responses)) for at in range(n_groupings)
        ]
        self.nested = np.ones_like(surely_nested)
        self.memberships = {
            (e, way): (
                np.zeros(projection.indexes[e].size, bool),
                np.empty(projection.indexes[e].size, np.int64),
            )
            for e, way in np.argwhere(~surely_nested).tolist()
        }

    def add(self, block: Block, groups: Sequence[np.ndarray]) -> Demeaned:
        rows, first = self.projection.demean(block), count_variables(self.projection.effects)
        values, weights, repeats = rows.values, block.weights, block.repeats
        if rows.kept is not None:
            weights, repeats = (None if each is None else each[rows.kept] for each in (weights, repeats))
            groups = [words[rows.kept] for words in groups]
        self.nobs += len(values) if repeats is None else int(repeats.sum())
        self.cross += cross_products(values, weights)
        self.response_moments[0] += len(values) if weights is None else weights.sum()
        raw = block.values if rows.kept is None else block.values.compress(rows.kept, axis=0)
        origin, moments = frozen(self.projection.origin), self.response_moments[1:].reshape(-1, 2)
        add_moments(frozen(raw), first, origin, frozen(weights), moments)

        errors = values @ self.residuals
        if weights is not None:
            errors *= weights[:, None]
        if groups:
            self._add_clusters(values, errors, weights, groups)
            self._check_nesting(rows.codes, groups)
            return rows
        values = values[:, self.n_responses :]
        for meat, error in zip(
            self.meats[0, :, self.n_responses :, self.n_responses :], errors.T, strict=True
        ):
            # Each repeat of a row is an observation of its own.
            meat += cross_products(values, error**2 if repeats is None else error**2 / repeats)
        return rows

    def _add_clusters(
        self, values: np.ndarray, errors: np.ndarray, weights: np.ndarray | None, groups: Sequence[np.ndarray]
    ) -> None:
        leverage = None
        if self.partialled is not None:
            leverage = values @ self.partialled
            leverage *= leverage if weights is None else leverage * weights[:, None]
        for at, (words, index) in enumerate(zip(groups, self.indexes, strict=True)):
            codes = index.add(words)
            self.sums[at] = with_room(self.sums[at], index.size)
            wanted = leverage if self.sums[at].shape[1] > errors.shape[1] else None
            add_scores(frozen(codes), frozen(errors), frozen(values), frozen(wanted), self.sums[at])

    def _check_nesting(self, codes: Sequence[np.ndarray], groups: Sequence[np.ndarray]) -> None:
        for (e, way), arrays in list(self.memberships.items()):
            if not match_clusters(frozen(codes[e]), frozen(groups[way]), *arrays):
                self.nested[e, way] = False
                del self.memberships[e, way]

    def finish(self) -> PartialScores:
        counts = np.zeros(len(self.indexes), np.int64)
        leverage = np.zeros((self.nested.shape[1], 2, len(self.cross)))
        totals = Scores(
            self.nobs, self.cross, self.response_moments, self.meats, counts, leverage, self.nested
        )
        sums = [(index.keys, each[: index.size]) for index, each in zip(self.indexes, self.sums, strict=True)]
        memberships = {
            (e, way): (self.projection.indexes[e].keys[seen], known[seen])
            for (e, way), (seen, known) in self.memberships.items()
        }
        return PartialScores(totals, sums, memberships)


def complete(graph: Graph, partials: Sequence[Task]) -> Scores:
    """The totals of all rows, from the persisted task of each `PartialScores`."""
    n_partitions = graph.count_partitions(graph.count_bytes(partials))
    shares = [graph.call(_deal_clusters, partial, n_partitions) for partial in partials]
    totals = graph.shuffle(_complete_clusters, shares, n_partitions)
    return graph.compute(graph.reduce(Scores.total, totals))[0]


def _deal_clusters(partial: PartialScores, n_partitions: int) -> list[PartialScores]:
    def deal(keys: np.ndarray, values: np.ndarray) -> list[Keyed]:
        order, bounds = group_by(scrambled(keys) % np.uint64(n_partitions), n_partitions)
        return [(keys[rows], values.take(rows, axis=0)) for rows in np.split(order, bounds[1:-1])]

    sums = [deal(*each) for each in partial.sums]
    memberships = {pair: deal(*each) for pair, each in partial.memberships.items()}
    own = partial.totals
    zeros: list[Any] = [*(0 * each for each in astuple(own)[:-1]), own.nested]
    none = Scores(*zeros)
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
        _, depth, width = parts[0][1].shape
        sums, flat = np.zeros((size, depth, width)), depth * width
        for rows, (_, values) in zip(codes, parts, strict=True):
            add_rows(rows, frozen(values.reshape(len(rows), flat)), None, sums.reshape(size, flat))
        totals.n_clusters[at] = size
        first = totals.meats.shape[-1] - width
        for meat, scores in zip(totals.meats[at, :, first:, first:], sums.swapaxes(0, 1), strict=False):
            meat += scores.T @ scores
        if depth > totals.meats.shape[1]:
            totals.leverage[at, :, first:] += sums[:, -1].sum(axis=0), np.square(sums[:, -1]).sum(axis=0)
    for e, way in filter(totals.nested.__getitem__, shares[0].memberships):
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
