"""The tables into which one task adds its rows, laid out for the kernels."""

from collections.abc import Iterator
from itertools import combinations
from typing import Any

import numpy as np

from daskketch.kernels import cross_products, pages
from daskketch.kernels.cross_products import PANEL
from daskketch.kernels.jit import frozen
from daskketch.reductions.chunk import Chunk
from daskketch.reductions.moments import banding
from daskketch.reductions.moments.joining import Entries, Share

_TILE_BYTES, _MOST_TILE_BYTES = 3 << 19, 16 << 20
MOST_COUNTED = 2**32 - 1


class Accumulator:
    """The cross-products of one grouping. Levels of each categorical term are numbered as they turn up.

    `dense` holds numeric columns times each other, `by_level` each term's levels times the numeric columns, and
    `by_pair` each two terms' levels times each other. No dummy is ever built.
    """

    def __init__(self, chunk: Chunk, terms: list[int], most: int, weighted: bool) -> None:
        self.slots, self.shift, self.terms = chunk.slots, chunk.centre, terms
        self.most, self.nrows = most, 0
        self.groups: np.ndarray | None = np.empty(0, np.uint64)
        self.sizes = np.zeros(most, np.int64)
        self.levels = [np.empty(0, np.int64) for _ in terms]  # the slot of each
        panels = -(-len(self.slots) // PANEL)
        self.dense = pages.aligned((most, panels * (panels + 1) // 2, PANEL, PANEL))
        self.dense.fill(0)
        self.by_level = [np.zeros((most, 0, panels * PANEL)) for _ in terms]
        plain = [values is None for _, _, values in chunk.coded]
        # A term with values needs their squares too, which are a table of the term with itself.
        pairs = [*combinations(range(len(terms)), 2), *((a, a) for a in range(len(terms)) if not plain[a])]
        self.by_pair = {
            (a, b): np.zeros(
                (most, 0, 0), np.uint32 if plain[a] and plain[b] and not weighted else np.float64
            )
            for a, b in pairs
        }

    def takes(self, chunk: Chunk, terms: list[int]) -> bool:
        same_columns = terms == self.terms and np.array_equal(chunk.slots, self.slots)
        return same_columns and self.nrows + chunk.nrows <= MOST_COUNTED

    def meet_levels(self, chunk: Chunk) -> np.ndarray:
        """Number the chunk's new levels. Returns the term of every column so far; `add` makes their room."""
        for at, (slots, _, _) in enumerate(chunk.coded):
            self.levels[at] = np.append(self.levels[at], np.setdiff1d(slots[slots >= 0], self.levels[at]))
        return np.repeat([0, *self.terms], [len(self.slots), *map(len, self.levels)])

    def fold(self, most: int, hashed: bool = False) -> None:
        """Go on with at most so many bands."""
        if self.groups is not None and len(self.groups) <= most and not hashed:
            if most == self.most:
                return
            moves = np.arange(len(self.groups))
        elif self.groups is not None or most < self.most:
            moves, self.groups = banding.moved_bands(self.groups, self.most, None, most), None
        else:
            return

        def folded(table: np.ndarray) -> np.ndarray:
            if not len(moves) and most == self.most:
                return table
            total = np.zeros((most, *table.shape[1:]), table.dtype)
            cross_products.add_bands(table.reshape(len(table), -1), moves, total.reshape(most, -1))
            return total

        self.sizes, self.dense = folded(self.sizes), folded(self.dense)
        self.by_level = [folded(table) for table in self.by_level]
        self.by_pair = {pair: folded(table) for pair, table in self.by_pair.items()}
        self.most = most

    def add(self, chunk: Chunk, groups: np.ndarray, root: np.ndarray | None) -> None:
        """Add the chunk's kept rows, each times its `root`, to the bands of their groups."""
        band = self._bands(groups, chunk.keep)
        self._make_room()
        self.nrows += chunk.nrows
        panels, step = self.panels, self._block_rows(chunk.nrows)
        # An odd length keeps the panels from sharing the same sets of the cache.
        tile = pages.aligned((panels, step | 1, PANEL))
        ones = np.ones(step)
        shift, addresses = np.zeros(panels * PANEL), np.zeros(panels * PANEL, np.uint64)
        shift[: len(self.slots)] = self.shift
        numbers = [
            _numbers(levels, slots) for levels, (slots, _, _) in zip(self.levels, chunk.coded, strict=True)
        ]
        places, levels = np.empty(step, np.uint32), np.empty((len(numbers), step), np.uint32)
        for low in range(0, chunk.nrows, step):
            rows = slice(low, min(low + step, chunk.nrows))
            place = places[: rows.stop - low]
            starts = cross_products.sort_by_band(band[rows], self.most, place)
            self.sizes += np.diff(starts)
            addresses[:] = ones.ctypes.data  # the constant, and the padding, which is never read back
            addresses[1 : len(self.slots)] = chunk.addresses + np.uint64(8 * low)
            cross_products.pack(addresses, shift, ones if root is None else root[rows], place, tile)
            cross_products.add_dense(tile, starts, self.dense)
            values = []
            for at, (_, codes, own) in enumerate(chunk.coded):
                cross_products.place_levels(numbers[at], frozen(codes[rows]), place, levels[at])
                values.append(_placed(place, root, own, rows))
                cross_products.add_levels(tile, starts, levels[at], values[at], self.by_level[at])
            for (a, b), table in self.by_pair.items():
                second = np.zeros(step, np.uint32) if a == b else levels[b]
                cross_products.add_pairs(starts, levels[a], second, _product(values[a], values[b]), table)

    @property
    def panels(self) -> int:
        return -(-len(self.slots) // PANEL)

    def _tables(self) -> list[np.ndarray]:
        return [self.dense, *self.by_level, *self.by_pair.values()]

    def _block_rows(self, nrows: int) -> int:
        """Every block sweeps all tables, so it should be as large as they are, and otherwise fit the cache."""
        nbytes = min(max(sum(table.nbytes for table in self._tables()), _TILE_BYTES), _MOST_TILE_BYTES)
        blocks = -(-nrows * 8 * PANEL * self.panels // nbytes)
        return -(-nrows // blocks)

    def _bands(self, groups: np.ndarray, keep: np.ndarray | None) -> np.ndarray:
        if self.groups is not None:
            listed = banding.own_bands(self.groups, self.most, groups, keep)
            if listed is not None:
                band, self.groups = listed
                return band
            self.fold(self.most, hashed=True)
        return banding.shared_bands(frozen(groups), frozen(keep), self.most)

    def _make_room(self) -> None:
        counts = [len(levels) for levels in self.levels]
        self.by_level = [
            _widened(table, count, table.shape[2]) for table, count in zip(self.by_level, counts, strict=True)
        ]
        for (a, b), table in self.by_pair.items():
            self.by_pair[a, b] = _widened(table, counts[a], 1 if a == b else counts[b])

    def share(self, moves: np.ndarray, width: int) -> Share:
        """These sums as a part of a total of `width` columns, in which slot s is column `moves[s]`."""
        shift, terms = np.zeros(width), np.zeros(width, np.int64)
        shift[moves[self.slots]] = self.shift
        for term, levels in zip(self.terms, self.levels, strict=True):
            terms[moves[levels]] = term
        return Share(list(self._entries(moves)), self.sizes, self.groups, self.most, shift, terms, None)

    def _entries(self, moves: np.ndarray) -> Iterator[Entries]:
        def flat(table: np.ndarray, offsets: np.ndarray, rows: np.ndarray, columns: np.ndarray) -> Entries:
            return Entries(table.reshape(len(table), -1), offsets, moves[rows], moves[columns])

        rows, columns = np.tril_indices(len(self.slots))
        block = (rows // PANEL) * (rows // PANEL + 1) // 2 + columns // PANEL
        offsets = (block * PANEL + rows % PANEL) * PANEL + columns % PANEL
        yield flat(self.dense, offsets, self.slots[rows], self.slots[columns])
        for at, (levels, table) in enumerate(zip(self.levels, self.by_level, strict=True)):
            rows, columns = np.indices((len(levels), len(self.slots))).reshape(2, -1)
            yield flat(table, rows * table.shape[2] + columns, levels[rows], self.slots[columns])
            if (at, at) not in self.by_pair:  # a dummy's square is its product with the constant
                yield flat(table, np.arange(len(levels)) * table.shape[2], levels, levels)
        for (a, b), table in self.by_pair.items():
            rows, columns = np.nonzero(table.any(axis=0))
            first = self.levels[a][rows]
            yield flat(
                table, rows * table.shape[2] + columns, first, first if a == b else self.levels[b][columns]
            )


def _numbers(levels: np.ndarray, slots: np.ndarray) -> np.ndarray:
    """Each code's place among the levels. A code that no kept row has gets any place."""
    number = np.zeros(int(levels.max()) + 2, np.uint32)
    number[levels] = np.arange(len(levels))
    return number[slots]


def _placed(place: np.ndarray, root: np.ndarray | None, values: np.ndarray | None, rows: slice) -> Any:
    product = _product(*(None if each is None else each[rows] for each in (root, values)))
    if product is None:
        return None
    placed = np.empty(len(place))
    placed[place] = product
    return placed


def _product(first: np.ndarray | None, second: np.ndarray | None) -> np.ndarray | None:
    with np.errstate(all="ignore"):  # rows that are dropped may hold anything
        return first if second is None else second if first is None else first * second


def _widened(table: np.ndarray, rows: int, columns: int) -> np.ndarray:
    _, height, width = table.shape
    if rows <= height and columns <= width:
        return table
    # Some room to spare, so that levels which turn up one by one do not each cost a copy.
    shape = [
        had if wanted <= had else max(wanted, had + had // 4)
        for wanted, had in ((rows, height), (columns, width))
    ]
    wider = np.zeros((len(table), *shape), table.dtype)
    wider[:, :height, :width] = table
    return wider
