"""Ranged reads from S3 that cost little and are tied to one version of an object."""

import http.client
import os
import ssl
import threading
import time
from collections import defaultdict, deque
from collections.abc import Iterator, Mapping
from contextlib import suppress
from email.utils import parsedate_to_datetime
from functools import cache, lru_cache
from pathlib import Path
from typing import Any, NamedTuple
from urllib.parse import SplitResult, urlsplit
from urllib.request import getproxies, proxy_bypass

import fsspec
import pyarrow as pa
from fsspec.asyn import sync
from fsspec.utils import tokenize

from daskketch.sources.retry import PASSING_STATUSES, Busy, ShortRead, retrying

PROTOCOLS = ("s3", "s3a")
VERSION_QUERY = "?versionId="
_CONNECTIONS = 128
_SIGNATURE_SECONDS = 60
_TIMEOUT_SECONDS = 30
_PLAIN_OPTIONS = {"key", "secret", "token", "anon", "profile", "endpoint_url", "use_ssl", "cache_regions"}
_PLAIN_CLIENT_OPTIONS = {"region_name", "endpoint_url"}
_CREDENTIAL_FILES = {
    "AWS_SHARED_CREDENTIALS_FILE": "~/.aws/credentials",
    "AWS_CONFIG_FILE": "~/.aws/config",
    "BOTO_CONFIG": "~/.boto",
}


class Range(NamedTuple):
    data: memoryview
    served: dict[str, Any]  # describes the object that the bytes came from


