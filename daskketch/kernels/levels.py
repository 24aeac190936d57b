"""Loops over rows that belong to levels: coding identifiers, summing by level and subtracting effects."""

import numpy as np

from daskketch.jit import kernel

_GOLDEN = np.uint64(0x9E3779B97F4A7C15)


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
    for row in range(len(words)):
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
    codes = np.empty(len(words), np.int32)
    for row in range(len(words)):
        codes[row] = slots[_probe(slots, keys, words[row])]
    return codes


@kernel
def add_rows(codes: np.ndarray, values: np.ndarray, scale: np.ndarray | None, sums: np.ndarray) -> None:
    """sums[codes[i]] += scale[i] * values[i]"""
    for row in range(len(codes)):
        level, factor = np.uint32(codes[row]), 1.0 if scale is None else scale[row]
        for column in range(values.shape[1]):
            sums[level, column] += factor * values[row, column]


@kernel
def count_rows(codes: np.ndarray, repeats: np.ndarray | None, counts: np.ndarray) -> None:
    for row in range(len(codes)):
        counts[np.uint32(codes[row])] += 1 if repeats is None else np.int64(repeats[row])


@kernel
def subtract_rows(
    codes: np.ndarray, effects: np.ndarray, scale: np.ndarray | None, values: np.ndarray
) -> None:
    """values[i] -= scale[i] * effects[codes[i]]"""
    for row in range(len(codes)):
        level, factor = np.uint32(codes[row]), 1.0 if scale is None else scale[row]
        for column in range(values.shape[1]):
            values[row, column] -= factor * effects[level, column]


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
    for first_effect in np.flatnonzero(peeled):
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
