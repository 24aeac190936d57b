"""A handle on the filesystem of a dataset, which travels to workers and shows no secret."""

import io
import os
import re
from collections.abc import Callable, Iterable, Mapping
from contextlib import suppress
from functools import cached_property
from typing import Any, BinaryIO, TypeVar

import fsspec

from daskketch.errors import SketchError
from daskketch.sources.base import Input
from daskketch.sources.retry import ShortRead, reply_of, retrying
from daskketch.sources.stores import s3, web
from daskketch.sources.stores.failures import changed, explained, is_denied
from daskketch.sources.stores.secrets import WEB_PROTOCOLS, Address, shown
from daskketch.sources.stores.versions import differs, local_version, remote_version, tag_of, with_notes

T = TypeVar("T")

ARCHIVE_PROTOCOLS = ("zip", "tar", "libarchive")
_CACHE_PROTOCOLS = ("simplecache", "filecache", "blockcache", "cached")
# Options of a filesystem that say which store it is, and those that are secret or say who is asking.
_PLACE_OPTIONS = ("host", "port", "account_name", "org", "repo", "sha", "ref")
_PRIVATE_OPTIONS = re.compile("user|pass|token|secret|key|credential|query|fragment|^fo$|^target_")
_MANGLED_URL = re.compile(r"(s3a?|gc?s|https?|s?ftp|abfss?|az):/[^/]")
_READ_AHEAD = 4 << 20


def protocol_of(url: str) -> str:
    protocol, separator, _ = url.partition("://")
    return protocol.lower() if separator and protocol not in ("file", "local") else "file"


def local_path(url: str) -> str:
    path = url.removeprefix("file://").removeprefix("local://")
    return os.path.abspath(os.path.expanduser(path)).replace(os.sep, "/")