class Client:
    """An s3fs filesystem, with a short cut for reading.

    Reading a signed URL straight into Arrow's memory spares the copies and the work for each request of
    botocore's event loop. Unusual options, and any answer but data or throttling, are left to botocore.
    """

    def __init__(self, options: Mapping[str, Any], *, signs_plainly: bool) -> None:
        # The retries of botocore and of s3fs are off, since ours would multiply them.
        config = {"max_pool_connections": _CONNECTIONS, "retries": {"total_max_attempts": 1}}
        if signs_plainly:
            config["signature_version"] = "s3v4"
        ours = {
            "config_kwargs": config | dict(options.get("config_kwargs") or {}),
            "skip_instance_cache": True,
        }
        self.filesystem = fsspec.filesystem("s3", **{**options, **ours})
        self.filesystem.retries = 1
        self.filesystem.connect()
        self._plain = (
            signs_plainly
            and options.keys() <= _PLAIN_OPTIONS | {"client_kwargs"}
            and (options.get("client_kwargs") or {}).keys() <= _PLAIN_CLIENT_OPTIONS
        )
        self._refusing: set[str] = set()  # buckets that only botocore could read
        self._idle: dict[str, deque[http.client.HTTPConnection]] = defaultdict(deque)
        self._signed = lru_cache(maxsize=256)(self._sign)

    def _object(self, url: str) -> dict[str, str]:
        """The arguments by which a request names an object."""
        url, _, version = url.partition(VERSION_QUERY)
        bucket, key, _ = self.filesystem.split_path(url)
        return {"Bucket": bucket, "Key": key} | ({"VersionId": version} if version else {})

    def info(self, url: str) -> dict[str, Any]:
        if VERSION_QUERY not in url:
            return self.filesystem.info(url)
        reply = self.filesystem.call_s3("head_object", **self._object(url), **self.filesystem.req_kw)
        return reply | {"type": "file", "size": reply["ContentLength"]}

    def objects(self, folder: str, start: str = "", *, deep: bool = True) -> Iterator[dict[str, Any]]:
        """The objects in `folder` whose names begin with `start`. Each page of the listing is retried alone."""
        bucket, key, _ = self.filesystem.split_path(folder)
        prefix = (f"{key.rstrip('/')}/" if key else "") + start
        arguments = {"Bucket": bucket, "Prefix": prefix, **self.filesystem.req_kw}
        if not deep:
            arguments["Delimiter"] = "/"
        while True:
            page = retrying(lambda: self.filesystem.call_s3("list_objects_v2", **arguments))
            for entry in page.get("Contents", ()):
                yield entry | {"name": f"{bucket}/{entry['Key']}", "type": "file", "size": entry["Size"]}
            if not page.get("IsTruncated"):
                return
            arguments["ContinuationToken"] = page["NextContinuationToken"]

    def get(self, url: str, start: int, end: int, etag: str) -> Range:
        named = self._object(url)
        bucket = named["Bucket"]
        span, match = f"bytes={start}-{end - 1}", f'"{etag}"' if etag else None
        if self._plain and bucket not in self._refusing:
            target = self._signed(url, int(time.time() // _SIGNATURE_SECONDS))
            headers = {"Range": span} | ({"If-Match": match} if match else {})
            if target and (found := self._get_directly(target, headers, end - start)):
                return found
        arguments = named | {"Range": span} | ({"IfMatch": match} if match else {})
        found = sync(self.filesystem.loop, self._get_with_botocore, arguments)
        self._refusing.add(bucket)
        return found

    def _sign(self, url: str, period: int) -> SplitResult | None:
        url, _, version = url.partition(VERSION_QUERY)
        pinned = {"VersionId": version} if version else {}
        target = urlsplit(self.filesystem.url(url, expires=15 * _SIGNATURE_SECONDS, **pinned))
        return None if _is_proxied(target.scheme, target.netloc) else target

    def _get_directly(self, target: SplitResult, headers: dict[str, str], length: int) -> Range | None:
        try:
            connection, reply = self._ask(target, headers)
        except ssl.SSLCertVerificationError:  # botocore has certificates of its own
            return None
        try:
            if reply.status in PASSING_STATUSES:
                raise Busy(f"the store answered {reply.status} {reply.reason}")
            # Some servers answer a range with 200, so the header decides.
            sent, _, size = reply.getheader("Content-Range", "").partition("/")
            if sent != headers["Range"].replace("=", " ") or not size.isdigit():
                connection.close()
                return None
            data = memoryview(pa.allocate_buffer(length)).cast("B")
            if (count := reply.readinto(data)) != length:
                raise ShortRead(count, length)
        except BaseException:
            connection.close()
            raise
        if len(self._idle[target.netloc]) < _CONNECTIONS:
            self._idle[target.netloc].append(connection)
        modified = reply.getheader("Last-Modified")
        served = {
            "ETag": reply.getheader("ETag"),
            "LastModified": modified and parsedate_to_datetime(modified),
        }
        return Range(data, served | {"size": int(size)})

    def _ask(
        self, target: SplitResult, headers: dict[str, str]
    ) -> tuple[http.client.HTTPConnection, http.client.HTTPResponse]:
        def ask(connection: http.client.HTTPConnection) -> http.client.HTTPResponse:
            try:
                connection.request("GET", f"{target.path}?{target.query}".removesuffix("?"), headers=headers)
                return connection.getresponse()
            except BaseException:
                connection.close()
                raise

        try:
            connection = self._idle[target.netloc].pop()
            return connection, ask(connection)
        except (IndexError, ConnectionError, ssl.SSLEOFError):  # none was idle, or the server had hung up
            if target.scheme == "https":
                connection = http.client.HTTPSConnection(
                    target.netloc, timeout=_TIMEOUT_SECONDS, context=_tls()
                )
            else:
                connection = http.client.HTTPConnection(target.netloc, timeout=_TIMEOUT_SECONDS)
        return connection, ask(connection)

    async def _get_with_botocore(self, arguments: dict[str, Any]) -> Range:
        for name, value in self.filesystem.s3_additional_kwargs.items():
            if name.startswith("SSECustomer") or name == "ExpectedBucketOwner":
                arguments[name] = value
        client = await self.filesystem.get_s3(arguments["Bucket"])
        reply = await client.get_object(**arguments, **self.filesystem.req_kw)
        try:
            size = reply.get("ContentRange", "").rpartition("/")[2] or reply["ContentLength"]
            return Range(memoryview(await reply["Body"].read()), reply | {"size": int(size)})
        finally:
            reply["Body"].close()


@cache
def _tls() -> ssl.SSLContext:
    return ssl.create_default_context(cafile=os.environ.get("AWS_CA_BUNDLE"))


@cache
def _is_proxied(scheme: str, host: str) -> bool:
    return scheme in getproxies() and not proxy_bypass(host)


def is_directory_bucket(url: str) -> bool:
    """Whether `url` is in a directory bucket, or in an access point of one."""
    return url.partition("://")[2].partition("/")[0].endswith(("--x-s3", "--xa-s3"))


def _credential_sources() -> str:
    """A digest of the variables and files that botocore takes credentials from. It reads them only once."""
    sources: list[Any] = sorted(pair for pair in os.environ.items() if pair[0].startswith("AWS_"))
    for variable, default in _CREDENTIAL_FILES.items():
        with suppress(OSError):
            sources.append(Path(os.path.expanduser(os.environ.get(variable, default))).read_bytes())
    return tokenize(sources)


_clients: dict[tuple[int, str], tuple[str, Client]] = {}
_connecting = threading.Lock()


def connect(url: str, options: Mapping[str, Any], refused: Client | None = None) -> Client:
    """One client for all the threads and tasks of a process, since a new one costs many requests' time.

    It is replaced when the sources of its credentials change, or if it is the one that the store `refused`.
    """
    signs_plainly = not is_directory_bucket(url) and "://arn:" not in url
    identity, sources = (os.getpid(), tokenize(options, signs_plainly)), _credential_sources()
    with _connecting:
        known = _clients.get(identity)
        if known is None or known[0] != sources or known[1] is refused:
            known = _clients[identity] = sources, Client(options, signs_plainly=signs_plainly)
        return known[1]
