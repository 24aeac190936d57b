"""Dask arrays and DataFrames as a source. Their blocks are computed by the engine, never here."""

import math
from abc import ABC, abstractmethod
from collections.abc import Iterator, Mapping, Sequence
from functools import partial
from itertools import accumulate, pairwise
from typing import Any, NamedTuple

import numpy as np

from daskketch.errors import SketchError, listing
from daskketch.sources.base import Kind, Part, Piece, Reader, Request
from daskketch.sources.memory.frames import Frame, as_frame, check_dimensions, is_instance
from daskketch.sources.memory.source import (
    PART_BYTES,
    ROWS_KEY,
    NamedSource,
    Place,
    Selection,
    check_aligned,
    check_lengths,
)

Lengths = tuple[int, ...]


class Collection(ABC):
    """Columns whose rows come in blocks. A strip is a set of columns that are computed together."""

    nblocks: int
    lengths: Lengths | None = None  # of the blocks, if known

    def __init__(self, head: Frame) -> None:
        self._head, self.labels, self.hidden = head, head.labels, head.hidden

    def kinds(self) -> list[Kind]:
        # Python objects cannot be inspected before they are computed.
        return [Kind.LEVELS if kind is Kind.UNKNOWN else kind for kind in self._head.kinds()]

    @abstractmethod
    def strips(self, positions: Sequence[int]) -> dict[int, tuple[int, int]]:
        """For each position: the strip that holds that column, and its position there."""

    @abstractmethod
    def blocks(self, positions: Sequence[int], lengths: Lengths | None) -> Mapping[int, Sequence[Any]]:
        """For each strip, a Delayed for each block of rows, cut to `lengths` if those are given."""


class _Array(Collection):
    def __init__(self, array: Any) -> None:
        check_dimensions(array)
        widths = array.chunks[1] if array.ndim == 2 else (len(array.dtype.names or [0]),)
        if any(math.isnan(width) for width in widths):
            raise SketchError("The Dask array's number of columns is unknown. Call .compute_chunk_sizes().")
        super().__init__(_frame(np.empty((0, *array.shape[1:]), array.dtype)))
        self._array, self.nblocks = array, array.numblocks[0]
        self._located = [(strip, i) for strip, width in enumerate(widths) for i in range(width)]
        if not math.isnan(array.shape[0]):
            self.lengths = tuple(int(length) for length in array.chunks[0])

    def strips(self, positions: Sequence[int]) -> dict[int, tuple[int, int]]:
        return {position: self._located[position] for position in positions}

    def blocks(self, positions: Sequence[int], lengths: Lengths | None) -> Mapping[int, Sequence[Any]]:
        array = self._array if lengths in (None, self.lengths) else self._array.rechunk({0: lengths})
        grid = array.to_delayed().reshape(array.numblocks[0], -1)
        return {strip: grid[:, strip] for strip, _ in self.strips(positions).values()}


class _DataFrame(Collection):
    def __init__(self, data: Any) -> None:
        from dask.dataframe.utils import make_meta

        super().__init__(_frame(make_meta(data)))
        self._data, self.nblocks = data, data.npartitions

    def _kept(self, positions: Sequence[int]) -> list[int]:
        return sorted(set(positions) - self.hidden)

    def strips(self, positions: Sequence[int]) -> dict[int, tuple[int, int]]:
        order = [*self._kept(positions), *sorted(self.hidden)]
        return {position: (0, i) for i, position in enumerate(order)}

    def blocks(self, positions: Sequence[int], lengths: Lengths | None) -> Mapping[int, Sequence[Any]]:
        from dask import delayed

        data, kept = self._data, self._kept(positions)
        if data.ndim == 2:
            plain = data.columns.is_unique and data.columns.nlevels == 1
            data = data[data.columns[kept].tolist()] if plain else data.map_partitions(_take, kept)
        # `simplify` pushes the projection down to the files. A full optimisation would also merge
        # partitions by the share of columns kept, so a row's block would depend on the terms.
        blocks = data.simplify().to_delayed(optimize_graph=False)
        if data.ndim == 2 and data.columns.is_unique:
            arrange = delayed(partial(_in_order, data.columns), pure=False)
            blocks = [arrange(block) for block in blocks]
        return {0: blocks}


class _Local(Collection):
    """A frame in memory that stands beside a Dask collection."""

    def __init__(self, frame: Frame) -> None:
        super().__init__(frame)
        self.nblocks, self.lengths = 1, (frame.nrows,)

    def kinds(self) -> list[Kind]:
        return self._head.kinds()

    def strips(self, positions: Sequence[int]) -> dict[int, tuple[int, int]]:
        return {position: (0, position) for position in positions}

    def blocks(self, positions: Sequence[int], lengths: Lengths | None) -> Mapping[int, Sequence[Any]]:
        from dask import delayed

        spans = pairwise(accumulate(lengths or (self._head.nrows,), initial=0))
        return {0: [delayed(self._head.rows(*span), pure=False, traverse=False) for span in spans]}


