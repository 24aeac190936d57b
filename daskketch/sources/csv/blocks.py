"""Cuts a file into splits for the workers, and a split into blocks of whole rows.

A split other than the first finds its first row by looking back for a quote that settles whether it is
inside a value. If there is none within reach, it assumes that it is outside. The split before it,
whose own start is right by induction, works out the same boundary and checks that a row does end there.
So every row is read once, or the pass fails.
"""

from collections.abc import Iterator
from dataclasses import dataclass

from daskketch.sources.csv.layout import Layout
from daskketch.sources.csv.streams import Stream

# These fix each row's key and offset, and so its randomness: changing one changes every seeded result.
SPLIT_BYTES = 1 << 25
BLOCK_BYTES = 1 << 22
BLOCK_BYTES_PER_COLUMN = 1 << 13
LOOK_BACK = 1 << 18
LONGEST_ROW = 1 << 26


@dataclass(frozen=True)
class Block:
    data: bytes
    start: int  # in the stream
    ends_file: bool


class UnendedRow(Exception):
    """A row begins at the offset `start`, and does not end where it must."""

    def __init__(self, start: int, at_split: bool) -> None:
        super().__init__(start, at_split)
        self.start, self.at_split = start, at_split


def byte_ranges(size: int) -> list[tuple[int, int | None]]:
    """Byte ranges that cover a file. The last takes the remainder, so it always holds any footer."""
    starts = [at * SPLIT_BYTES for at in range(max(1, size // SPLIT_BYTES))]
    return list(zip(starts, [*starts[1:], None], strict=True))


def read_blocks(stream: Stream, layout: Layout, start: int, end: int | None) -> Iterator[Block]:
    """The rows of one split. In a file that cannot be split, the first split has them all."""
    if not layout.splittable:
        if start == 0:
            yield from _cut(stream, layout, layout.start, None)
        return
    first = _boundary(stream, layout, start) if start else layout.start
    stop = None if end is None else _boundary(stream, layout, end)
    if start or end is not None:
        stream.seek(first)
    yield from _cut(stream, layout, first, stop)


def _boundary(stream: Stream, layout: Layout, position: int) -> int:
    """The start of the first row after `position`."""
    if position <= layout.start:
        return layout.start
    begin = max(layout.start, position - LOOK_BACK)
    stream.seek(begin)
    window = stream.read(position - begin)
    if begin > layout.start:
        # The window may begin inside a run of quotes, or at one whose previous byte is unknown.
        window = window.lstrip(layout.dialect.quote)
        begin = position - len(window)
    while len(window) < LONGEST_ROW:
        if not (more := stream.read(max(LOOK_BACK, len(window) // 2))):
            return begin + len(window)
        window += more
        if (found := layout.dialect.next_row_start(window, position - begin)) is not None:
            return begin + found
    raise UnendedRow(position, at_split=True)


def _cut(stream: Stream, layout: Layout, position: int, stop: int | None) -> Iterator[Block]:
    # Wide tables get larger blocks, or the fixed cost of a column would outweigh its few rows.
    size = min(max(BLOCK_BYTES, BLOCK_BYTES_PER_COLUMN * len(layout.names)), SPLIT_BYTES)

    def read(offset: int) -> bytes:
        return stream.read(size if stop is None else max(0, min(size, stop - offset)))

    data = read(position)
    while len(ahead := read(position + len(data))) == size:
        end = layout.dialect.last_row_end(data)
        if end:
            yield Block(data[:end], position, ends_file=False)
        elif len(data) > LONGEST_ROW:
            raise UnendedRow(position, at_split=False)
        data, position = data[end:] + ahead, position + end
    data += ahead
    if (quote := layout.dialect.open_quote(data, len(data))) is not None:
        raise UnendedRow(position + quote, at_split=stop is not None)
    if data:
        yield Block(data, position, ends_file=stop is None)
