"""Reads footers: in one request where it can, many at once, and not twice for a survey and its sample."""

import threading
import uuid
from collections import OrderedDict, deque
from collections.abc import Iterable, Iterator
from concurrent.futures import Future
from dataclasses import dataclass, field

import pyarrow as pa
import pyarrow.parquet as pq

from daskketch.errors import SketchError
from daskketch.sources.base import Input
from daskketch.sources.parquet.footer import Footer, damaged, decoding
from daskketch.sources.retry import REQUESTS_AT_ONCE, request_pool
from daskketch.sources.stores.storage import Storage

_TRAILER = 8  # the footer's length, and "PAR1"
_FETCHED_WHOLE = 64 << 10
_KEPT_BYTES = 16 << 20  # as stored; parsed, a footer takes several times more
_KEPT_OVERHEAD = 4 << 10


class _Kept:
    """The footers that this process parsed last."""

    def __init__(self) -> None:
        self._footers: OrderedDict[tuple[str, Input], Footer] = OrderedDict()
        self._nbytes = 0
        self._lock = threading.Lock()

    def get(self, token: str, file: Input) -> Footer | None:
        return self._footers.get((token, file))

    def add(self, token: str, footer: Footer) -> None:
        with self._lock:
            if self._footers.setdefault((token, footer.file), footer) is footer:
                self._nbytes += footer.metadata.serialized_size + _KEPT_OVERHEAD
            while self._nbytes > _KEPT_BYTES and len(self._footers) > 1:
                self._nbytes -= self._footers.popitem(last=False)[1].metadata.serialized_size + _KEPT_OVERHEAD


_kept = _Kept()


@dataclass
class Footers:
    """The footers of one opened dataset."""

    storage: Storage
    expected_size: int = 8 << 10  # the files of a dataset tend to have footers of one size
    token: str = field(default_factory=lambda: uuid.uuid4().hex, repr=False)

    def expect(self, footers: Iterable[Footer]) -> None:
        largest = max(footer.metadata.serialized_size for footer in footers)
        self.expected_size = largest + largest // 16 + 64

    def read(self, file: Input, *, keep: bool = False, with_data: bool = False) -> tuple[Footer, bytes]:
        """The footer, and the end of the file if that was fetched. `with_data` takes all of a tiny file."""
        if footer := _kept.get(self.token, file):
            return footer, b""
        if file.size < _TRAILER + 4:
            raise damaged(file.url, f"it has only {file.size} bytes")
        if self.storage.is_local:
            tail, source = b"", open_local(self.storage, file)
        else:
            whole = with_data and file.size <= _FETCHED_WHOLE
            tail = read_tail(self.storage, file, file.size if whole else self.expected_size + _TRAILER)
            source = pa.BufferReader(tail)
        with source, decoding(file.url):
            if source.read_at(4, source.size() - 4) == b"PARE":
                raise SketchError(f"{file.url} is encrypted. Decrypt it first.")
            footer = self.parsed(file, pq.read_metadata(source))
        if b"daskketch" in (footer.metadata.metadata or {}):
            raise SketchError(
                f"{file.url} is a saved sketch, whose rows are not data. Read it with load(), or if it lies "
                "among data files, move it out of their folder."
            )
        if keep:
            _kept.add(self.token, footer)
        return footer, tail

    def parsed(self, file: Input, metadata: pq.FileMetaData) -> Footer:
        return Footer(file, metadata)

    def each(self, files: Iterable[Input]) -> Iterator[Footer]:
        """The footers of `files`, in order. They are kept for the reads that follow."""
        if self.storage.is_local:
            yield from (self.read(file, keep=True)[0] for file in files)
            return
        with request_pool() as pool:
            pending: deque[Future[tuple[Footer, bytes]]] = deque()
            for file in files:
                pending.append(pool.submit(self.read, file, keep=True))
                if len(pending) > self.ahead:
                    yield pending.popleft().result()[0]
            yield from (future.result()[0] for future in pending)

    @property
    def ahead(self) -> int:
        """How many footers to hold before they are needed."""
        return min(max(2, (8 << 20) // self.expected_size), 2 * REQUESTS_AT_ONCE)


def read_tail(storage: Storage, file: Input, guess: int) -> bytes:
    """The last `guess` bytes of a file, and more if its footer is longer."""
    tail = storage.read(file, max(0, file.size - guess))
    needed = int.from_bytes(tail[-_TRAILER:-4], "little") + _TRAILER
    if tail.endswith(b"PAR1") and len(tail) < needed <= file.size:
        tail = storage.read(file, file.size - needed, file.size - len(tail)) + tail
    return tail


def open_local(storage: Storage, file: Input) -> pa.NativeFile:
    # Not a memory map: if the file were cut short meanwhile, that would kill the process.
    storage.check(file)
    return storage.attempt(file.url, lambda: pa.OSFile(file.url), listed=True)
