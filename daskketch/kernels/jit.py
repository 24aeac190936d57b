"""How kernels are compiled: serial, without the GIL, and cached wherever a cache can be written."""

from collections.abc import Callable
from contextlib import suppress
from typing import Any

import numba


def kernel(function: Callable[..., Any] | None = None, **options: Any) -> Any:
    """Decorate a kernel, with or without further Numba options."""

    def compile_lazily(target: Callable[..., Any]) -> Any:
        compiled: Any = numba.njit(nogil=True, error_model="numpy", **options)(target)
        # Numba may find no folder that it can write to, or a later version may lay its cache out differently.
        with suppress(Exception):
            from daskketch.kernels.cache import attach

            attach(compiled)
        return compiled

    return compile_lazily if function is None else compile_lazily(function)


def frozen(array: Any) -> Any:
    """A read-only view. Arrow's buffers are read-only, and Numba would compile once more for writable ones."""
    if array is None or not array.flags.writeable:
        return array
    view = array.view()
    view.flags.writeable = False
    return view
