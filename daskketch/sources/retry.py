"""Requests to a remote store: which failures are worth another try, and the back-off between tries."""

import errno
import random
import threading
from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from typing import TypeVar

T = TypeVar("T")

REQUESTS_AT_ONCE = 32
ATTEMPTS = 10
FIRST_PAUSE = 0.05
LONGEST_PAUSE = 10.0

PASSING_STATUSES = {408, 429, 500, 502, 503, 504}
_PASSING_CODES = {
    "SlowDown",
    "RequestTimeout",
    "Throttling",
    "ThrottlingException",
    "InternalError",
    "XAmzContentSHA256Mismatch",
}
# Matched by name, so that no client library need be installed.
_BROKEN_TRANSFERS = {
    "ConnectionError",
    "TimeoutError",
    "HTTPClientError",
    "IncompleteReadError",
    "ResponseParserError",
    "ClientConnectionError",
    "ClientPayloadError",
    "HTTPException",
    "SSLEOFError",
}
_UNREACHABLE = {
    "EndpointConnectionError",
    "ConnectTimeoutError",
    "ClientConnectorError",
    "SSLError",
    "gaierror",
}
_ATTEMPTS_IF_UNREACHABLE = 4
_GIVEN_UP = "daskketch_given_up"  # marks an exception whose request has had all its tries

_jitter = random.Random()  # its own, so that a retry leaves the user's random state alone
_thread = threading.local()


class ShortRead(ConnectionError):
    def __init__(self, count: int, expected: int) -> None:
        super().__init__(f"{count:,} bytes came of {expected:,}")


class Busy(ConnectionError):
    """The store is throttling, or has a passing fault."""


def reply_of(error: BaseException) -> tuple[int | None, str | None]:
    """The HTTP status and the store's own error code behind `error`, where it has them."""
    response = getattr(error, "response", None)
    if isinstance(response, dict):
        status = response.get("ResponseMetadata", {}).get("HTTPStatusCode")
        return status, response.get("Error", {}).get("Code")
    if type(error) is OSError and str(error).startswith("Forbidden: "):  # how gcsfs reports a 403
        return 403, None
    status = getattr(error, "code" if type(error).__name__ == "HttpError" else "status", None)  # gcsfs: code
    if isinstance(status, int):
        return status, None
    return reply_of(error.__cause__) if error.__cause__ else (None, None)


def _attempts_for(error: BaseException) -> int:
    status, code = reply_of(error)
    if status is not None:
        return ATTEMPTS if status in PASSING_STATUSES or code in _PASSING_CODES else 1
    classes = {cls.__name__ for cls in type(error).__mro__}
    if classes & _UNREACHABLE:  # most often a mistyped endpoint
        return _ATTEMPTS_IF_UNREACHABLE
    if classes & _BROKEN_TRANSFERS or getattr(error, "errno", None) == errno.EBUSY:
        return ATTEMPTS
    return _attempts_for(error.__cause__) if error.__cause__ else 1


def retrying(call: Callable[[], T]) -> T:
    """The result of `call`, tried again after throttling, resets and short reads.

    `call` may retry its own requests with this function. Their tries are then not multiplied.
    """
    failures, abandoned = 0, getattr(_thread, "abandoned", None) or threading.Event()
    while True:
        try:
            return call()
        except Exception as error:
            failures += 1
            pause = min(LONGEST_PAUSE, FIRST_PAUSE * 2 ** (failures - 1)) * _jitter.uniform(0.5, 1.0)
            if hasattr(error, _GIVEN_UP) or failures >= _attempts_for(error) or abandoned.wait(pause):
                setattr(error, _GIVEN_UP, True)
                raise


@contextmanager
def request_pool() -> Iterator[ThreadPoolExecutor]:
    """Threads for requests. Leaving the block drops those that wait, and ends the others' retries."""
    abandoned = threading.Event()
    pool = ThreadPoolExecutor(REQUESTS_AT_ONCE, "daskketch-fetch", setattr, (_thread, "abandoned", abandoned))
    try:
        yield pool
    finally:
        abandoned.set()
        pool.shutdown(wait=False, cancel_futures=True)
