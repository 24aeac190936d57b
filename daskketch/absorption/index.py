"""Integer codes for identifiers, which arrive as 64-bit words."""

import numpy as np

from daskketch.kernels.jit import frozen
from daskketch.kernels.levels import find_words, insert_words


class Index:
    """A hash table that numbers words in the order of their first appearance."""

    def __init__(self, expected: int = 0) -> None:
        self.size = 0
        self._allocate(expected)

    @classmethod
    def of(cls, words: np.ndarray) -> "Index":
        index = cls(len(words))
        index.add(words)
        return index

    @property
    def keys(self) -> np.ndarray:
        """The word of each code."""
        return self._keys[: self.size]

    def add(self, words: np.ndarray) -> np.ndarray:
        """The code of each word. New words get the next codes."""
        words, codes, done = frozen(words), np.empty(len(words), np.int32), 0
        while True:
            coded, self.size = insert_words(self._slots, self._keys, self.size, words[done:], codes[done:])
            done += coded
            if done == len(words):
                return codes
            known = frozen(self.keys)
            self._allocate(len(known) * (4 if len(known) < 1 << 20 else 2))
            insert_words(self._slots, self._keys, 0, known, np.empty(len(known), np.int32))

    def find(self, words: np.ndarray) -> np.ndarray:
        """The code of each word, or -1."""
        return find_words(frozen(self._slots), frozen(self._keys), frozen(words))

    def _allocate(self, n_keys: int) -> None:
        capacity = 1 << max(n_keys - 1, 255).bit_length()
        self._keys, self._slots = np.empty(capacity, np.int64), np.full(2 * capacity, -1, np.int32)


def sorted_union(*words: np.ndarray) -> np.ndarray:
    index = Index(max(map(len, words)))
    for each in words:
        index.add(each)
    return np.sort(index.keys)


def scrambled(words: np.ndarray) -> np.ndarray:
    """A one-to-one hash of each word, as an unsigned integer."""
    bits = words.view(np.uint64) + np.uint64(0x9E3779B97F4A7C15)
    for shift, odd in ((30, 0xBF58476D1CE4E5B9), (27, 0x94D049BB133111EB)):
        bits ^= bits >> np.uint64(shift)
        bits *= np.uint64(odd)
    return bits


def crossed(first: np.ndarray, *others: np.ndarray) -> np.ndarray:
    """One word for each combination of words. Two combinations share one with probability 2⁻⁶⁴."""
    for words in others:
        first = scrambled(first).view(np.int64) + words
    return first


def with_room(array: np.ndarray, length: int) -> np.ndarray:
    """The array, or if it is shorter than `length`, a copy that is padded with zeros and has some to spare."""
    if length <= len(array):
        return array
    grown = np.zeros((max(length, 2 * len(array)), *array.shape[1:]), array.dtype)
    grown[: len(array)] = array
    return grown
