"""Projections by a matrix of independent signs, with or without zeros (Lee and Ng 2020, RP1 and RP3)."""

from abc import abstractmethod
from collections.abc import Callable
from typing import ClassVar

import numpy as np

from daskketch.kernels.hashing import row_bits, stream_key
from daskketch.reductions.sketches.projection import BlockProjection

_BLOCK_ENTRIES = 2**20
_BYTE_SIGNS = 1.0 - 2.0 * np.unpackbits(np.arange(256, dtype=np.uint8)[:, None], axis=1)


class _Signs(BlockProjection):
    entries_per_word: ClassVar[int]

    @abstractmethod
    def entries(self, words: np.ndarray) -> np.ndarray:
        """Independent entries with mean zero and variance one, from random words."""

    @property
    def block_rows(self) -> int:
        return min(max(_BLOCK_ENTRIES // (self.spec.m * self.spec.J), 64), 4096)

    def multiplier(self, key: str, block: int, first: int, rows: np.ndarray) -> Callable[..., np.ndarray]:
        m, J, strides = self.spec.m, self.spec.J, rows.shape[1]
        words = -(-m // self.entries_per_word)
        stream = stream_key(self.spec.seed, self.spec.method, key)
        bits = row_bits(stream, (block * self.block_rows + first) * J * words, strides * J * words)
        matrices = self.entries(bits).reshape(strides, J, -1)[:, :, :m].transpose(1, 0, 2)
        return lambda panel: np.matmul(panel.transpose(1, 0, 2), matrices).transpose(1, 0, 2)

    def slow_seconds(self, nrows: int, width: int) -> float:
        return nrows * self.spec.m * (self.spec.J // self.subsets) * (1.3e-9 + 7e-11 * width)


class Rademacher(_Signs):
    entries_per_word = 64

    def entries(self, words: np.ndarray) -> np.ndarray:
        return _BYTE_SIGNS.take(words.view(np.uint8), axis=0)


class SparseSigns(_Signs):
    """Achlioptas's matrix: two thirds of the entries are zero."""

    entries_per_word = 4

    def entries(self, words: np.ndarray) -> np.ndarray:
        draws, sixth = words.view(np.uint16), 2**16 // 6
        signs = (draws < sixth).view(np.int8) - (draws >= 2**16 - sixth).view(np.int8)
        return signs * np.sqrt(2**15 / sixth)
