"""A handle on the filesystem of a dataset, which travels to workers and shows no secret."""

import io
import os
from collections.abc import Callable, Mapping
from datetime import datetime
from functools import cached_property
from typing import Any, BinaryIO, TypeVar

import fsspec

from daskketch.errors import SketchError
from daskketch.sources import s3
from daskketch.sources.base import Input
from daskketch.sources.retry import ShortRead, reply_of, retrying
from daskketch.sources.secrets import scrubbed, without_secrets

T = TypeVar("T")

WEB_PROTOCOLS = ("http", "https")
_UNTAGGED = "at "  # starts a version that is a time rather than an ETag
_READ_AHEAD = 4 << 20


def protocol_of(url: str) -> str:
    protocol, separator, _ = url.partition("://")
    return protocol.lower() if separator and protocol not in ("file", "local") else "file"


def local_version(status: os.stat_result) -> str:
    return str(status.st_mtime_ns)


def remote_version(info: Mapping[str, Any]) -> str:
    if etag := str(info.get("ETag") or info.get("etag") or "").strip('"'):
        return etag
    names = ("LastModified", "last_modified", "mtime", "updated", "created")
    time = next((info[name] for name in names if info.get(name)), "")
    if isinstance(time, datetime):  # a listing gives fractions of a second, and a header does not
        time = int(time.timestamp())
    elif isinstance(time, float):
        time = int(time)
    return f"{_UNTAGGED}{time}"


def _differs(info: Mapping[str, Any], file: Input) -> bool:
    """Whether `info` shows another file than was listed. An ETag is not compared with a time."""
    version = remote_version(info)
    comparable = version.startswith(_UNTAGGED) == file.version.startswith(_UNTAGGED) and version != _UNTAGGED
    return info["size"] != file.size or (comparable and version != file.version)


def changed(url: str) -> SketchError:
    return SketchError(
        f"{url} was replaced or removed after it was listed. Run again once nothing is writing to it."
    )


