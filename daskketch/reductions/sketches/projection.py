"""What the dense projections share: assigning rows to disjoint sketches, and an auxiliary countsketch."""

from abc import abstractmethod
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field
from typing import Any, ClassVar

import numpy as np

from daskketch.compressed import ColumnTotals, Compressed, SketchKind
from daskketch.kernels.hashing import row_bits, stream_key
from daskketch.reductions.base import Operator, SketchSpec
from daskketch.reductions.batch import Batch
from daskketch.reductions.chunk import Chunk, chunks
from daskketch.reductions.sketches.countsketch import AuxiliarySketch
from daskketch.reductions.sketches.exact import GramFactors, join_groups

_PANEL_VALUES = 2**18


@dataclass
class Projected:
    auxiliary_sketch: Any
    columns: np.ndarray  # (d, mJ): the sketch so far, transposed, with room to spare
    factors: GramFactors = field(default_factory=dict)  # rows still to be projected, for each subset
    digest: int = 0  # names those rows, in any order


class Projection(Operator[Projected]):
    kind: ClassVar[SketchKind] = SketchKind.DENSE

    def __init__(self, spec: SketchSpec) -> None:
        super().__init__(spec)
        self._auxiliary = AuxiliarySketch(spec)
        self.subsets = 1 if spec.independent else spec.J  # the rows are split into this many sets

    @abstractmethod
    def project(self, state: Projected, batch: Batch, chunk: Chunk) -> None: ...

    def row_indices(self, key: str, first: int, strides: int) -> np.ndarray:
        """(subsets, strides): the source's row indices for each subset, from stride `first` on.

        A stride is as many consecutive rows as there are subsets, assigned in turn from a random subset. So the
        subsets have one size, no period in the data lines up with them, and each row is placed independently.
        """
        if self.subsets == 1:
            return np.arange(first, first + strides)[None]
        bits = row_bits(stream_key(self.spec.seed, "deal", key), first, strides)
        turns = (bits % np.uint64(self.subsets)).view(np.int64)
        rows = np.arange(self.subsets)[:, None] + turns
        rows -= self.subsets * (rows >= self.subsets)
        rows += self.subsets * np.arange(first, first + strides)
        return rows

    def strides(self, batch: Batch, chunk: Chunk) -> tuple[int, int]:
        """The first stride that overlaps the chunk, and the one after the last."""
        origin = batch.offset + chunk.start
        return origin // self.subsets, -(-(origin + chunk.nrows) // self.subsets)

    def start(self) -> Projected:
        return Projected(self._auxiliary.start(), np.zeros((0, self.spec.m * self.spec.J)))

    def absorb(self, state: Projected, batch: Batch) -> None:
        self._auxiliary.absorb(state.auxiliary_sketch, batch)
        for chunk in chunks(batch):
            self.project(state, batch, chunk)

    def combine(self, states: Sequence[Projected], slots: Sequence[np.ndarray], width: int) -> Projected:
        begun = any(len(state.columns) for state in states)
        columns = np.zeros((width if begun else 0, self.spec.m * self.spec.J))
        for state, moves in zip(states, slots, strict=True):
            for slot, column in zip(moves, state.columns, strict=False):
                columns[slot] += column
        return Projected(
            self._auxiliary.combine([state.auxiliary_sketch for state in states], slots, width),
            columns,
            join_groups([state.factors for state in states], slots),
            sum(state.digest for state in states) % 2**64,
        )

    def nbytes(self, width: int) -> int:
        return 8 * width * self.spec.m * self.spec.J + self._auxiliary.nbytes(width)

    def sketch_rows(self, state: Projected, width: int) -> np.ndarray:
        return state.columns.T if len(state.columns) else np.zeros((width, state.columns.shape[1])).T

    def finish(self, state: Projected, totals: ColumnTotals) -> Compressed:
        return Compressed(
            self.kind,
            self.sketch_rows(state, len(totals.sums)),
            self.spec.m * np.arange(self.spec.J + 1),
            totals,
            independent=self.spec.independent,
            auxiliary_sketch=self._auxiliary.rows(state.auxiliary_sketch),
        )

    def resume(self, compressed: Compressed) -> Projected:
        assert compressed.auxiliary_sketch is not None
        return Projected(self._auxiliary.resume(compressed.auxiliary_sketch), compressed.rows.T)


