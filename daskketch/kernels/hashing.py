"""Randomness as a keyed hash of a counter, so that any block of it can be made alone."""

import hashlib

import numpy as np

from daskketch.kernels.jit import kernel

_GOLDEN = np.uint64(0x9E3779B97F4A7C15)


def stream_key(seed: int, *labels: object) -> np.ndarray:
    """Two 64-bit words that name an independent stream."""
    digest = hashlib.blake2b(repr((int(seed), *map(str, labels))).encode(), digest_size=16).digest()
    return np.frombuffer(digest, dtype="<u8").astype(np.uint64)


def generator(seed: int, *labels: object) -> np.random.Generator:
    """NumPy's generator on such a stream, for draws that are not tied to rows."""
    return np.random.Generator(np.random.PCG64(stream_key(seed, *labels)))


@kernel(inline="always")
def mix(word: np.uint64) -> np.uint64:
    """The SplitMix64 finaliser: a bijection in which every input bit moves every output bit."""
    word = (word ^ (word >> np.uint64(30))) * np.uint64(0xBF58476D1CE4E5B9)
    word = (word ^ (word >> np.uint64(27))) * np.uint64(0x94D049BB133111EB)
    return word ^ (word >> np.uint64(31))


@kernel(inline="always")
def draw(first: np.uint64, second: np.uint64, counter: int) -> np.uint64:
    """64 random bits. With one key word, two streams could be shifted copies; the second rules that out."""
    return mix(mix(first + np.uint64(counter) * _GOLDEN) ^ second)


@kernel
def _fill(key: np.ndarray, offset: int, out: np.ndarray) -> None:
    first, second = key[0], key[1]
    for i in range(len(out)):
        out[i] = draw(first, second, offset + i)


def row_bits(key: np.ndarray, offset: int, nrows: int) -> np.ndarray:
    """64 random bits for each of the rows from `offset` on."""
    out = np.empty(nrows, np.uint64)
    _fill(key, offset, out)
    return out


@kernel
def mixed(words: np.ndarray) -> np.ndarray:
    """A one-to-one hash of each cluster's word. It takes no seed, so that sketches with any seeds can merge."""
    out = np.empty(len(words), np.uint64)
    for i in range(len(words)):
        out[i] = draw(_GOLDEN, _GOLDEN, words[i])
    return out


@kernel
def bands_of(words: np.ndarray, bands: int) -> np.ndarray:
    out = np.empty(len(words), np.uint32)
    for i in range(len(words)):
        out[i] = (draw(_GOLDEN, _GOLDEN, words[i]) >> np.uint64(32)) * np.uint64(bands) >> np.uint64(32)
    return out
