"""A matrix with the cross-products of all the rows that it has absorbed.

Dense columns are kept as the leading rows of a QR factorisation, which loses no digits to collinearity.
Coded columns are cross-tabulated, and factored once, at the end. Large offsets are taken out first.
"""

from collections.abc import Sequence

import numpy as np

from daskketch.kernels.jit import kernel
from daskketch.reductions.chunk import Chunk, Rows, probes, runs, scatter, tile_rows
from daskketch.reductions.gram.triangle import (
    Block,
    by_householder,
    cross_products,
    from_cross_products,
    semidefinite_root,
    stacked,
)

_STACK_VALUES = 2**21
_EPSILON = float(np.finfo(float).eps)

# A coded column x·D with a large offset s is held in two parts, (x - s)·D and D.
_WHOLE, _SHIFTED, _INDICATOR = _PARTS = range(3)
_LARGE_OFFSET = 1e3  # times the spread

# For each of some rows, the coded column that it falls in and its value there.
_Entries = tuple[np.ndarray, np.ndarray]


class _Columns:
    """Gives each key a position when it is first seen, and remembers the shift that it came with."""

    def __init__(self) -> None:
        self.keys = np.empty(0, np.int64)
        self.shift = np.empty(0)
        self._positions = np.empty(0, np.int32)

    def __len__(self) -> int:
        return len(self.keys)

    def place(self, keys: np.ndarray, shift: np.ndarray | float = 0.0) -> np.ndarray:
        """The position of each key, and -1 for a negative one."""
        short = int(keys.max(initial=0)) + 2 - len(self._positions)  # the last entry stays -1
        if short > 0:
            self._positions = np.concatenate([self._positions, np.full(short, -1, np.int32)])
        keys = np.maximum(keys, -1)
        unseen = (self._positions[keys] < 0) & (keys >= 0)
        if unseen.any():
            fresh, first = np.unique(keys[unseen], return_index=True)
            self._positions[fresh] = len(self) + np.arange(len(fresh))
            self.keys = np.concatenate([self.keys, fresh])
            self.shift = np.concatenate([self.shift, (shift + np.zeros(len(keys)))[unseen][first]])
        return self._positions[keys]


