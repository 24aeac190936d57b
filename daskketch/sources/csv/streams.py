"""A file's bytes, decompressed and in an encoding that the parser can take."""

import codecs
import lzma
import re
import zipfile
import zlib
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from typing import IO, Any

import pyarrow as pa

from daskketch.errors import SketchError, listing
from daskketch.sources.csv.encoding import wide_encoding
from daskketch.sources.csv.options import CsvOptions, option

HEAD_BYTES = 1 << 16
_MAGIC = {
    "gzip": rb"\x1f\x8b",
    "bz2": rb"BZh[1-9](1AY&SY|\x17rE8P)",
    "zstd": rb"\x28\xb5\x2f\xfd|[\x50-\x5f]\x2a\x4d\x18",
    "xz": rb"\xfd7zXZ\x00",
    "zip": rb"PK\x03\x04|PK\x05\x06",
}
_DAMAGE = (EOFError, lzma.LZMAError, zipfile.BadZipFile, zlib.error)
_ARROW_DAMAGE = re.compile("truncated compressed|zlib|bz2|zstd", re.IGNORECASE)


class Stream:
    """Reads exactly as many bytes as asked for, until the end. Only a `plain` one can seek."""

    def __init__(self, file: IO[bytes], origin: str, options: CsvOptions, stack: ExitStack) -> None:
        self.origin = origin
        # Plain text is read in large blocks and at scattered places, so reading ahead would be wasted.
        self._file: Any = getattr(file, "raw", file)
        self._pending = head = self._file.read(HEAD_BYTES)
        self._decoder: codecs.IncrementalDecoder | None = None
        found = (name for name, pattern in _MAGIC.items() if re.match(pattern, head))
        self._compression = options.compression or next(found, "none")
        if self._compression != "none":
            self.seek(0)
            with self._naming_damage():
                self._file = self._decompress(file, stack)
        head = self.read(HEAD_BYTES)
        self._wide = wide_encoding(head[:4096], options.encoding)
        self.plain = self._compression == "none" and self._wide is None
        # Of the bytes that `read` returns. None leaves it to each cell.
        self.encoding = "utf-8" if self._wide else options.encoding
        if self._wide:
            self._decoder = codecs.getincrementaldecoder(self._wide)()
            head = self._transcode(head)
        self.unread(head)

    def read(self, size: int) -> bytes:
        chunks, held = [self._pending] if self._pending else [], len(self._pending)
        while held < size:
            with self._naming_damage():
                raw = self._file.read(size - held)
            chunks.append(self._transcode(raw))
            held += len(chunks[-1])
            if not raw:
                break
        data = b"".join(chunks)
        self._pending = data[size:]
        return data[:size]

    def unread(self, data: bytes) -> None:
        self._pending = data + self._pending

    def seek(self, position: int) -> None:
        self._pending = b""
        self._file.seek(position)

    def _transcode(self, raw: bytes) -> bytes:
        if self._decoder is None:
            return raw
        try:
            return self._decoder.decode(raw, final=not raw).encode()
        except UnicodeError as error:
            raise SketchError(
                f"{self.origin} is not valid {self._wide} ({getattr(error, 'reason', error)}). If it was "
                f"cut short, fetch it again; otherwise state its encoding, as in {option(encoding='cp1250')}."
            ) from None

    def _decompress(self, file: IO[bytes], stack: ExitStack) -> Any:
        match self._compression:
            case "xz":
                return stack.enter_context(lzma.open(file))
            case "zip":
                return stack.enter_context(self._only_member(stack.enter_context(zipfile.ZipFile(file))))
        return stack.enter_context(pa.CompressedInputStream(file, self._compression))

    def _only_member(self, archive: zipfile.ZipFile) -> IO[bytes]:
        names = [name for name in archive.namelist() if not re.search(r"/$|(^|/)(__MACOSX/|\.)", name)]
        if "[Content_Types].xml" in names:
            raise SketchError(f"{self.origin} is a spreadsheet or another Office file. Save it as CSV.")
        if len(names) != 1:
            raise SketchError(
                f"{self.origin} holds {listing(names) or 'no file'}, but a zip archive must hold exactly "
                "one file. Unpack it and read the folder."
            )
        try:
            return archive.open(names[0])
        except RuntimeError as error:  # encrypted, or compressed by a method that Python lacks
            raise SketchError(f"{self.origin} cannot be unpacked ({error}). Unpack it first.") from None

    @contextmanager
    def _naming_damage(self) -> Iterator[None]:
        try:
            yield
        except (*_DAMAGE, OSError) as error:
            # Arrow reports bad compressed data as OSError, which a failing disk raises too.
            if isinstance(error, OSError) and (error.errno or not _ARROW_DAMAGE.match(str(error))):
                raise
            raise SketchError(
                f"{self.origin} is cut short or is not valid {self._compression} data ({error}). "
                "Fetch or write it again."
            ) from None