class BlockProjection(Projection):
    """Multiplies fixed blocks of each subset's rows by a random matrix, and adds up the products.

    Rows that are absent or dropped count as zeros, so the way that rows are batched changes nothing.
    """

    @property
    @abstractmethod
    def block_rows(self) -> int:
        """The strides in a block."""

    @abstractmethod
    def multiplier(self, key: str, block: int, first: int, rows: np.ndarray) -> Any:
        """A function from a panel (columns, subsets, strides) to its sketches (columns, J, m).

        The panel starts `first` strides into the block and holds the source's `rows` (subsets, strides).
        """

    @property
    def scale(self) -> float:
        """For a random matrix whose entries have a mean square of one."""
        return (self.spec.m * self.spec.J / self.subsets) ** -0.5

    def project(self, state: Projected, batch: Batch, chunk: Chunk) -> None:
        width = 1 + max(int(slots.max()) for slots in (chunk.slots, *(coded[0] for coded in chunk.coded)))
        if width > len(state.columns):
            more = max(width - len(state.columns), len(state.columns) // 4)
            state.columns = np.pad(state.columns, ((0, more), (0, 0)))

        start, stop = self.strides(batch, chunk)
        size = self.block_rows
        for block in range(start // size, -(-stop // size)):
            first, last = max(start, block * size), min(stop, (block + 1) * size)
            source = self.row_indices(batch.key, first, last - first)
            rows, live = within(batch, chunk, source)
            if not live.any():
                continue
            scale = chunk.roots(rows.ravel()).reshape(rows.shape) * live * self.scale
            multiply = self.multiplier(batch.key, block, first - block * size, source)
            for slots, panel in _panels(chunk, rows, scale):
                sketches = multiply(panel.reshape(len(slots), *source.shape))
                for slot, column in zip(slots, sketches.reshape(len(slots), -1), strict=True):
                    state.columns[slot] += column


def within(batch: Batch, chunk: Chunk, source: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Where these rows of the source lie in the chunk, and whether they are among its kept rows.

    Those that are not may hold NaN or lie outside, so a kept row stands in for them.
    """
    rows = source - (batch.offset + chunk.start)
    live = rows.view(np.uint64) < chunk.nrows
    if chunk.keep is not None:
        live &= chunk.keep.take(rows, mode="clip")
    rows[~live] = 0 if chunk.keep is None else chunk.keep.argmax()
    return rows, live


def _panels(chunk: Chunk, rows: np.ndarray, scale: np.ndarray) -> Iterator[tuple[np.ndarray, np.ndarray]]:
    """A few slots at a time, with their columns over these rows. Levels that the rows lack are skipped."""
    step = min(max(_PANEL_VALUES // rows.size, 1), 256)
    for start in range(0, len(chunk.slots), step):
        part = slice(start, start + step)
        yield chunk.slots[part], chunk.tile(rows, scale, np.zeros(len(chunk.slots)), part)
    rows, scale = rows.ravel(), scale.ravel()
    for slots, codes, values in chunk.coded:
        picked = slots[codes[rows]]
        order = np.argsort(picked, kind="stable")
        present, edges, ranks = np.unique(picked[order], return_index=True, return_inverse=True)
        amounts = (scale if values is None else scale * values[rows])[order]
        edges = np.append(edges, len(rows))
        for start in range(0, len(present), step):
            stop = min(start + step, len(present))
            span = slice(edges[start], edges[stop])
            panel = np.zeros((stop - start, len(rows)))
            panel[ranks[span] - start, order[span]] = amounts[span]
            yield present[start:stop], panel
