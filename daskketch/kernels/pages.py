"""Memory for accumulators. A first touch of fresh pages can cost as much as filling them, so they are reused."""

import math
import weakref
from collections import deque

import numpy as np
from numpy.typing import DTypeLike

BLOCK_BYTES = 128 << 20
SMALL_BYTES = 8 << 20  # up to here, the allocator reuses memory by itself
_MOST_IDLE = 3  # two accumulators and their sum

_idle: deque[np.ndarray] = deque(maxlen=_MOST_IDLE)


def unfilled(shape: tuple[int, ...], dtype: DTypeLike = np.float64) -> np.ndarray:
    """As `np.empty`. Its memory is offered again once the array and all its views are gone."""
    count = math.prod(shape)
    if not SMALL_BYTES < count * np.dtype(dtype).itemsize <= BLOCK_BYTES:
        return np.empty(shape, dtype)
    try:
        block = _idle.pop()
    except IndexError:
        block = np.empty(BLOCK_BYTES, np.uint8)
    # Through a memoryview, so that views keep this array alive and not only the block.
    owner = np.frombuffer(block.data, dtype, count)
    weakref.finalize(owner, _idle.append, block)
    return owner.reshape(shape)


def zeros(shape: tuple[int, ...], dtype: DTypeLike = np.float64) -> np.ndarray:
    array = unfilled(shape, dtype)
    array.fill(0)
    return array


def aligned(shape: tuple[int, ...]) -> np.ndarray:
    """`unfilled`, starting on a line of the cache, so that no vector of eight doubles straddles two."""
    count = math.prod(shape)
    spare = unfilled((count + 7,))
    first = -spare.ctypes.data % 64 // 8
    return spare[first : first + count].reshape(shape)
