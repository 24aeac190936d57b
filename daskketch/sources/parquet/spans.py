"""Plans the byte ranges to fetch from an object store: few requests, and few bytes that are not needed."""

from collections.abc import Sequence
from concurrent.futures import Future
from dataclasses import dataclass

from daskketch.sources.base import Input, Request
from daskketch.sources.parquet.footer import Footer
from daskketch.sources.parquet.pieces import is_streamed

SPAN_BYTES = 8 << 20
_WASTE = 0.1  # the share of a span that may be gaps between the chunks that are needed
_STREAM_BYTES = 32 << 20  # one block of each column of a streamed group
_LEAST_BLOCK = 256 << 10


@dataclass(eq=False, slots=True)
class Span:
    """The bytes of one request. Turns count the row groups of a file in the order that they are read."""

    file: Input
    start: int
    end: int
    due: tuple[int, float]  # the turn when it is first needed, and how early in that turn
    last_turn: int
    read_once: bool  # it is a block of a streamed group
    gaps: int = 0
    fetch: Future[memoryview] | None = None
    touched: bool = False

    @property
    def nbytes(self) -> int:
        return self.end - self.start

    def absorb(self, other: "Span") -> bool:
        """Grow to cover the span that follows, if one request is better than two."""
        gaps, length = self.gaps + other.start - self.end, other.end - self.start
        if self.read_once or other.read_once or other.start < self.end:
            return False
        if length > SPAN_BYTES or gaps > _WASTE * length:
            return False
        self.end, self.gaps = other.end, gaps
        self.due, self.last_turn = min(self.due, other.due), max(self.last_turn, other.last_turn)
        return True


def plan_spans(footer: Footer, groups: Sequence[int], request: Request, stop: int) -> list[Span]:
    """Spans that cover the requested chunks of `groups` below byte `stop`, in the file's order."""
    blocks = []
    for turn, group in enumerate(groups):
        streamed = is_streamed(footer, group, request)
        for rank, name in enumerate(request.columns):
            if name in footer.constants:
                continue
            start, end = footer.chunk(group, footer.leaves[name])
            start, end = max(start, 0), min(end, stop)
            # A whole chunk in one request reaches the decoder without a copy.
            step = 4 * SPAN_BYTES
            if streamed:
                step = min(max(_STREAM_BYTES // len(request.columns), _LEAST_BLOCK), SPAN_BYTES)
            for first in range(start, end, step):
                due = (turn, (first - start) / (end - start) if streamed else rank)
                blocks.append(Span(footer.file, first, min(first + step, end), due, turn, streamed))
    spans: list[Span] = []
    for block in sorted(blocks, key=lambda block: block.start):
        if not (spans and spans[-1].absorb(block)):
            spans.append(block)
    return spans
