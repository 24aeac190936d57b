"""The countsketch's kernels. Indices are unsigned, which spares Numba a check for negative ones."""

import numpy as np

from daskketch.kernels.hashing import draw
from daskketch.kernels.jit import kernel
from daskketch.kernels.prefetch import prefetch_to_write

SPARE_BUCKETS = 16  # several, so that a run of dropped rows does not wait on one address
_RUN = 128  # rows whose sums are fetched together
_LONG_ROW = 64
_STRIP = 256  # buckets that are transposed together, and stay in cache
_HALF = np.uint64(32)


@kernel(inline="always")
def _sign(bits: np.uint64) -> np.int64:
    return 1 - 2 * np.int64(bits & np.uint64(1))


@kernel
def place(
    key: np.ndarray, offset: int, first: int, count: int, buckets: np.ndarray, signs: np.ndarray
) -> None:
    """The high half of a row's bits picks its bucket, and the lowest bit its sign."""
    one, two = key[0], key[1]
    for i in range(len(buckets)):
        bits = draw(one, two, offset + i)
        buckets[i] = np.uint64(first) + ((bits >> _HALF) * np.uint64(count) >> _HALF)
        signs[i] = _sign(bits)


@kernel
def place_in_bands(
    key: np.ndarray,
    offset: int,
    first: np.ndarray,
    count: np.ndarray,
    band: np.ndarray,
    buckets: np.ndarray,
    signs: np.ndarray,
) -> None:
    one, two = key[0], key[1]
    highs = np.empty(len(buckets), np.uint32)
    for i in range(len(buckets)):  # in two loops, so that the hashing is vectorised
        bits = draw(one, two, offset + i)
        highs[i] = bits >> _HALF
        signs[i] = _sign(bits)
    for i in range(len(buckets)):
        buckets[i] = np.uint64(first[band[i]]) + (np.uint64(highs[i]) * np.uint64(count[band[i]]) >> _HALF)


@kernel
def divert(keep: np.ndarray, spare: int, buckets: np.ndarray) -> None:
    for i in range(len(buckets)):
        buckets[i] = buckets[i] if keep[i] else np.uint32(spare + (i & (SPARE_BUCKETS - 1)))


@kernel
def add_column(sums: np.ndarray, buckets: np.ndarray, signs: np.ndarray, values: np.ndarray | None) -> None:
    for i in range(len(buckets)):
        sums[buckets[i]] += signs[i] * (1.0 if values is None else np.float64(values[i]))


@kernel
def add_coded(
    sums: np.ndarray,
    slots: np.ndarray,
    codes: np.ndarray,
    buckets: np.ndarray,
    signs: np.ndarray,
    values: np.ndarray | None,
) -> None:
    flat, starts = sums.reshape(-1), (slots * sums.shape[1]).astype(np.uint64)
    origin, places = np.int64(flat.ctypes.data), np.empty(_RUN, np.uint64)
    for low in range(0, len(buckets), _RUN):
        first, count = np.uint64(low), np.uint64(min(_RUN, len(buckets) - low))
        for i in range(count):  # the sums of many levels are far larger than the cache
            places[i] = starts[np.uint32(codes[first + i])] + buckets[first + i]
            prefetch_to_write(origin + flat.itemsize * np.int64(places[i]))
        for i in range(count):
            if values is None:
                flat[places[i]] += signs[first + i]
            else:
                flat[places[i]] += signs[first + i] * np.float64(values[first + i])


@kernel
def _by_bucket(buckets: np.ndarray, count: int) -> np.ndarray:
    """The rows in a stable sort by their buckets."""
    free, order = np.zeros(count + 1, np.int64), np.empty(len(buckets), np.uint32)
    for bucket in buckets:
        free[np.int64(bucket) + 1] += 1
    free = np.cumsum(free)
    for i in range(len(buckets)):
        order[free[buckets[i]]] = i
        free[buckets[i]] += 1
    return order


@kernel(inline="always")
def _add_times(total: np.ndarray, row: np.ndarray, factor: float) -> None:
    for c in range(len(total)):
        total[c] += factor * np.float64(row[c])


@kernel
def add_rows(
    sums: np.ndarray,
    matrix: np.ndarray,
    positions: np.ndarray,
    buckets: np.ndarray,
    signs: np.ndarray,
    response: np.ndarray | None,
) -> tuple[np.ndarray, np.ndarray]:
    """Adds the columns at `positions`, and returns their plain sums and their sums times the response."""
    first, width = np.uint64(positions[0]), np.uint64(len(positions))
    consecutive = (positions == positions[0] + np.arange(len(positions))).all()  # such a loop is vectorised
    totals, cross = np.zeros(width), np.zeros(width)
    done = len(buckets) // 4 * 4 if consecutive and width >= _LONG_ROW else 0
    # Long rows are taken bucket by bucket, so that each bucket's sums are fetched only once.
    order, span = _by_bucket(buckets[:done], len(sums)), slice(positions[0], positions[-1] + 1)
    for turn in range(
        0, done, 4
    ):  # and four at a time, since memory delivers several streams faster than one
        i, j, k, n = order[turn], order[turn + 1], order[turn + 2], order[turn + 3]
        one, two, three, four = matrix[i][span], matrix[j][span], matrix[k][span], matrix[n][span]
        for c in range(width):
            totals[c] += np.float64(one[c]) + np.float64(two[c]) + np.float64(three[c]) + np.float64(four[c])
        for i in order[turn : turn + 4]:
            _add_times(sums[buckets[i]], matrix[i][span], np.float64(signs[i]))
            if response is not None:
                _add_times(cross, matrix[i][span], response[i])
    for i in range(np.uint64(done), np.uint64(len(buckets))):
        bucket, sign = buckets[i], np.float64(signs[i])
        for c in range(width):
            value = np.float64(matrix[i, first + c if consecutive else np.uint64(positions[c])])
            sums[bucket, c] += sign * value
            totals[c] += value
            if response is not None:
                cross[c] += response[i] * value
    return totals, cross


@kernel
def add_sparse(
    sums: np.ndarray,
    slots: np.ndarray,
    starts: np.ndarray,
    columns: np.ndarray,
    values: np.ndarray,
    buckets: np.ndarray,
    signs: np.ndarray,
) -> None:
    for i in range(len(buckets)):
        for at in range(starts[i], starts[i + 1]):
            if slots[columns[at]] >= 0:
                sums[slots[columns[at]], buckets[i]] += signs[i] * np.float64(values[at])


@kernel
def add_columns(total: np.ndarray, slots: np.ndarray, sums: np.ndarray) -> None:
    for c in range(len(slots)):
        target, source = total[slots[c]], sums[c]
        for bucket in range(len(target)):
            target[bucket] += source[bucket]


@kernel
def add_transposed(total: np.ndarray, slots: np.ndarray, sums: np.ndarray) -> None:
    length = total.shape[1]
    for start in range(0, length, _STRIP):
        for c in range(len(slots)):
            target = total[slots[c]]
            for bucket in range(np.uint64(start), np.uint64(min(start + _STRIP, length))):
                target[bucket] += sums[bucket, c]
