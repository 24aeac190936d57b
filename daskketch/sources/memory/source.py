"""Frames in this process as a source: named, cut into parts, and read without a copy."""

from collections.abc import Collection, Iterator, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
import pyarrow as pa

from daskketch.errors import SketchError, suggest
from daskketch.sources.base import WHOLE_ROWS_BYTES, Column, Fact, Kind, Part, Piece, Reader, Request, Source
from daskketch.sources.memory.frames import Frame
from daskketch.sources.numerals import Numerals

ROWS_KEY = "rows"  # shared by all tables whose rows can be numbered, so that they sketch alike
PART_BYTES = 64 << 20
PIECE_ROWS = 1 << 19
_FEWEST_PART_ROWS = 1 << 16  # fewer would spend more time on the accumulator than on the rows


class Place(NamedTuple):
    """Where a column is, among frames that stand side by side."""

    frame: int
    position: int
    kind: Kind


class Selection(NamedTuple):
    """The columns that a pass reads, and the most rows that one of its pieces may have."""

    places: Mapping[str, Place]
    piece_rows: int

    @classmethod
    def of(cls, request: Request, places: Mapping[str, Place]) -> "Selection":
        fitting = WHOLE_ROWS_BYTES // (8 * max(len(places), 1)) if request.whole_rows else PIECE_ROWS
        return cls(places, min(max(fitting, 1), PIECE_ROWS))

    def pieces(self, frames: Sequence[Frame], part: Part, key: str, offset: int) -> Iterator[Piece]:
        nrows = frames[0].nrows
        for start in range(0, nrows, self.piece_rows):
            rows = [frame.rows(start, min(start + self.piece_rows, nrows)) for frame in frames]
            yield _FramePiece(rows, self.places, part.label, key, offset + start)


class NamedSource(Source):
    """A source that finds its columns by position in blocks that stand side by side."""

    def __init__(self, heads: Sequence[Any], names: Sequence[Sequence[str]]) -> None:
        """`heads` give each block's `kinds()` and `hidden` positions, and `names` a name for each kind."""
        self._places: dict[str, Place] = {}
        self._repeated: set[str] = set()
        for block, (head, labels) in enumerate(zip(heads, names, strict=True)):
            for position, (name, kind) in enumerate(zip(labels, head.kinds(), strict=False)):
                if name in self._places:
                    self._repeated.add(name)
                self._places[name] = Place(block, position, kind)
        self.schema = {name: place.kind for name, place in self._places.items()}
        self.hidden = frozenset(n for n, p in self._places.items() if p.position in heads[p.frame].hidden)
        self.block_names = tuple(tuple(n for n in labels if n not in self.hidden) for labels in names)

    def places(self, request: Request) -> dict[str, Place]:
        for name in request.columns:
            if name in self._repeated:
                raise SketchError(f"More than one column is named {name!r}. Rename or drop all but one.")
            if name not in self._places:
                raise SketchError(f"There is no column {name!r}.{suggest(name, self._places)}")
        return {name: self._places[name] for name in request.columns}


class MemorySource(NamedSource):
    on_driver = True

    def __init__(self, frames: Sequence[Frame], names: Sequence[Sequence[str]]) -> None:
        check_aligned(frames)
        super().__init__(frames, names)
        self._frames = frames

    def parts(self, request: Request) -> Sequence[Part]:
        nrows, row_bytes = self._frames[0].nrows, 8 * max(len(request.columns), 1)
        step = max(PART_BYTES // row_bytes, _FEWEST_PART_ROWS)
        spans = [(start, min(start + step, nrows)) for start in range(0, nrows, step)]
        return [Part(f"rows {a}-{b}", (b - a) * row_bytes, (a, b)) for a, b in spans]

    def reader(self, request: Request) -> Reader:
        return _MemoryReader(self._frames, Selection.of(request, self.places(request)))


class _MemoryReader(Reader):
    def __init__(self, frames: Sequence[Frame], selection: Selection) -> None:
        self._frames, self._selection = frames, selection

    def read(self, parts: Sequence[Part]) -> Iterator[Piece]:
        for part in parts:
            start, stop = part.address
            frames = [frame.rows(start, stop) for frame in self._frames]
            yield from self._selection.pieces(frames, part, ROWS_KEY, start)


class _FramePiece(Piece):
    def __init__(
        self, frames: Sequence[Frame], places: Mapping[str, Place], part: str, key: str, offset: int
    ) -> None:
        self._frames, self._places = frames, places
        self.origin, self.nrows = frames[0].origin, frames[0].nrows
        self.part, self.key, self.offset = part, key, offset

    def column(self, name: str) -> Column:
        frame, position, kind = self._places[name]
        try:
            return self._frames[frame].column(position, kind)
        except (ValueError, TypeError, OverflowError, pa.ArrowNotImplementedError) as error:
            raise SketchError(
                f"Column {name!r} of {self._frames[frame].origin} cannot be read: {error}. "
                "Give it one type, with pd.to_numeric for numbers or .astype('string') for levels."
            ) from error

    def identifiers(self, name: str, column: Column) -> Column | Numerals:
        frame, position, _ = self._places[name]
        return self._frames[frame].identifiers(position, column)

    def facts(self, name: str) -> Collection[str]:
        frame, position, _ = self._places[name]
        return [Fact.DECLARED] if self._frames[frame].is_categorical(position) else []

    def row_major(self, names: Sequence[str]) -> tuple[Any, np.ndarray] | None:
        places = [self._places[name] for name in names]
        if len({place.frame for place in places}) != 1:
            return None
        matrix = self._frames[places[0].frame].row_major()
        return None if matrix is None else (matrix, np.array([place.position for place in places]))


def check_lengths(lengths: Sequence[int]) -> None:
    if len(set(lengths)) > 1:
        counts = " and ".join(f"{length:,}" for length in dict.fromkeys(lengths))
        raise SketchError(f"The inputs have {counts} rows. Give each one row for each observation.")


def check_aligned(frames: Sequence[Frame]) -> None:
    """Refuse frames whose rows cannot be paired by position."""
    check_lengths([frame.nrows for frame in frames])
    indexes = [frame.index for frame in frames if frame.index is not None]
    if not all(index.equals(indexes[0]) for index in indexes[1:]):
        raise SketchError(
            "The inputs have different pandas indexes, so their rows may not belong together. "
            "Align them with .loc, or pass their .values to pair the rows by position."
        )
