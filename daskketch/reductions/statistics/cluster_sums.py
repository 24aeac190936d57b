"""A table of each cluster's sum of scores, for clusters that come in any order."""

import numpy as np
import pandas as pd

from daskketch.reductions.chunk import Chunk, count, runs, scatter, tile_rows


class ClusterSums:
    """Sums of scores, one row for each cluster until there are more than `cap`, and then `cap` rows."""

    def __init__(self, cap: int, residuals: int, width: int) -> None:
        self.cap = cap
        self.folded = False
        self.hashes = np.empty(0, np.uint64)  # sorted
        self.places = np.empty(0, np.int64)  # the row of each
        self.sums = np.zeros((residuals, 0, width))  # has room to spare
        self.sizes = np.zeros(0, np.int64)
        # Sums of columns with large offsets would lose digits, so they are of the columns less this.
        self.shift: np.ndarray | None = None
        # The least and the greatest hash among the rows of each level, which are equal if it has one cluster.
        self.least = np.full(width, np.iinfo(np.uint64).max, np.uint64)
        self.greatest = np.zeros(width, np.uint64)

    def in_one_cluster(self, slots: list[int]) -> bool:
        """Whether all the rows of these levels' columns belong to the same cluster."""
        return bool(self.least[slots].min() >= self.greatest[slots].max())

    def locate(self, hashes: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The row and the sign of each of these distinct clusters, with room made for new ones."""
        if not self.folded:
            order = np.argsort(hashes)
            ordered = hashes[order]
            at, known = np.searchsorted(self.hashes, ordered), len(self.hashes)
            new = self.hashes.take(at, mode="clip") != ordered if known else np.ones(len(at), bool)
            total = known + int(new.sum())
            if total <= self.cap:
                places = np.empty(len(hashes), np.int64)
                places[order[~new]] = self.places[at[~new]]
                if total > known:
                    places[order[new]] = fresh = np.arange(known, total)
                    self.hashes = np.insert(self.hashes, at[new], ordered[new])
                    self.places = np.insert(self.places, at[new], fresh)
                    self._make_room(total)
                return places, np.ones(len(hashes))
            self.fold()
        return (hashes >> np.uint64(1)).view(np.int64) % self.cap, 1.0 - 2.0 * (hashes & np.uint64(1))

    def _make_room(self, rows: int) -> None:
        if rows > len(self.sizes):
            more = min(max(rows, len(self.sizes) * 3 // 2), self.cap) - len(self.sizes)
            self.sums = np.pad(self.sums, ((0, 0), (0, more), (0, 0)))
            self.sizes = np.pad(self.sizes, (0, more))

    def fold(self) -> None:
        if self.folded:
            return
        hashes, places, sums, sizes = self.hashes, self.places, self.sums, self.sizes
        self.folded, self.hashes, self.places = True, hashes[:0], places[:0]
        self.sums = np.zeros((len(sums), self.cap, sums.shape[2]))
        self.sizes = np.zeros(self.cap, np.int64)
        self._add_rows(*self.locate(hashes), sums, sizes, places, np.zeros(sums.shape[2]))

    def add(self, other: "ClusterSums") -> None:
        if other.shift is None:
            return
        if self.shift is None:
            self.shift = other.shift
        self.least = np.minimum(self.least, other.least)
        self.greatest = np.maximum(self.greatest, other.greatest)
        if other.folded:
            self.fold()
            targets, signs, places = np.arange(self.cap), np.ones(self.cap), np.arange(self.cap)
        else:
            (targets, signs), places = self.locate(other.hashes), other.places
        self._add_rows(targets, signs, other.sums, other.sizes, places, other.shift - self.shift)

    def _add_rows(
        self,
        targets: np.ndarray,
        signs: np.ndarray,
        sums: np.ndarray,
        sizes: np.ndarray,
        places: np.ndarray,
        change: np.ndarray,
    ) -> None:
        np.add.at(self.sizes, targets, sizes[places])
        columns = np.arange(len(change))
        for run, picked in runs(places, tile_rows(len(change))):
            for source, target in zip(sums, self.sums, strict=True):
                tile = source[picked] + np.outer(source[picked, 0], change)
                scatter(
                    np.ascontiguousarray(tile.T), columns, targets[run].astype(np.int32), signs[run], target
                )

    def absorb(self, chunk: Chunk, clusters: np.ndarray, scores: np.ndarray) -> None:
        """Add each kept row times its K scores."""
        codes, hashes = pd.factorize(clusters)
        places, signs = self.locate(hashes)
        self._note_clusters(chunk, clusters)
        np.add.at(self.sizes, places, np.bincount(codes))
        targets = places.astype(np.int32)[codes]
        scores = np.ascontiguousarray(scores.T * signs[codes] if self.folded else scores.T)
        if self.shift is None:
            self.shift = np.zeros(self.sums.shape[2])
            self.shift[chunk.slots] = chunk.centre
        # A column that was dense in an earlier batch, and is coded or absent in this one, is still shifted.
        stray = np.setdiff1d(np.flatnonzero(self.shift), chunk.slots)

        for run, rows in runs(chunk.kept, tile_rows(len(chunk.slots))):
            tile = chunk.tile(rows, np.ones(count(rows)), self.shift[chunk.slots])
            for score, sums in zip(scores[:, run], self.sums, strict=True):
                scatter(tile, chunk.slots, targets[run], score, sums)
        for score, sums in zip(scores, self.sums, strict=True):
            starts = targets.astype(np.int64) * sums.shape[1]
            for slots, codes, values in chunk.coded:
                amounts = score if values is None else score * values[chunk.kept]
                np.add.at(sums.reshape(-1), starts + slots[codes[chunk.kept]], amounts)
            for slot in stray:
                np.add.at(sums.reshape(-1), starts + slot, -self.shift[slot] * score)

    def _note_clusters(self, chunk: Chunk, clusters: np.ndarray) -> None:
        for slots, codes, values in chunk.coded:
            if values is None:
                columns = slots[codes[chunk.kept]]
                np.minimum.at(self.least, columns, clusters)
                np.maximum.at(self.greatest, columns, clusters)

    def result(self) -> tuple[list[np.ndarray], np.ndarray, bool]:
        rows = np.flatnonzero(self.sizes) if self.folded else self.places
        factors = [sums[rows] for sums in self.sums]
        if self.shift is not None:
            for factor in factors:
                for slot in np.flatnonzero(self.shift):
                    factor[:, slot] += self.shift[slot] * factor[:, 0]
        return factors, self.sizes[rows], self.folded
