"""How kernels are compiled: serial, without the GIL, and cached wherever a cache can be written."""

from collections.abc import Callable
from typing import Any

import numba


def kernel(function: Callable[..., Any] | None = None, **options: Any) -> Any:
    """Decorate a kernel, with or without further Numba options."""

    def compile_lazily(target: Callable[..., Any]) -> Any:
        try:
            return numba.njit(nogil=True, cache=True, error_model="numpy", **options)(target)
        except RuntimeError:  # Numba found no folder that it may write to
            return numba.njit(nogil=True, error_model="numpy", **options)(target)

    return compile_lazily if function is None else compile_lazily(function)


def frozen(array: Any) -> Any:
    """A read-only view. Arrow's buffers are read-only, and Numba would compile once more for writable ones."""
    if array is None or not array.flags.writeable:
        return array
    view = array.view()
    view.flags.writeable = False
    return view