class Storage:
    """The filesystem of `url`. It is opened where it is used, so workers may use their own credentials."""

    def __init__(self, url: str, options: Mapping[str, Any] | None = None) -> None:
        if options is not None and not isinstance(options, Mapping):
            raise SketchError(f"storage_options must be a dict, not a {type(options).__name__}.")
        self.protocol = protocol_of(url)
        self.is_local = self.protocol == "file"
        self._url = url
        self._options = dict(options or {})
        self._signed: dict[str, str] = {}

    def __repr__(self) -> str:
        return f"Storage({self.protocol!r})"

    def __getstate__(self) -> dict[str, Any]:
        return {name: value for name, value in vars(self).items() if name not in ("filesystem", "_s3")}

    @cached_property
    def filesystem(self) -> Any:
        if self.protocol in s3.PROTOCOLS:
            return self._s3.filesystem
        return self.attempt(self._url, lambda: fsspec.url_to_fs(self._url, **self._options)[0])

    @cached_property
    def _s3(self) -> s3.Client:
        return self.attempt(self._url, lambda: s3.connect(self._url, self._options))

    def locate(self, url: str) -> str:
        """`url` made absolute and free of credentials: the form that the other methods take."""
        if self.is_local:
            path = url.removeprefix("file://").removeprefix("local://")
            return os.path.abspath(os.path.expanduser(path)).replace(os.sep, "/")
        clean = without_secrets(url)
        if self.protocol in WEB_PROTOCOLS:
            self._signed[clean] = url
            return clean
        if self.protocol in s3.PROTOCOLS:
            return "s3://" + clean.partition("://")[2].rstrip("/")
        path = self.attempt(url, lambda: fsspec.url_to_fs(url, **self._options)[1])
        return self.filesystem.unstrip_protocol(path.rstrip("/"))

    def path(self, url: str) -> str:
        """What to hand to `filesystem` for a located `url`. It may hold a signature: never show it."""
        return self._signed.get(url, url)

    def attempt(self, url: str, call: Callable[[], T], *, listed: bool = False) -> T:
        """The result of `call`, with retries. A failure is a `SketchError` that holds no secret."""
        try:
            return call() if self.is_local else retrying(call)
        except SketchError:
            raise
        except Exception as error:
            failure = self._explain(without_secrets(url), error, listed)
        raise failure  # out here, the original error and its secrets are not chained to it

    def _explain(self, url: str, error: Exception, listed: bool) -> SketchError:
        status, code = reply_of(error)
        detail = scrubbed(str(error) or type(error).__name__, self._url, self._options)
        if isinstance(error, ImportError):
            mend = "pip install s3fs" if self.protocol in s3.PROTOCOLS else detail
            return SketchError(f"{url} needs a package that is not installed, here or on a worker: {mend}")
        if code == "NoSuchBucket":
            return SketchError(f"The bucket of {url} does not exist. Check its name and the endpoint.")
        if isinstance(error, PermissionError) or status in (401, 403) or "Credentials" in repr(type(error)):
            mend = "Check its permissions." if self.is_local else "Check the credentials in storage_options."
            return SketchError(f"Access to {url} was denied ({detail}). {mend}")
        gone = status == 404 or (status is None and isinstance(error, FileNotFoundError))
        if listed and (gone or status in (412, 416)):
            if self.is_local and gone:
                return SketchError(
                    f"{url} is gone, or this worker cannot see it. Every worker needs the same path: "
                    "use a shared disk or an object store, and run again once nothing is writing to it."
                )
            return changed(url)
        if gone:
            return SketchError(f"No files found: {url} does not exist.")
        return SketchError(f"Could not reach {url}: {detail}")

    def check(self, file: Input) -> None:
        """Fail if a local file is no longer as it was listed. Remote files are checked by each read."""
        if self.is_local:
            status = self.attempt(file.url, lambda: os.stat(file.url), listed=True)
            if (status.st_size, local_version(status)) != (file.size, file.version):
                raise changed(file.url)

    def read(self, file: Input, start: int = 0, end: int | None = None) -> bytes:
        """Bytes `start` to `end` of the file as it was listed."""
        data = self.view(file, start, file.size if end is None else end)
        return data.obj if isinstance(data.obj, bytes) and len(data.obj) == len(data) else bytes(data)

    def view(self, file: Input, start: int, end: int) -> memoryview:
        """As `read`, without a copy."""
        end = min(end, file.size)
        if start >= end:
            return memoryview(b"")
        return self.attempt(file.url, lambda: self._read_once(file, start, end), listed=True)

    def _read_once(self, file: Input, start: int, end: int) -> memoryview:
        if self.is_local:
            with open(file.url, "rb") as stream:
                stream.seek(start)
                data = memoryview(stream.read(end - start))
            self.check(file)
        elif self.protocol in s3.PROTOCOLS:
            etag = "" if file.version.startswith(_UNTAGGED) else file.version
            data, served = self._s3.get(file.url, start, end, etag)
            if _differs(served, file):  # some servers ignore If-Match
                raise changed(file.url)
        else:
            data = memoryview(self.filesystem.cat_file(self.path(file.url), start=start, end=end))
        if len(data) == file.size:  # a web server may ignore the range
            data = data[start:end]
        if len(data) != end - start:
            raise ShortRead(len(data), end - start)
        return data

    def confirm(self, file: Input) -> None:
        """After reading a file, fail if it changed meanwhile. On S3 each read has already made sure."""
        if self.is_local:
            self.check(file)
        elif self.protocol not in s3.PROTOCOLS:
            self.filesystem.invalidate_cache(file.url)
            info = self.attempt(file.url, lambda: self.filesystem.info(self.path(file.url)), listed=True)
            if _differs(info, file):
                raise changed(file.url)

    def open(self, file: Input) -> BinaryIO:
        """The file as it was listed, for reading and seeking."""
        if not self.is_local:
            return io.BufferedReader(_RemoteStream(self, file), _READ_AHEAD)
        self.check(file)
        return self.attempt(file.url, lambda: open(file.url, "rb"), listed=True)


class Seekable(io.RawIOBase):
    """The position in a read-only file of known size."""

    def __init__(self, size: int) -> None:
        self.size = size
        self.position = 0

    def readable(self) -> bool:
        return True

    def seekable(self) -> bool:
        return True

    def tell(self) -> int:
        return self.position

    def seek(self, offset: int, whence: int = os.SEEK_SET) -> int:
        self.position = offset + (0, self.position, self.size)[whence]
        return self.position


class _RemoteStream(Seekable):
    def __init__(self, storage: Storage, file: Input) -> None:
        super().__init__(file.size)
        self._storage, self._file = storage, file

    def _take(self, count: int) -> bytes:
        data = self._storage.read(self._file, self.position, self.position + count)
        self.position += len(data)
        return data

    def readall(self) -> bytes:
        return self._take(self.size)

    def readinto(self, buffer: Any) -> int:
        data = self._take(len(buffer))
        memoryview(buffer).cast("B")[: len(data)] = data
        return len(data)
