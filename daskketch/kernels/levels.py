"""Loops over rows that belong to levels: coding identifiers, summing by level and subtracting effects."""

import numpy as np

from daskketch.kernels.jit import kernel
from daskketch.kernels.prefetch import AHEAD, prefetch

_GOLDEN = np.uint64(0x9E3779B97F4A7C15)
_CACHED_SLOTS = 1 << 15


@kernel(inline="always")
def _probe(slots: np.ndarray, keys: np.ndarray, word: int) -> np.uint64:
    """The slot that holds the word's code, or the empty one where it belongs.

    The first slot tried is the word's low bits, so consecutive identifiers never collide and stay together
    in the cache. Later steps are hashed, so that no pattern of identifiers builds long runs.
    """
    mask = np.uint64(len(slots) - 1)
    at = np.uint64(word) & mask
    if slots[at] < 0 or keys[np.uint32(slots[at])] == word:
        return at
    step = np.uint64(word) * _GOLDEN
    step = (step ^ (step >> np.uint64(32))) * _GOLDEN >> np.uint64(32) | np.uint64(1)
    while True:
        at = (at + step) & mask
        if slots[at] < 0 or keys[np.uint32(slots[at])] == word:
            return at


@kernel
def insert_words(
    slots: np.ndarray, keys: np.ndarray, size: int, words: np.ndarray, codes: np.ndarray
) -> tuple[int, int]:
    """Code words until `keys` is full. Returns how many were coded, and the new number of keys."""
    mask = len(slots) - 1
    for row in range(len(words)):
        if mask > _CACHED_SLOTS and row + 2 * AHEAD < len(words):
            prefetch(slots, words[row + 2 * AHEAD] & mask)
            prefetch(keys, slots[words[row + AHEAD] & mask])
        at = _probe(slots, keys, words[row])
        if slots[at] < 0:
            if size == len(keys):
                return row, size
            slots[at], keys[size] = size, words[row]
            size += 1
        codes[row] = slots[at]
    return len(words), size


@kernel
def find_words(slots: np.ndarray, keys: np.ndarray, words: np.ndarray) -> np.ndarray:
    codes, mask = np.empty(len(words), np.int32), len(slots) - 1
    for row in range(len(words)):
        if mask > _CACHED_SLOTS and row + 2 * AHEAD < len(words):
            prefetch(slots, words[row + 2 * AHEAD] & mask)
            prefetch(keys, slots[words[row + AHEAD] & mask])
        codes[row] = slots[_probe(slots, keys, words[row])]
    return codes


@kernel
def shift_columns(values: np.ndarray, first: int, origin: np.ndarray, out: np.ndarray) -> None:
    """out = (values - origin)[:, first:], which NumPy does slowly for short rows."""
    for start in range(0, len(values), 128):
        for column in range(out.shape[1]):
            source, shift = np.uint64(first + column), origin[first + column]
            for row in range(np.uint64(start), np.uint64(min(start + 128, len(values)))):
                out[row, column] = values[row, source] - shift


