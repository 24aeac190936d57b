"""Lets a task on a Dask worker reuse the memory that it frees.

Dask starts its workers with MALLOC_TRIM_THRESHOLD_ set, so that idle ones hand memory back. glibc then also maps
every array of over 128 kB afresh, and a pass spends much of its time on the first touch of those pages.
"""

import ctypes
import os
import platform
from collections.abc import Iterator
from contextlib import contextmanager

from daskketch.threads import process_wide

_M_TRIM_THRESHOLD, _M_MMAP_THRESHOLD = -1, -3  # from malloc.h
_DEFAULT_MAPPED = 128 << 10
_MOST_MAPPED = 32 << 20  # where glibc's own threshold ends up if it is left to adapt


@process_wide
@contextmanager
def reusing_memory() -> Iterator[None]:
    """Afterwards the worker's own setting returns, and what is free is handed back."""
    trim = os.environ.get("MALLOC_TRIM_THRESHOLD_", "")
    if not trim.isdecimal() or "MALLOC_MMAP_THRESHOLD_" in os.environ or platform.libc_ver()[0] != "glibc":
        yield
        return
    libc = ctypes.CDLL(None)
    libc.mallopt(_M_MMAP_THRESHOLD, _MOST_MAPPED)
    libc.mallopt(_M_TRIM_THRESHOLD, max(int(trim), 2 * _MOST_MAPPED))
    try:
        yield
    finally:
        libc.mallopt(_M_MMAP_THRESHOLD, _DEFAULT_MAPPED)
        libc.mallopt(_M_TRIM_THRESHOLD, int(trim))
        libc.malloc_trim(0)
