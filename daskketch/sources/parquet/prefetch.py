"""Fetches footers and column chunks from an object store ahead of the decoder, in bounded memory."""

from bisect import bisect_right
from collections import deque
from collections.abc import Iterator, Sequence
from concurrent.futures import Executor, Future

from daskketch.sources.base import Input, Part, Request
from daskketch.sources.parquet.footer import Footer
from daskketch.sources.parquet.footers import Footers
from daskketch.sources.parquet.selection import Selection, by_file
from daskketch.sources.parquet.spans import Span, plan_spans
from daskketch.sources.retry import REQUESTS_AT_ONCE
from daskketch.sources.stores.storage import Seekable

AHEAD_BYTES = 96 << 20  # fetched, or on their way, and not yet asked for
HELD_BYTES = 96 << 20  # already decoded, and held in case a column is asked for again
_AHEAD_SPANS = 2 * REQUESTS_AT_ONCE


class Prefetcher:
    """Serves one call of `Reader.read`. Only the decoder's thread changes its state."""

    def __init__(
        self, pool: Executor, footers: Footers, selection: Selection, request: Request, parts: Sequence[Part]
    ) -> None:
        self.storage = footers.storage
        self._footers, self._selection, self._request = footers, selection, request
        self._pool = pool
        self._unopened = deque(by_file(parts))
        self._opening: deque[Future[RemoteFile]] = deque()
        self._opened: deque[RemoteFile] = deque()
        self._waiting: deque[Span] = deque()
        self._ahead: set[Span] = set()
        self._held: dict[Span, None] = {}  # least recently used first
        self._ahead_bytes = self._held_bytes = 0

    def files(self) -> Iterator["RemoteFile"]:
        self._top_up()
        while self._opened or self._opening:
            if not self._opened:
                self._queue_next_file()
            file = self._opened.popleft()
            self._top_up()
            yield file

    def _open(self, file: Input, parts: list[Part]) -> "RemoteFile":
        footer, tail = self._footers.read(file, with_data=True)
        groups = self._selection.groups(footer, parts)
        spans = plan_spans(footer, [group for _, group in groups], self._request, file.size - len(tail))
        return RemoteFile(self, footer, groups, spans, tail)

    def _queue_next_file(self) -> None:
        file = self._opening.popleft().result()
        self._opened.append(file)
        self._waiting.extend(sorted(file.spans, key=lambda span: span.due))

    def _top_up(self) -> None:
        while self._ahead_bytes < AHEAD_BYTES and len(self._ahead) < _AHEAD_SPANS:
            if self._waiting:
                span = self._waiting.popleft()
                if not span.touched:
                    self._start(span)
                    self._ahead.add(span)
                    self._ahead_bytes += span.nbytes
            elif self._opening and self._opening[0].done():
                self._queue_next_file()
            else:
                break
        while self._unopened and len(self._opening) + len(self._opened) < self._footers.ahead:
            self._opening.append(self._pool.submit(self._open, *self._unopened.popleft()))

    def _start(self, span: Span) -> Future[memoryview]:
        if span.fetch is None:
            span.fetch = self._pool.submit(self.storage.view, span.file, span.start, span.end)
        return span.fetch

    def _forget(self, span: Span) -> None:
        span.touched = True
        if span in self._ahead:
            self._ahead.remove(span)
            self._ahead_bytes -= span.nbytes
        elif span in self._held:
            del self._held[span]
            self._held_bytes -= span.nbytes

    def take(self, span: Span) -> memoryview:
        fetch = self._start(span)
        self._forget(span)
        while self._held and self._held_bytes + span.nbytes > HELD_BYTES and not span.read_once:
            self.release(next(iter(self._held)))
        self._held[span] = None
        self._held_bytes += span.nbytes
        self._top_up()
        return fetch.result()

    def release(self, span: Span) -> None:
        self._forget(span)
        if span.fetch is not None:
            span.fetch.cancel()
            span.fetch = None


class RemoteFile(Seekable):
    """A file for Arrow to read, whose bytes come from the spans that were planned for it."""

    def __init__(
        self, owner: Prefetcher, footer: Footer, groups: list[tuple[str, int]], spans: list[Span], tail: bytes
    ) -> None:
        super().__init__(footer.file.size)
        self.footer, self.groups, self.spans = footer, groups, spans
        self._owner, self._tail = owner, tail
        self._starts = [span.start for span in spans]
        self._expiring = deque(sorted(spans, key=lambda span: span.last_turn))

    def end_turn(self, turn: int) -> None:
        """Let go of the bytes that only the row groups up to this one needed."""
        while self._expiring and self._expiring[0].last_turn <= turn:
            self._owner.release(self._expiring.popleft())

    def read(self, size: int = -1) -> bytes:
        return bytes(self.read_buffer(size if size >= 0 else self.size))

    def read_buffer(self, size: int) -> memoryview | bytes:
        """Arrow prefers this to `read`, and decodes the result without copying it."""
        end, blocks = min(self.position + size, self.size), []
        while self.position < end:
            blocks.append(self._block(self.position, end))
            self.position += len(blocks[-1])
        return blocks[0] if len(blocks) == 1 else b"".join(blocks)

    def _block(self, start: int, end: int) -> memoryview:
        """The bytes from `start` that lie together, up to `end`."""
        tail_start = self.size - len(self._tail)
        if start >= tail_start:
            return memoryview(self._tail)[start - tail_start : end - tail_start]
        at = bisect_right(self._starts, start) - 1
        if at < 0 or start >= self.spans[at].end:  # Arrow reads past the chunks of some old writers
            return self._owner.storage.view(self.footer.file, start, end)
        span = self.spans[at]
        block = self._owner.take(span)[start - span.start : end - span.start]
        if span.read_once and end >= span.end:
            self._owner.release(span)
        return block
