"""Requests to a web server, made with the session of fsspec's filesystem.

That filesystem's own methods hide a reply's headers, and report every failure as a missing file.
"""

import time
from collections.abc import Mapping
from datetime import datetime
from email.utils import parsedate_to_datetime
from typing import Any

from fsspec.asyn import sync

from daskketch.sources.retry import PASSING_STATUSES


class StatusError(OSError):
    def __init__(self, status: int, reason: str | None) -> None:
        super().__init__(f"the server answered {status} {reason or ''}".strip())
        self.status = status


def info(filesystem: Any, address: str) -> dict[str, Any]:
    """As `describe`, but with a time only if any later change to the file would alter it."""
    found = describe(filesystem, address)
    if _is_unsettled(found):
        time.sleep(1)
        found = describe(filesystem, address)
        if _is_unsettled(found):  # the server dates every reply with the present time
            found["LastModified"] = None
    return found


def _is_unsettled(found: Mapping[str, Any]) -> bool:
    """A file that changed in this second can change again and keep its time (RFC 9110, 8.8.2.2)."""
    return not found["ETag"] and found["LastModified"] is not None and found["LastModified"] == found["Date"]


def describe(filesystem: Any, address: str) -> dict[str, Any]:
    """The size of a file, which is None if the server gives none, and what tells its version."""
    try:
        _, found = sync(filesystem.loop, _ask, filesystem, "HEAD", address)
        if found["size"] is not None:
            return found
    except StatusError as error:
        if error.status in PASSING_STATUSES:
            raise
    # Some servers refuse HEAD, and a signature may be valid only for GET.
    return sync(filesystem.loop, _ask, filesystem, "GET", address)[1]


def get(filesystem: Any, address: str, start: int, end: int) -> tuple[memoryview, dict[str, Any]]:
    """A range of bytes, or all if the server ignores ranges, and a description of the file they came from."""
    data, found = sync(filesystem.loop, _ask, filesystem, "GET", address, f"bytes={start}-{end - 1}")
    return memoryview(data), found


def uncompressed(headers: Any) -> dict[str, str]:
    """`headers`, asking for the bytes as stored. A server that compresses would send ranges of the result."""
    kept = {name: value for name, value in dict(headers or {}).items() if name.lower() != "accept-encoding"}
    return kept | {"Accept-Encoding": "identity"}


async def _ask(filesystem: Any, method: str, address: str, span: str = "") -> tuple[bytes, dict[str, Any]]:
    options = {"allow_redirects": True, **filesystem.kwargs}
    headers = uncompressed(options.pop("headers", None)) | ({"Range": span} if span else {})
    session = await filesystem.set_session()
    async with session.request(method, filesystem.encode_url(address), headers=headers, **options) as reply:
        if reply.status >= 400:
            raise StatusError(reply.status, reply.reason)
        data = await reply.read() if span else b""
        size = reply.headers.get("Content-Range", "").rpartition("/")[2]
        if not size and not span:
            size = reply.headers.get("Content-Length", "")
        plain = reply.headers.get("Content-Encoding", "") in ("", "identity")
        return data, {
            "type": "file",
            "size": int(size) if size.isdigit() and plain else None,
            "ETag": reply.headers.get("ETag"),
            "LastModified": _time(reply.headers.get("Last-Modified")),
            "Date": _time(reply.headers.get("Date")),
        }


def _time(header: str | None) -> datetime | None:
    try:
        return parsedate_to_datetime(header or "")
    except ValueError:
        return None
