"""Kernels for each column's exact sum and its cross-product with the response.

`weight` is zero in rows that do not count, and None if all count once. `response` is already weighted.
"""

import numpy as np

from daskketch.kernels.jit import kernel

_FEW_LEVELS = 256


@kernel(fastmath={"reassoc", "contract"})
def of_column(
    values: np.ndarray, weight: np.ndarray | None, response: np.ndarray | None
) -> tuple[float, float]:
    total, cross = 0.0, 0.0
    for i in range(len(values)):
        value = np.float64(values[i])
        if weight is not None:
            value = value if weight[i] != 0 else np.float64(0)
            total += value * weight[i]
        else:
            total += value
        if response is not None:
            cross += value * response[i]
    return total, cross


@kernel
def of_dummies(
    codes: np.ndarray, size: int, keep: np.ndarray | None, response: np.ndarray | None
) -> np.ndarray:
    """`of_levels` without values or weights, whose sums are then counts."""
    # Neighbouring rows take turns among four sums, so that a run of one level does not wait on one address.
    last = 3 if size <= _FEW_LEVELS else 0
    sums = np.zeros((last + 1, size, 2))
    for i in range(len(codes)):
        turn, code = np.uint32(i & last), np.uint32(codes[i])
        count = sums[turn, code, 0] + (1 if keep is None else keep[i])
        cross = sums[turn, code, 1] + (0.0 if response is None else response[i])
        sums[turn, code, 0], sums[turn, code, 1] = count, cross
    table = np.zeros((size, 3))
    for lane in sums:
        for at in range(size):
            table[at, 0] += lane[at, 0]
            table[at, 1] += lane[at, 0]
            table[at, 2] += lane[at, 1]
    return table


@kernel
def of_levels(
    codes: np.ndarray,
    size: int,
    values: np.ndarray | None,
    weight: np.ndarray | None,
    response: np.ndarray | None,
) -> np.ndarray:
    """For each code: its rows, sum and cross-product."""
    table = np.zeros((size, 3))
    for i in range(len(codes)):
        code, value, share = np.uint32(codes[i]), 1.0, 1.0
        if weight is not None:
            share = np.float64(weight[i])
        if values is not None:
            value = np.float64(values[i]) if share != 0 else 0.0
        table[code, 0] += share != 0
        table[code, 1] += value * share
        if response is not None:
            table[code, 2] += value * response[i]
    return table


@kernel
def of_matrix(
    matrix: np.ndarray, positions: np.ndarray, weight: np.ndarray | None, response: np.ndarray | None
) -> tuple[np.ndarray, np.ndarray]:
    # A block of columns is summed whole, and the wanted ones are picked afterwards.
    first = np.uint64(positions.min())
    width = np.uint64(positions.max() + 1) - first
    totals, cross = np.zeros(width), np.zeros(width)
    for i in range(len(matrix)):
        share = 1.0 if weight is None else np.float64(weight[i])
        if share != 0:
            for c in range(width):
                totals[c] += share * matrix[i, first + c]
            if response is not None:
                for c in range(width):
                    cross[c] += response[i] * matrix[i, first + c]
    return totals[positions - np.int64(first)], cross[positions - np.int64(first)]
