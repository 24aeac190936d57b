"""A countsketch's accumulator, laid out so that each kind of column stays in cache."""

from collections.abc import Sequence
from dataclasses import dataclass, field

import numpy as np
import scipy.sparse

from daskketch.kernels import pages, scatter
from daskketch.kernels.jit import frozen
from daskketch.reductions.batch import MatrixSlab, MatrixTotals, Slab

# A sum of this many random signs leaves 16 bits with a chance under 1e-13, even if all share one bucket.
_MOST_SIGNS = 1 << 24


@dataclass
class Panel:
    """Sums of one type, with a row of buckets for each column that it has met."""

    sums: np.ndarray
    row_of: dict[int, int] = field(default_factory=dict)  # by slot

    @classmethod
    def zeros(cls, slots: np.ndarray, length: int, dtype: type) -> "Panel":
        sums = pages.zeros((len(slots), length), dtype)
        return cls(sums, {slot: row for row, slot in enumerate(slots.tolist())})

    def rows(self, slots: np.ndarray) -> np.ndarray:
        """The row of each slot. A slot of -1 gets row 0, since it only ever reaches the spare buckets."""
        known, row_of = len(self.row_of), self.row_of
        rows = [row_of.setdefault(slot, len(row_of)) if slot >= 0 else 0 for slot in slots.tolist()]
        if len(row_of) > len(self.sums):
            wider = pages.unfilled((self._room_for(len(row_of)), self.sums.shape[1]), self.sums.dtype)
            wider[:known] = self.sums[:known]
            self.sums = wider
        self.sums[known : len(row_of)] = 0
        return np.array(rows)

    def _room_for(self, count: int) -> int:
        """Pages that are never touched cost nothing, so ample room is cheaper than copying."""
        each = self.sums.shape[1] * self.sums.itemsize
        if each * count <= pages.SMALL_BYTES:
            return min(5 * count + 16, pages.SMALL_BYTES // each)
        return pages.BLOCK_BYTES // each if each * count <= pages.BLOCK_BYTES else 2 * count

    @property
    def slots(self) -> np.ndarray:
        return np.array(list(self.row_of), np.int64)

    @property
    def used(self) -> np.ndarray:
        return self.sums[: len(self.row_of)]

    def __getstate__(self) -> dict[str, object]:
        return {**vars(self), "sums": self.used}


@dataclass
class Buckets:
    """Rows that do not count land in spare buckets at the end of each column."""

    numbers: Panel
    signs: Panel  # unweighted dummies add only ±1, and a quarter of the bytes misses the cache far less
    signs_added: int = 0
    # Row-major data are summed in their own layout: slots, and (buckets, columns) sums.
    by_row: dict[bytes, tuple[np.ndarray, np.ndarray]] = field(default_factory=dict)

    @classmethod
    def empty(cls, length: int) -> "Buckets":
        shape = (0, length + scatter.SPARE_BUCKETS)
        return cls(Panel(np.zeros(shape)), Panel(np.zeros(shape, np.int16)))

    @classmethod
    def holding(cls, total: np.ndarray) -> "Buckets":
        """Finished sums, (columns, buckets). They have no spare buckets, so nothing more may be added."""
        in_order = {slot: slot for slot in range(len(total))}
        return cls(Panel(np.ascontiguousarray(total), in_order), Panel(np.zeros((0, 0), np.int16)))

    @classmethod
    def joined(
        cls, states: Sequence["Buckets"], slots: Sequence[np.ndarray], width: int, length: int
    ) -> "Buckets":
        """Finished sums, in which slot s of `states[i]` is `slots[i][s]`.

        Sums of signs stay integers, which take a quarter or half of the bytes on their way between processes.
        """
        signed, numeric = np.zeros((2, width), bool)
        for state, places in zip(states, slots, strict=True):
            signed[places[state.signs.slots]] = True
            for own in (state.numbers.slots, *(own for own, _ in state.by_row.values())):
                numeric[places[own]] = True
        added = sum(state.signs_added for state in states)
        # The chance of leaving the type is as small as for `_MOST_SIGNS`.
        dtype = np.int16 if added <= _MOST_SIGNS else np.int32
        signs = Panel.zeros(np.flatnonzero(signed), length, dtype)
        numbers = Panel.zeros(np.flatnonzero(numeric | ~signed), length, np.float64)
        for state, places in zip(states, slots, strict=True):
            for panel, total in ((state.numbers, numbers), (state.signs, signs)):
                if panel.row_of:
                    scatter.add_columns(total.sums, total.rows(places[panel.slots]), frozen(panel.used))
            for own, sums in state.by_row.values():
                scatter.add_transposed(numbers.sums, numbers.rows(places[own]), frozen(sums))
        return cls(numbers, signs, added)

    def total(self) -> np.ndarray:
        """Finished sums as one array, (columns, buckets)."""
        if not self.signs.row_of:
            return self.numbers.used
        total = pages.zeros((len(self.numbers.row_of | self.signs.row_of), self.numbers.sums.shape[1]))
        for panel in (self.numbers, self.signs):
            scatter.add_columns(total, panel.slots, frozen(panel.used))
        return total

    def expect(self, nrows: int) -> None:
        """Make sure that so many more rows cannot overflow the signs."""
        if self.signs_added + nrows > _MOST_SIGNS and self.signs.row_of:
            rows = self.numbers.rows(self.signs.slots)
            scatter.add_columns(self.numbers.sums, rows, frozen(self.signs.used))
            self.signs.used[:], self.signs_added = 0, 0
        self.signs_added += nrows

    def add(self, slab: Slab | MatrixSlab, buckets: np.ndarray, signs: np.ndarray) -> None:
        if isinstance(slab, MatrixSlab):
            self._add_matrix(slab, buckets, signs)
        elif slab.codes is None:
            row = self.numbers.row_of.get(int(slab.slots[0]))
            row = self.numbers.rows(slab.slots)[0] if row is None else row
            scatter.add_column(self.numbers.sums[row], buckets, signs, frozen(slab.values))
        else:
            only_signs = slab.values is None and signs.dtype == np.int8 and len(signs) <= _MOST_SIGNS
            panel = self.signs if only_signs else self.numbers
            rows = panel.rows(slab.slots)
            scatter.add_coded(panel.sums, rows, frozen(slab.codes), buckets, signs, frozen(slab.values))

    def _add_matrix(self, slab: MatrixSlab, buckets: np.ndarray, signs: np.ndarray) -> None:
        matrix, identity = slab.matrix, slab.slots.tobytes()
        if scipy.sparse.issparse(matrix):
            rows = np.full(matrix.shape[1], -1)
            rows[slab.positions] = self.numbers.rows(slab.slots)
            scatter.add_sparse(
                self.numbers.sums, rows, matrix.indptr, matrix.indices, matrix.data, buckets, signs
            )
            return
        if identity not in self.by_row:
            self.by_row[identity] = slab.slots, pages.zeros((self.numbers.sums.shape[1], len(slab.slots)))
        totals = slab.totals or MatrixTotals(None)
        sums = self.by_row[identity][1]
        totals.found = scatter.add_rows(sums, frozen(matrix), slab.positions, buckets, signs, totals.response)