class GramFactor:
    def __init__(self) -> None:
        self.nrows = 0
        self._dense = _Columns()  # keyed by slot
        self._coded = _Columns()  # keyed by slot and part
        self._blocks: list[Block] = []
        self._height = 0
        self._table = np.zeros((0, 0))  # plus its transpose, it is D'D; it has room to spare
        self._only_counts = True  # so the table holds no rounding error
        self._rounding_error = np.zeros(0)  # by slot: what finished factors brought with them

    @classmethod
    def of(cls, rows: np.ndarray, rounding_error: np.ndarray) -> "GramFactor":
        """Undo `result`."""
        factor = cls()
        factor.nrows, factor._rounding_error = len(rows), rounding_error
        shift = rows[0] / rows[0, 0]
        shift[0] = 0
        centred = rows - np.outer(rows[:, 0], shift)
        factor._push((centred, np.zeros((len(rows), 0))), np.arange(len(shift)), shift)
        return factor

    @staticmethod
    def nbytes(width: int) -> int:
        return 24 * width * (width + 128)

    def absorb(self, chunk: Chunk, rows: Rows, roots: np.ndarray) -> None:
        """Add some of the chunk's kept rows, each multiplied by its entry of `roots`."""
        if not len(roots):
            return
        self.nrows += len(roots)
        entries = self._entries(chunk, rows, roots)
        self._tabulate(entries)

        width, levels = len(chunk.slots), len(self._coded)
        tiles = list(runs(rows, tile_rows(width)))

        def with_coded(tile: np.ndarray, place: slice, cross: np.ndarray) -> np.ndarray:
            for columns, values in entries:
                scatter(tile, np.arange(len(tile)), columns[place], values[place], cross)
            return cross.T

        if len(roots) > 2 * width + 256:
            gram, cross = np.zeros((width, width)), np.zeros((levels, width))
            for place, run in tiles:
                tile = chunk.tile(run, roots[place], chunk.centre)
                gram += cross_products(tile)
                with_coded(tile, place, cross)
            block = from_cross_products(gram, cross.T)
            if block is not None:
                self._push(block, chunk.slots, chunk.centre)
                return

        for place, run in tiles:
            left = chunk.tile(run, roots[place], chunk.centre).T
            right = np.zeros((len(left), 0))
            if entries:
                basis, left = np.linalg.qr(left)
                right = with_coded(np.ascontiguousarray(basis.T), place, np.zeros((levels, len(left))))
            elif len(left) > 2 * width + 256:
                left, right = by_householder(left, right)
            self._push((left, right), chunk.slots, chunk.centre)

    def _entries(self, chunk: Chunk, rows: Rows, roots: np.ndarray) -> list[_Entries]:
        entries = []
        for slots, codes, values in chunk.coded:
            keys, picked = len(_PARTS) * slots, codes[rows]
            offset = 0.0 if values is None else _large_offset(values[probes(rows)])
            if values is not None and offset:
                columns = self._coded.place(keys + _SHIFTED, offset).take(picked)
                entries.append((self._coded.place(keys + _INDICATOR).take(picked), roots))
                entries.append((columns, (values[rows] - self._coded.shift[columns]) * roots))
            else:
                columns = self._coded.place(keys + _WHOLE).take(picked)
                entries.append((columns, roots if values is None else values[rows] * roots))
        self._only_counts = self._only_counts and all((values == 1).all() for _, values in entries)
        return entries

    def _tabulate(self, entries: list[_Entries]) -> None:
        if not entries:
            return
        table = self._widened_table()
        # Rounding error grows with the length of a sum, so long ones are made apart.
        apart = table.size < 4 * len(entries[0][0])
        target = np.zeros(table.shape) if apart else self._table
        for a, first in enumerate(entries):
            for b, second in enumerate(entries[: a + 1]):
                _add_pairs(*first, *second, 0.5 if a == b else 1.0, target)
        if apart:
            table += target

    def _widened_table(self) -> np.ndarray:
        levels, room = len(self._coded), len(self._table)
        if levels > room:
            table = np.zeros((max(levels, room + room // 4),) * 2)
            table[:room, :room] = self._table
            self._table = table
        return self._table[:levels, :levels]

    def _push(self, block: Block, slots: np.ndarray, shift: np.ndarray) -> None:
        """Add a block whose dense columns are `slots` less `shift`."""
        # A column that comes late was zero in the earlier blocks, so it cannot be shifted.
        columns = self._dense.place(slots, 0.0 if self._blocks else shift)
        change = -self._dense.shift
        change[columns] += shift
        left = np.outer(block[0][:, 0], change)
        left[:, columns] += block[0]
        self._blocks.append((left, block[1]))
        self._height += len(left)
        # Reducing a taller stack costs less for each row, as far as memory allows.
        dense = len(self._dense)
        if self._height > 128 + max(2 * dense, min(8 * dense, _STACK_VALUES // (dense + len(self._coded)))):
            self._blocks = [self._top()]
            self._height = len(self._blocks[0][0])

    def _top(self) -> Block:
        return stacked(self._blocks, len(self._dense), len(self._coded))

    @classmethod
    def joined(cls, factors: Sequence["GramFactor"], slots: Sequence[np.ndarray]) -> "GramFactor":
        """A new factor of all their rows, in which column c of `factors[i]` is `slots[i][c]`."""
        total = cls()
        for factor, moves in zip(factors, slots, strict=True):
            if factor.nrows:
                total._add(factor, np.asarray(moves))
        return total

    def _add(self, other: "GramFactor", moves: np.ndarray) -> None:
        self.nrows += other.nrows
        self._only_counts &= other._only_counts
        if len(other._rounding_error):
            self._rounding_error = np.pad(
                self._rounding_error, (0, max(0, moves.max() + 1 - len(self._rounding_error)))
            )
            columns = moves[: len(other._rounding_error)]
            self._rounding_error[columns] = np.hypot(self._rounding_error[columns], other._rounding_error)
        left, right = other._top()
        placed = np.zeros((len(left), 0))
        if levels := len(other._coded):
            slots, parts = np.divmod(other._coded.keys, len(_PARTS))
            columns = self._coded.place(len(_PARTS) * moves[slots] + parts, other._coded.shift)
            table = other._table[:levels, :levels]
            shifted, indicators = other._split_columns()
            if len(shifted):
                change = other._coded.shift[shifted] - self._coded.shift[columns[shifted]]
                table, right = table.copy(), right.copy()
                for array in (table, table.T, right):
                    array[:, shifted] += array[:, indicators] * change
            self._widened_table()
            _add_table(np.ascontiguousarray(table), columns, self._table)
            placed = np.zeros((len(left), len(self._coded)))
            placed[:, columns] = right
        self._push((left, placed), moves[other._dense.keys], other._dense.shift)

    def _split_columns(self) -> tuple[np.ndarray, np.ndarray]:
        """The positions of the shifted parts, and of their indicators."""
        keys = self._coded.keys
        shifted = np.flatnonzero(keys % len(_PARTS) == _SHIFTED)
        order = np.argsort(keys)
        return shifted, order[np.searchsorted(keys, keys[shifted] - _SHIFTED + _INDICATOR, sorter=order)]

    def result(self, width: int) -> tuple[np.ndarray, np.ndarray]:
        """F with F'F = A'A, whose constant column is zero below the first row; and each column's rounding error."""
        if not self.nrows:
            return np.zeros((0, width)), np.zeros(width)
        left, right = self._top()
        rest, rounding_error = np.zeros((0, 0)), np.zeros(width)
        if levels := len(self._coded):
            gram = self._table[:levels, :levels] + self._table[:levels, :levels].T
            norms = np.sqrt(np.maximum(gram.diagonal(), 0))
            gram -= right.T @ right
            tolerance = max(64 * _EPSILON * max(levels, 64), 0 if self._only_counts else 1e-10)
            rest = semidefinite_root(gram, norms, tolerance)
            del gram

        rows = np.zeros((len(left) + len(rest), width), order="F")
        rows[: len(left), self._dense.keys] = left + np.outer(left[:, 0], self._dense.shift)
        rounding_error[self._dense.keys] = 1e-11 * _norms(left[1:])
        if levels:
            slots, parts = np.divmod(self._coded.keys, len(_PARTS))
            shifted, indicators = self._split_columns()
            for block, target in ((right, rows[: len(left)]), (rest, rows[len(left) :])):
                block[:, shifted] += block[:, indicators] * self._coded.shift[shifted]
                for part in (_WHOLE, _SHIFTED):
                    target[:, slots[parts == part]] += block[:, parts == part]
            np.add.at(rounding_error, slots, np.sqrt(tolerance) * norms * (parts != _INDICATOR))
        rounding_error[: len(self._rounding_error)] += self._rounding_error
        # The data themselves were rounded, in proportion to their size before any centring.
        return rows, rounding_error + 64 * _EPSILON * _norms(rows)


def _norms(rows: np.ndarray) -> np.ndarray:
    return np.sqrt(np.einsum("ij,ij->j", rows, rows))


def _large_offset(values: np.ndarray) -> float:
    """The middle value if it dwarfs the spread, and otherwise zero."""
    low, middle, high = np.sort(values)[[len(values) // 4, len(values) // 2, -1 - len(values) // 4]]
    return float(middle) if abs(middle) > _LARGE_OFFSET * (high - low or 10) else 0.0


@kernel
def _add_pairs(
    rows: np.ndarray, left: np.ndarray, columns: np.ndarray, right: np.ndarray, share: float, out: np.ndarray
) -> None:
    for i in range(len(rows)):
        out[np.uint64(rows[i]), np.uint64(columns[i])] += share * left[i] * right[i]


@kernel
def _add_table(table: np.ndarray, columns: np.ndarray, out: np.ndarray) -> None:
    for a in range(len(columns)):
        for b in range(len(columns)):
            out[columns[a], columns[b]] += table[a, b]
