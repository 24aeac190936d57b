"""Columns by their addresses, which let one compiled kernel take any number of them without holding the GIL."""

from typing import Any

import numba
import numpy as np
from numba.extending import intrinsic

from daskketch.kernels.jit import kernel


@intrinsic
def _as_pointer(typing_context: Any, address: Any) -> Any:
    pointer = numba.types.CPointer(numba.float64)

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        return builder.inttoptr(arguments[0], context.get_value_type(pointer))

    return pointer(address), generate


@kernel(inline="always")
def floats(address: np.uint64, count: int) -> np.ndarray:
    return numba.carray(_as_pointer(address), count)  # type: ignore[call-arg]