@kernel
def add_rows(codes: np.ndarray, values: np.ndarray, scale: np.ndarray | None, sums: np.ndarray) -> None:
    """sums[codes[i]] += scale[i] * values[i]

    It takes four columns at a time. With no inner loop, the processor overlaps many rows' cache misses.
    """
    width = values.shape[1]
    for group in range(width // 4):
        j = 4 * group
        for row in range(len(codes)):
            level, factor = np.uint32(codes[row]), 1.0 if scale is None else scale[row]
            ahead = codes[min(row + AHEAD, len(codes) - 1)] * width + j
            prefetch(sums, ahead)
            prefetch(sums, ahead + 3)
            a, b, c, d = values[row, j], values[row, j + 1], values[row, j + 2], values[row, j + 3]
            sums[level, j] += factor * a
            sums[level, j + 1] += factor * b
            sums[level, j + 2] += factor * c
            sums[level, j + 3] += factor * d
    for last in range(np.uint32(width - width % 4), np.uint32(width)):
        for row in range(len(codes)):
            sums[np.uint32(codes[row]), last] += (1.0 if scale is None else scale[row]) * values[row, last]


@kernel(fastmath={"contract"})
def add_scores(
    codes: np.ndarray, errors: np.ndarray, values: np.ndarray, leverage: np.ndarray | None, sums: np.ndarray
) -> None:
    """sums[codes[i], k] += errors[i, k] * values[i], for as many of the last columns as `sums` has.

    `leverage[i]` is added at the k after the last error's.
    """
    n_errors, width = errors.shape[1], sums.shape[2]
    first, size = np.uint64(values.shape[1] - width), sums.shape[1] * width
    for row in range(len(codes)):
        ahead, level = codes[min(row + AHEAD, len(codes) - 1)] * size, np.uint32(codes[row])
        for line in range(0, size + 7, 8):
            prefetch(sums, ahead + line)
        for j in range(np.uint64(width)):
            value = values[row, first + j]
            for k in range(np.uint64(n_errors)):
                sums[level, k, j] += errors[row, k] * value
            if leverage is not None:
                sums[level, np.uint64(n_errors), j] += leverage[row, j]


@kernel(fastmath={"reassoc", "contract"})
def add_moments(
    values: np.ndarray, first: int, origin: np.ndarray, weights: np.ndarray | None, moments: np.ndarray
) -> None:
    """Add the weighted sum of (values - origin)[:, first + k], and of its square, to `moments[k]`."""
    for k in range(len(moments)):
        column, total, squares = np.uint64(first + k), 0.0, 0.0
        for row in range(len(values)):
            value = values[row, column] - origin[column]
            weighted = value if weights is None else weights[row] * value
            total, squares = total + weighted, squares + weighted * value
        moments[k, 0] += total
        moments[k, 1] += squares


@kernel
def count_rows(codes: np.ndarray, repeats: np.ndarray | None, counts: np.ndarray) -> None:
    for row in range(len(codes)):
        counts[np.uint32(codes[row])] += 1 if repeats is None else np.int64(repeats[row])


@kernel
def subtract_rows(
    codes: np.ndarray, effects: np.ndarray, scale: np.ndarray | None, values: np.ndarray
) -> None:
    """values[i] -= scale[i] * effects[codes[i]], in the manner of `add_rows`."""
    width = values.shape[1]
    for group in range(width // 4):
        j = 4 * group
        for row in range(len(codes)):
            level, factor = np.uint32(codes[row]), 1.0 if scale is None else scale[row]
            a, b, c, d = (
                effects[level, j],
                effects[level, j + 1],
                effects[level, j + 2],
                effects[level, j + 3],
            )
            ahead = codes[min(row + AHEAD, len(codes) - 1)] * width + j
            prefetch(effects, ahead)
            prefetch(effects, ahead + 3)
            values[row, j] -= factor * a
            values[row, j + 1] -= factor * b
            values[row, j + 2] -= factor * c
            values[row, j + 3] -= factor * d
    for last in range(np.uint32(width - width % 4), np.uint32(width)):
        for row in range(len(codes)):
            values[row, last] -= (1.0 if scale is None else scale[row]) * effects[np.uint32(codes[row]), last]


@kernel
def match_clusters(codes: np.ndarray, clusters: np.ndarray, seen: np.ndarray, known: np.ndarray) -> bool:
    """Record the cluster of each level in `known`. False as soon as a level turns up in a second cluster."""
    for row in range(len(codes)):
        level = codes[row]
        if not seen[level]:
            seen[level], known[level] = True, clusters[row]
        elif known[level] != clusters[row]:
            return False
    return True


@kernel
def peel_singletons(counts: np.ndarray, partners: np.ndarray, offsets: np.ndarray, peeled: np.ndarray) -> int:
    """Remove each row that is alone in a level, until none is left. Returns how many were removed.

    Levels of all effects are numbered together, those of effect e from `offsets[e]`. `partners[level, e]` is
    the sum, modulo 2³², of the codes in effect e of the level's rows. For a level with one row left, that is
    the row itself. Only the levels of the effects marked in `peeled` can be singletons.
    """
    n_effects, removed = len(peeled), 0
    row = np.empty(n_effects, np.uint32)
    pending = [(0, 0) for _ in range(0)]
    for first_effect in [effect for effect in range(n_effects) if peeled[effect]]:
        for first_level in range(offsets[first_effect], offsets[first_effect + 1]):
            if counts[first_level] == 1:
                pending.append((first_effect, first_level))
            while pending:
                effect, level = pending.pop()
                if counts[level] != 1:
                    continue
                removed += 1
                row[:] = partners[level]
                row[effect] = level - offsets[effect]
                for other in range(n_effects):
                    touched = offsets[other] + row[other]
                    counts[touched] -= 1
                    partners[touched] -= row
                    if counts[touched] == 1 and peeled[other]:
                        pending.append((other, touched))
    return removed
