"""A batch in bounded pieces, whose separate columns can be laid side by side in a small tile."""

from collections.abc import Collection, Iterator
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from daskketch.kernels.addresses import floats
from daskketch.kernels.jit import kernel
from daskketch.reductions.batch import Batch, Slab

_MOST_ROWS = 2**18
_MOST_VALUES = 2**24  # narrow types are widened a chunk at a time
_PROBES = 15
_NO_ROWS = np.empty((0, 0), np.int64)

# Rows of a chunk: a slice with both of its ends, or their int64 positions.
Rows = slice | np.ndarray


@dataclass(frozen=True)
class Chunk:
    """Consecutive rows. The constant and the plain numeric columns are dense; all others are coded."""

    start: int  # within the batch
    nrows: int
    keep: np.ndarray | None
    weight: np.ndarray | None
    slots: np.ndarray  # of the dense columns, the constant first
    numeric: list[np.ndarray]  # the dense columns after the constant: contiguous float64
    coded: list[tuple[np.ndarray, np.ndarray, np.ndarray | None]]  # slots, codes, values

    @cached_property
    def kept(self) -> Rows:
        return slice(0, self.nrows) if self.keep is None else np.flatnonzero(self.keep)

    @cached_property
    def addresses(self) -> np.ndarray:
        return np.array([column.ctypes.data for column in self.numeric], np.uint64)

    @cached_property
    def centre(self) -> np.ndarray:
        """A typical value of each dense column, and zero for the constant.

        It is a value that occurs, so that a column which does not vary becomes exactly zero.
        """
        rows = probes(self.kept)
        values = self.tile(rows, np.ones(len(rows)), np.zeros(len(self.slots)))
        values[0] = 0
        values.sort(axis=1)
        return values[:, len(rows) // 2].copy()

    def roots(self, rows: Rows) -> np.ndarray:
        """The root of each row's weight."""
        return np.ones(count(rows)) if self.weight is None else np.sqrt(self.weight[rows])

    def tile(
        self, rows: Rows, scale: np.ndarray, shift: np.ndarray, columns: slice = slice(None)
    ) -> np.ndarray:
        """(column - shift) · scale at these rows, for each dense column.

        `rows` and `scale` may have two axes, for several subsets of interleaved rows.
        """
        first, last, _ = columns.indices(len(self.slots))
        grid = np.atleast_2d(scale)
        out = np.empty((last - first, *grid.shape))
        start, picks = (rows.start, _NO_ROWS) if isinstance(rows, slice) else (0, rows.reshape(grid.shape))
        _pack(self.addresses, self.nrows, first, start, picks, grid, shift, out)
        return out.reshape(len(out), *scale.shape)

    def without(self, slots: Collection[int]) -> "Chunk":
        """The same rows, less these dense columns."""
        kept = [at for at, slot in enumerate(self.slots.tolist()) if at and slot not in slots]
        return replace(self, slots=self.slots[[0, *kept]], numeric=[self.numeric[at - 1] for at in kept])

    def gathered(self, rows: np.ndarray, keep: np.ndarray) -> "Chunk":
        """A copy of these rows (subsets, strides), one subset after another."""
        numeric = self.tile(rows, np.ones(rows.shape), np.zeros(len(self.slots)), slice(1, None))
        rows = rows.ravel()
        return Chunk(
            0,
            len(rows),
            keep.ravel(),
            None if self.weight is None else self.weight[rows],
            self.slots,
            list(numeric.reshape(len(numeric), len(rows))),
            [
                (slots, codes[rows], None if values is None else values[rows])
                for slots, codes, values in self.coded
            ],
        )

    def times(self, matrix: np.ndarray, rows: Rows) -> np.ndarray:
        """These rows, unweighted, times a matrix that has one row for each slot."""
        dense = matrix[self.slots]
        dense[0] += self.centre @ dense
        product = np.empty((matrix.shape[1], count(rows))).T  # each column is used on its own
        for place, run in runs(rows, tile_rows(len(dense))):
            np.matmul(dense.T, self.tile(run, np.ones(count(run)), self.centre), out=product[place].T)
        for slots, codes, values in self.coded:
            picked = matrix.take(slots.take(codes[rows]), axis=0)
            product += picked if values is None else picked * values[rows, None]
        return product


def chunks(batch: Batch) -> Iterator[Chunk]:
    """The pieces of a batch that keep at least one row."""
    dense: list[Any] = []
    coded: list[Slab] = []
    for slab in list(batch.slabs)[1:]:
        if slab.codes is None and slab.slots[0] < 0:
            continue
        (dense if slab.codes is None and slab.values is not None else coded).append(slab)
    slots = np.array([0, *(slab.slots[0] for slab in dense)], np.int64)

    pieces = max(1, -(-batch.nrows // min(_MOST_ROWS, max(_MOST_VALUES // len(slots), 1))))
    step = max(1, -(-batch.nrows // pieces))
    for start in range(0, batch.nrows, step):
        nrows = min(step, batch.nrows - start)
        part = slice(start, start + nrows)
        keep = None if batch.keep is None else batch.keep[part]
        if keep is not None and not keep.any():
            continue
        yield Chunk(
            start,
            nrows,
            keep,
            None if batch.weight is None else batch.weight[part],
            slots,
            [_floats(slab.values, part) for slab in dense],
            [
                (
                    slab.slots,
                    np.zeros(nrows, np.int32) if slab.codes is None else slab.codes[part],
                    None if slab.values is None else _floats(slab.values, part),
                )
                for slab in coded
            ],
        )


def _floats(values: np.ndarray, part: slice) -> np.ndarray:
    if len(values) < part.stop:  # the kernel reads by address, and would run past the end
        raise ValueError(f"A column has {len(values)} values, fewer than its batch has rows.")
    return np.ascontiguousarray(values[part], np.float64)


def count(rows: Rows) -> int:
    return rows.stop - rows.start if isinstance(rows, slice) else len(rows)


def positions(rows: Rows) -> np.ndarray:
    return np.arange(rows.start, rows.stop) if isinstance(rows, slice) else rows


def probes(rows: Rows) -> np.ndarray:
    """A few of the rows, evenly spaced."""
    picks = np.arange(_PROBES) * count(rows) // _PROBES
    return rows.start + picks if isinstance(rows, slice) else rows[picks]


def tile_rows(width: int) -> int:
    """Few enough for a narrow tile to stay in the cache, and enough for BLAS to run well on a wide one."""
    return max(2**16 // width, 2040)


def runs(rows: Rows, length: int) -> Iterator[tuple[slice, Rows]]:
    """The rows in runs of that length, each after its place among them."""
    total = count(rows)
    for start in range(0, total, length):
        stop = min(start + length, total)
        place = slice(start, stop)
        yield place, slice(rows.start + start, rows.start + stop) if isinstance(rows, slice) else rows[place]


@kernel
def _pack(
    addresses: np.ndarray,
    nrows: int,
    first: int,
    start: int,
    rows: np.ndarray,
    scale: np.ndarray,
    shift: np.ndarray,
    out: np.ndarray,
) -> None:
    subsets, length = scale.shape
    step = length if subsets == 1 else 8
    for c in range(len(out)):
        if first + c == 0:
            for subset in range(subsets):
                for i in range(length):
                    out[c, subset, i] = scale[subset, i]
            continue
        column = floats(addresses[first + c - 1], nrows)[start:]
        centre = shift[first + c]
        if not len(rows):
            for i in range(length):
                out[c, 0, i] = (column[i] - centre) * scale[0, i]
            continue
        # Subsets take neighbouring rows, so they advance together and share each line of the cache.
        for low in range(0, length, step):
            for subset in range(subsets):
                for i in range(np.uint64(low), np.uint64(min(low + step, length))):
                    out[c, subset, i] = (column[np.uint64(rows[subset, i])] - centre) * scale[subset, i]


@kernel
def scatter(
    tile: np.ndarray, columns: np.ndarray, rows: np.ndarray, values: np.ndarray, out: np.ndarray
) -> None:
    """Add values[i] · tile[:, i] to out[rows[i], columns]."""
    for i in range(len(rows)):
        row, value = np.uint64(rows[i]), values[i]
        for c in range(len(tile)):
            out[row, np.uint64(columns[c])] += value * tile[c, i]