def as_collection(data: Any) -> Collection | None:
    if is_instance(data, "dask.array", "Array"):
        return _Array(data)
    return _DataFrame(data) if is_instance(data, "dask.dataframe", "DataFrame", "Series") else None


class CollectionSource(NamedSource):
    lazy = True

    def __init__(self, blocks: Sequence[Collection | Frame], names: Sequence[Sequence[str]]) -> None:
        self._collections = [_Local(block) if isinstance(block, Frame) else block for block in blocks]
        super().__init__(self._collections, names)
        known = [each.lengths for each in self._collections if each.lengths is not None]
        check_lengths([sum(lengths) for lengths in known])
        self._lengths = None
        if len(known) == len(blocks):
            # The widest array keeps its chunks, so the least data moves.
            arrays = [block for block in blocks if isinstance(block, Collection)]
            self._lengths = max(arrays, key=lambda array: len(array.kinds())).lengths
        else:
            _check_block_counts([each.nblocks for each in self._collections])

    def _positions(self, request: Request) -> dict[int, list[int]]:
        """The requested positions of each collection. Counting rows takes at least one column."""
        positions: dict[int, list[int]] = {}
        for place in self.places(request).values():
            positions.setdefault(place.frame, []).append(place.position)
        return positions or {0: [0]}

    def parts(self, request: Request) -> Sequence[Part]:
        from dask import delayed

        strips = {
            (number, strip): blocks
            for number, positions in self._positions(request).items()
            for strip, blocks in self._collections[number].blocks(positions, self._lengths).items()
        }
        _check_block_counts([len(blocks) for blocks in strips.values()])
        gather, parts, offset = delayed(_gather, pure=False), [], 0
        for i, chunks in enumerate(zip(*(strips[key] for key in sorted(strips)), strict=True)):
            if self._lengths is None:
                parts.append(Part(f"block {i}", PART_BYTES, gather(f"block {i}", 0, None, *chunks)))
                continue
            nrows = self._lengths[i]
            nbytes = 8 * nrows * max(len(request.columns), 1)
            parts.append(Part(f"block {i}", nbytes, gather(ROWS_KEY, offset, nrows, *chunks)))
            offset += nrows
        return parts

    def reader(self, request: Request) -> Reader:
        located = {n: self._collections[n].strips(at) for n, at in self._positions(request).items()}
        strips = sorted({(n, strip) for n, found in located.items() for strip, _ in found.values()})
        frames = {strip: i for i, strip in enumerate(strips)}
        places = {}
        for name, (number, position, kind) in self.places(request).items():
            strip, moved = located[number][position]
            # Blocks of Python objects were taken for text, and show their kind only when they are read.
            kind = Kind.UNKNOWN if kind is Kind.LEVELS else kind
            places[name] = Place(frames[number, strip], moved, kind)
        return _BlockReader(Selection.of(request, places))


class _Block(NamedTuple):
    key: str
    offset: int
    nrows: int | None
    chunks: tuple[Any, ...]


def _gather(key: str, offset: int, nrows: int | None, *chunks: Any) -> _Block:
    return _Block(key, offset, nrows, chunks)


class _BlockReader(Reader):
    def __init__(self, selection: Selection) -> None:
        self._selection = selection

    def read(self, parts: Sequence[Part]) -> Iterator[Piece]:
        for part in parts:
            key, offset, nrows, chunks = part.address
            frames = [_frame(chunk) for chunk in chunks]
            check_aligned(frames)
            if nrows not in (None, frames[0].nrows):
                raise SketchError(
                    f"The Dask array's {part.label} has {frames[0].nrows:,} rows, but its chunks say "
                    f"{nrows:,}. Call .compute_chunk_sizes() on it."
                )
            yield from self._selection.pieces(frames, part, key, offset)


def _frame(chunk: Any) -> Frame:
    frame = as_frame(chunk)
    if frame is None:
        raise SketchError(
            f"The Dask collection holds blocks of type {type(chunk).__name__}. "
            "Convert them to NumPy, SciPy or pandas with map_blocks or map_partitions."
        )
    return frame


def _in_order(columns: Any, frame: Any) -> Any:
    """Columns are read by position, and Dask does not hold a partition to the order that it declares."""
    if frame.columns.equals(columns):
        return frame
    if len(lacking := columns.difference(frame.columns)):
        raise SketchError(f"A partition of the Dask DataFrame lacks {listing(lacking)}, which its meta has.")
    return frame[columns]


def _take(frame: Any, positions: list[int]) -> Any:
    return frame.iloc[:, positions]


def _check_block_counts(counts: Sequence[int]) -> None:
    if len(set(counts)) > 1:
        raise SketchError(
            f"The inputs come in {' and '.join(map(str, dict.fromkeys(counts)))} blocks, some of unknown "
            "length, so their rows cannot be paired. Take them from one Dask DataFrame, or find the "
            "lengths with .compute_chunk_sizes() or .to_dask_array(lengths=True)."
        )
