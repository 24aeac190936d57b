"""Columns by their addresses, which let one compiled kernel take any number of them without holding the GIL."""

from typing import Any

import numba
import numpy as np
from llvmlite import ir
from numba.extending import intrinsic

from daskketch.kernels.jit import kernel


@intrinsic
def _as_pointer(typing_context: Any, address: Any) -> Any:
    pointer = numba.types.CPointer(numba.float64)

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        return builder.inttoptr(arguments[0], context.get_value_type(pointer))

    return pointer(address), generate


@intrinsic
def _prefetch(typing_context: Any, address: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> None:
        pointer, flag = ir.IntType(8).as_pointer(), ir.IntType(32)
        kind = ir.FunctionType(ir.VoidType(), [pointer, flag, flag, flag])
        hint = builder.module.declare_intrinsic("llvm.prefetch", [pointer], kind)
        # For writing, into the nearest cache, as data.
        builder.call(hint, [builder.inttoptr(arguments[0], pointer), flag(1), flag(3), flag(1)])

    return numba.void(numba.int64), generate


@kernel(inline="always")
def prefetch(address: np.int64) -> None:
    """Start to fetch a line of the cache that will soon be used. Any address is safe."""
    _prefetch(address)  # type: ignore[call-arg]


@kernel(inline="always")
def floats(address: np.uint64, count: int) -> np.ndarray:
    return numba.carray(_as_pointer(address), count)  # type: ignore[call-arg]
