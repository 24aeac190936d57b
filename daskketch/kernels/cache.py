"""A cache of compiled kernels that survives damage. Numba offers no public way to do that.

Only this file depends on Numba's internals, and `jit` does without it if they change.
"""

import hashlib
import pickle
from collections.abc import Callable
from contextlib import suppress
from typing import Any

from numba.core.caching import FunctionCache
from numba.core.serialize import dumps


class _CheckedFiles:
    """Numba's cache files, with a checksum on each entry, since damaged machine code would crash the process.

    An entry also names its signature and its source. Numba writes the index first, so on a full disk the index
    can point to an older file that holds another kernel.
    """

    def __init__(self, files: Any) -> None:
        self.files, self.stamp, self.flush = files, files._source_stamp, files.flush

    def save(self, key: Any, data: Any) -> None:
        entry = dumps((self.stamp, key, data))
        checked = hashlib.sha256(entry).digest(), entry
        try:
            self.files.save(key, checked)
        except Exception:  # the index may be damaged, so start a new one
            self.flush()
            self.files.save(key, checked)

    def load(self, key: Any) -> Any:
        checksum, entry = self.files.load(key) or (None, b"")
        if hashlib.sha256(entry).digest() != checksum:
            return None
        *identity, data = pickle.loads(entry)
        return data if identity == [self.stamp, key] else None


class _OptionalCache(FunctionCache):
    """A cache whose faults cost compile time only. Numba's own raises them, and has no option not to."""

    def __init__(self, function: Callable[..., Any]) -> None:
        super().__init__(function)
        self._cache_file: Any = _CheckedFiles(self._cache_file)

    def load_overload(self, sig: Any, target_context: Any) -> Any:
        with suppress(Exception):
            return super().load_overload(sig, target_context)
        return None

    def save_overload(self, sig: Any, data: Any) -> None:
        with suppress(Exception):
            super().save_overload(sig, data)


def attach(compiled: Any) -> None:
    compiled._cache = _OptionalCache(compiled.py_func)