class Storage:
    """The filesystem of `url`. It is opened where it is used, so workers may use their own credentials."""

    def __init__(self, url: str, options: Mapping[str, Any] | None = None) -> None:
        if options is not None and not isinstance(options, Mapping):
            raise SketchError(f"storage_options must be a dict, not a {type(options).__name__}.")
        self.protocol = protocol_of(url)
        self.is_local = self.protocol == "file"
        self._options = dict(options or {})
        self._signed: dict[str, str] = {}
        address = Address.of(url)
        if address.outer and not address.scheme:  # a worker may have another working folder
            url = address.outer + local_path(address.location)
        self._url, self.credentials = url, address.credentials
        if self.protocol in s3.PROTOCOLS and self.credentials:
            self._options |= {"key": self.credentials[0], "secret": self.credentials[1]}
        if self.protocol in ARCHIVE_PROTOCOLS:  # opened for writing, an archive would be emptied
            self._options.pop("mode", None)

    def __repr__(self) -> str:
        return f"Storage({self.protocol!r})"

    def __getstate__(self) -> dict[str, Any]:
        return {name: value for name, value in vars(self).items() if name not in ("_filesystem", "_s3")}

    @property
    def filesystem(self) -> Any:
        return self._s3.filesystem if self.protocol in s3.PROTOCOLS else self._filesystem

    @cached_property
    def _filesystem(self) -> Any:
        if self.protocol in WEB_PROTOCOLS:
            return self.attempt(self._url, lambda: fsspec.filesystem(self.protocol, **self._options))
        return self._opened(self._url)[0]

    def _opened(self, url: str) -> tuple[Any, str]:
        address = Address.of(url)
        if address.userinfo is not None and self.protocol != "git":  # there, "path:ref@" is no password
            url = address.outer + address.innermost
        options = self._options
        if (
            scheme := protocol_of(address.scheme)
        ) in WEB_PROTOCOLS:  # an archive or a cache makes the requests
            given = options.get(scheme) or {}
            options = options | {scheme: {**given, "headers": web.uncompressed(given.get("headers"))}}
        return self.attempt(url, lambda: fsspec.url_to_fs(url, **options))

    @cached_property
    def _s3(self) -> s3.Client:
        return self.attempt(self._url, lambda: s3.connect(Address.of(self._url).public, self._options))

    def locate(self, url: str) -> str:
        """`url` made absolute and free of credentials: the form that the other methods take."""
        if self.is_local:
            if (mangled := _MANGLED_URL.match(url)) and not os.path.exists(f"{mangled[1]}:"):
                raise SketchError(
                    f"A path starts with '{mangled[1]}:/', and a URL needs '{mangled[1]}://'. "
                    "Pass it as a string: pathlib.Path drops the second slash."
                )
            return local_path(url)
        address = Address.of(url)
        if self.protocol in s3.PROTOCOLS:
            if re.match(r"(?!arn:)[^/]*:", address.location):
                raise SketchError(
                    "The bucket of an S3 URL holds ':'. Write s3://bucket/path or s3://key:secret@bucket/path, "
                    "and give a server's address as endpoint_url in storage_options."
                )
            return "s3://" + address.location.rstrip("/")
        if self.protocol.rpartition("::")[2] in WEB_PROTOCOLS:  # perhaps behind a cache
            located = address.scheme + address.location
            self._signed[located] = address.innermost
            return located
        return self.filesystem.unstrip_protocol(self._opened(url)[1].rstrip("/"))

    def shown(self, url: str) -> str:
        """A located `url` for a message. Part of a password may have been taken for its host or its path."""
        return shown(self._url) if Address.of(self._url).ambiguous else url

    def path(self, url: str) -> str:
        """What to hand to `filesystem` for a located `url`. It may hold a signature: never show it."""
        if url not in self._signed and self.protocol in WEB_PROTOCOLS:
            given, wanted = Address.of(self._url), Address.of(url)
            if given.userinfo and given.public.split("/")[:3] == url.split("/")[:3]:  # on the same host
                return Address.of(f"{wanted.scheme}{given.userinfo}@{wanted.location}").innermost
        return self._signed.get(url, url)

    def place(self, url: str) -> str:
        """The archive, host or query of a located `url`, where the URL itself does not show it."""
        if url in self._signed:
            return Address.of(self._signed[url]).query_digest
        if self.is_local or self.protocol in (*s3.PROTOCOLS, *WEB_PROTOCOLS):
            return ""
        return self._place

    @cached_property
    def _place(self) -> str:
        return _place_of(self.protocol.partition("::")[0], self.filesystem.storage_options, self._options)

    def version(self, url: str, info: Mapping[str, Any]) -> str:
        """The version of the file at `url`, from its entry in a listing."""
        archive = "" if info.get("CRC") else self._archive_version
        return with_notes(remote_version(info), {"archive": archive, "in": self.place(url)})

    @cached_property
    def _archive_version(self) -> str:
        if self.protocol in ARCHIVE_PROTOCOLS:
            with suppress(OSError):
                return local_version(os.stat(self._place))
        return ""

    def info(self, url: str) -> dict[str, Any]:
        """The type, the size and the marks of version of a remote file or folder, as it is now."""
        if self.protocol in s3.PROTOCOLS:
            return retrying(lambda: self._s3.info(url))
        if self.protocol in WEB_PROTOCOLS:
            return retrying(lambda: web.info(self.filesystem, self.path(url)))
        return retrying(lambda: self.filesystem.info(self.path(url)))

    def entries(self, folder: str, start: str = "", *, deep: bool = True) -> Iterable[dict[str, Any]]:
        """What a remote folder holds. A store may leave out the names that do not begin with `start`."""
        if self.protocol in s3.PROTOCOLS:
            return self._s3.objects(folder, start, deep=deep)
        if deep:
            return self.filesystem.find(folder, detail=True).values()
        return self.filesystem.ls(folder, detail=True)

    def attempt(self, url: str, call: Callable[[], T], *, listed: bool = False) -> T:
        """The result of `call`, with retries. A failure is a `SketchError` that holds no secret."""
        try:
            return call() if self.is_local else self._with_current_credentials(call)
        except SketchError:
            raise
        except Exception as error:
            given = [self._signed.get(url, url if Address.of(url).userinfo else self._url), self._url, url]
            failure = explained(error, url, given, self._options, listed=listed)
        raise failure  # out here, the original error and its secrets are not chained to it

    def _with_current_credentials(self, call: Callable[[], T]) -> T:
        """Credentials that botocore found may have been renewed since, so a refusal gets one more try."""
        client = vars(self).get("_s3")
        try:
            return retrying(call)
        except Exception as error:
            client = client or vars(self).get("_s3")
            # The reply to HEAD has no body, so an expired token shows there as a bare 400.
            refused = is_denied(error) or reply_of(error)[0] == 400
            if client is None or not refused or self._options.get("key") or self._options.get("anon"):
                raise
        self._s3 = s3.connect(Address.of(self._url).public, self._options, client)
        return retrying(call)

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
        served = None
        if self.is_local:
            with open(file.url, "rb") as stream:
                stream.seek(start)
                data = memoryview(stream.read(end - start))
            self.check(file)
        elif self.protocol in s3.PROTOCOLS:
            data, served = self._s3.get(file.url, start, end, tag_of(file))
        elif self.protocol in WEB_PROTOCOLS:
            data, served = web.get(self.filesystem, self.path(file.url), start, end)
        else:
            data = memoryview(self.filesystem.cat_file(self.path(file.url), start=start, end=end))
        if served and differs(served["size"], remote_version(served), file):  # some servers ignore If-Match
            raise changed(file.url)
        if len(data) == file.size:  # a web server may ignore the range
            data = data[start:end]
        if len(data) != end - start:
            raise changed(file.url) if self.has_changed(file) else ShortRead(len(data), end - start)
        return data

    def confirm(self, file: Input) -> None:
        """After reading a file, fail if it changed meanwhile. On S3 each read has already made sure."""
        if self.is_local:
            self.check(file)
        elif self.attempt(file.url, lambda: self._differs_now(file), listed=True):
            raise changed(file.url)

    def has_changed(self, file: Input) -> bool:
        """Whether a change to the file explains a failure to read it. False if that cannot be found out."""
        try:
            return self._differs_now(file)
        except Exception:
            return False

    def _differs_now(self, file: Input) -> bool:
        if self.is_local:
            status = os.stat(file.url)
            return (status.st_size, local_version(status)) != (file.size, file.version)
        if self.protocol in s3.PROTOCOLS:
            return False
        if self.protocol in WEB_PROTOCOLS:
            info = web.describe(self.filesystem, self.path(file.url))
        else:
            self.filesystem.invalidate_cache(file.url)
            info = self.filesystem.info(self.path(file.url))
        return differs(info["size"], remote_version(info), file)

    def open(self, file: Input) -> BinaryIO:
        """The file as it was listed, for reading and seeking."""
        if not self.is_local:
            return io.BufferedReader(_RemoteStream(self, file), _READ_AHEAD)
        self.check(file)
        return self.attempt(file.url, lambda: open(file.url, "rb"), listed=True)


def _place_of(protocol: str, options: Mapping[str, Any], given: Mapping[str, Any]) -> str:
    """Names a store by the `options` of its filesystem. Those that were not `given` came from the URL."""
    inner = options.get("target_protocol") or "file"
    beneath = options.get("target_options")
    names = (
        [_place_of(inner, beneath, given.get(inner) or given.get("target_options") or {})] if beneath else []
    )
    public = [
        str(value)
        for name, value in sorted(options.items())
        if isinstance(value, str | int) and not isinstance(value, bool)
        if name in _PLACE_OPTIONS or not (name in given or _PRIVATE_OPTIONS.search(name))
    ]
    names.append(":".join(public))
    if protocol not in _CACHE_PROTOCOLS and isinstance(options.get("fo"), str | os.PathLike):
        archive = os.fsdecode(options["fo"])
        if protocol_of(archive) == "file" and inner in ("file", "local"):
            names.append(local_path(archive))
        else:
            address = Address.of(archive if "://" in archive else f"{inner}://{archive}")
            names += [address.public, address.query_digest]
    return "/".join(filter(None, names))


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
