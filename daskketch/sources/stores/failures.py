"""Turns a store's exceptions into errors that name the cause and hold no secret."""

import errno
import os
import socket
from collections.abc import Iterator, Mapping
from typing import Any

from daskketch.errors import SketchError
from daskketch.sources.retry import reply_of
from daskketch.sources.stores import s3
from daskketch.sources.stores.secrets import Address, scrubbed, shown

_AMBIGUOUS = " If the password in the URL holds '/' or '@', write them as %2F and %40."


def changed(url: str) -> SketchError:
    return SketchError(
        f"{url} was replaced or removed after it was listed. Run again once nothing is writing to it."
    )


def is_denied(error: BaseException) -> bool:
    denied = isinstance(error, PermissionError) or reply_of(error)[0] in (401, 403)
    return denied or "Credentials" in repr(type(error))


def is_missing(error: BaseException) -> bool:
    status = reply_of(error)[0]
    if status is not None:
        return status in (404, 410)
    # fsspec raises FileNotFoundError from whatever kept it from reaching a web server.
    return isinstance(error, FileNotFoundError) and not _network_fault(error)


def _chain(error: BaseException | None) -> Iterator[BaseException]:
    while error is not None:
        yield error
        error = error.__cause__ or (None if error.__suppress_context__ else error.__context__)


def _network_fault(error: BaseException) -> str | None:
    for cause in _chain(error):
        if isinstance(cause, ConnectionRefusedError) or getattr(cause, "errno", None) == errno.ECONNREFUSED:
            return "the connection was refused. Check the host and the port, and that the server is running."
        if isinstance(cause, socket.gaierror):
            return "the name of its host is not known. Check the spelling, and the network."
        if isinstance(cause, TimeoutError):
            return "the server did not answer in time."
        if isinstance(error, FileNotFoundError) and type(cause).__module__.startswith("aiohttp"):
            return f"the connection failed ({type(cause).__name__})."
    return None


def explained(
    error: Exception, url: str, given: list[str], options: Mapping[str, Any], *, listed: bool
) -> SketchError:
    """`given` are the URLs as the user wrote them, and `listed` says that the file at `url` was seen before."""
    address = Address.of(given[0])
    protocol = address.scheme.removesuffix("://").lower()
    is_local = protocol in ("", "file", "local")
    status, code = reply_of(error)
    if address.ambiguous and not listed:  # the URL and the error's text may both hold a part of the password
        url, detail, hint = shown(given[0]), str(code or status or type(error).__name__), _AMBIGUOUS
    else:
        cause = (error.__cause__ if isinstance(error, FileNotFoundError) else None) or error
        text = " ".join(scrubbed(str(cause) or type(cause).__name__, given, options).split())
        url, detail, hint = url if listed else shown(url), text, ""

    if isinstance(error, ImportError):
        fix = "pip install s3fs" if protocol in s3.PROTOCOLS else detail
        return SketchError(f"{url} needs a package that is not installed, here or on a worker: {fix}")
    if code == "NoSuchBucket":
        return SketchError(f"The bucket of {url} does not exist. Check its name and the endpoint.{hint}")
    if is_denied(error):
        fix = "Check its permissions." if is_local else "Check the credentials in storage_options."
        return SketchError(f"Access to {url} was denied ({detail}). {fix}{hint}")
    gone = is_missing(error)
    if listed and gone and is_local:
        return SketchError(
            f"{url} is gone, or this worker cannot see it. Every worker needs the same path: "
            "use a shared disk or an object store, and run again once nothing is writing to it."
        )
    if listed and (gone or status in (412, 416)):
        return changed(url)
    if gone:
        return SketchError(f"No files found: {url} does not exist.{hint}")
    if is_local:
        number = getattr(error, "errno", None)
        return SketchError(f"Could not read {url}: {os.strerror(number) if number else detail}")
    return SketchError(f"Could not reach {url}: {(status is None and _network_fault(error)) or detail}{hint}")
