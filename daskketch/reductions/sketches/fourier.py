"""Subsampled randomised transforms (Lee and Ng 2022, §3.2 and §6), one block of rows at a time.

A block's rows get random signs and are transformed. Then m of the outputs are drawn with replacement,
and get fresh signs so that the blocks' sketches can be added.
"""

from abc import abstractmethod
from collections.abc import Callable

import numpy as np
import scipy.fft

from daskketch.kernels.hashing import row_bits, stream_key
from daskketch.kernels.jit import kernel
from daskketch.reductions.sketches.projection import BlockProjection


class _Transform(BlockProjection):
    @abstractmethod
    def outputs(self, panel: np.ndarray, first: int, signs: np.ndarray, picks: np.ndarray) -> np.ndarray:
        """(columns, J, m): outputs `picks[j]` of the transform of each column's subset times `signs[j]`.

        The panel is the part of the block from `first` on, and the rest is zero.
        """

    @property
    def block_rows(self) -> int:
        # Short enough for a column to stay in the cache, and long enough to outweigh the m draws.
        return min(max(1 << (self.spec.m - 1).bit_length(), 2**12), 2**16)

    def multiplier(self, key: str, block: int, first: int, rows: np.ndarray) -> Callable[..., np.ndarray]:
        m, J, strides = self.spec.m, self.spec.J, rows.shape[1]
        seed, method = self.spec.seed, self.spec.method
        bits = row_bits(
            stream_key(seed, method, "signs", key), (block * self.block_rows + first) * J, strides * J
        )
        signs = np.ascontiguousarray(_signs(bits).reshape(strides, J).T)
        bits = row_bits(stream_key(seed, method, "draws", key), block * m * J, m * J).reshape(J, m)
        picks, fresh = bits & np.uint64(self.block_rows - 1), _signs(bits)

        def multiply(panel: np.ndarray) -> np.ndarray:
            sketches = self.outputs(panel, first, signs, picks)
            sketches *= fresh
            return sketches

        return multiply

    def slow_seconds(self, nrows: int, width: int) -> float:
        # Every level of a categorical is transformed, which decoding does not pay for.
        return nrows * width * (self.spec.J // self.subsets) * 4e-9


def _signs(bits: np.ndarray) -> np.ndarray:
    return np.copysign(1.0, bits.view(np.float64))


class Hadamard(_Transform):
    def outputs(self, panel: np.ndarray, first: int, signs: np.ndarray, picks: np.ndarray) -> np.ndarray:
        out = np.empty((len(panel), *picks.shape))
        # Zeros past a power of two only make the outputs repeat, so a short block needs no full transform.
        size = 1 << (first + panel.shape[2] - 1).bit_length()
        _hadamard_outputs(panel, first, signs, picks, np.empty(size), np.empty(size), out)
        return out


class Hartley(_Transform):
    """The real Fourier transform with entries cos + sin, which is orthogonal."""

    def outputs(self, panel: np.ndarray, first: int, signs: np.ndarray, picks: np.ndarray) -> np.ndarray:
        size, index = self.block_rows, picks.view(np.int64)
        mirrored = index > size // 2
        out = np.empty((len(panel), *picks.shape))
        padded = np.zeros((len(signs), size))
        index = np.where(mirrored, size - index, index) + (size // 2 + 1) * np.arange(len(signs))[:, None]
        turn = np.where(mirrored, 1.0, -1.0)
        for column, target in zip(panel, out, strict=True):
            np.multiply(column, signs, out=padded[:, first : first + panel.shape[2]])
            drawn = scipy.fft.rfft(padded).take(index)
            np.add(drawn.real, turn * drawn.imag, out=target)
        return out


@kernel
def _hadamard_outputs(
    panel: np.ndarray,
    first: int,
    signs: np.ndarray,
    picks: np.ndarray,
    work: np.ndarray,
    spare: np.ndarray,
    out: np.ndarray,
) -> None:
    mask = np.uint64(len(work) - 1)
    for c in range(len(panel)):
        for j in range(len(signs)):
            column, sign, target = panel[c, j % panel.shape[1]], signs[j], work[first:]
            if len(column) < len(work):
                for i in range(len(work)):
                    work[i] = 0.0
            for i in range(len(column)):
                target[i] = column[i] * sign[i]
            done = 1
            while done < len(work):
                if 4 * done <= len(work):
                    _two_stages(work, spare)
                    done *= 4
                else:
                    _one_stage(work, spare)
                    done *= 2
                work, spare = spare, work
            for i in range(picks.shape[1]):
                out[c, j, i] = work[picks[j, i] & mask]


# Every stage pairs neighbours and writes to separate halves (Pease's order), so each is one long vector loop.
@kernel
def _one_stage(source: np.ndarray, target: np.ndarray) -> None:
    half = len(source) // 2
    upper = target[half:]
    for i in range(half):
        target[i], upper[i] = source[2 * i] + source[2 * i + 1], source[2 * i] - source[2 * i + 1]


@kernel
def _two_stages(source: np.ndarray, target: np.ndarray) -> None:
    quarter = len(source) // 4
    second, third, fourth = target[quarter:], target[2 * quarter :], target[3 * quarter :]
    for i in range(quarter):
        a, b, c, d = source[4 * i], source[4 * i + 1], source[4 * i + 2], source[4 * i + 3]
        target[i], second[i] = (a + b) + (c + d), (a - b) + (c - d)
        third[i], fourth[i] = (a + b) - (c + d), (a - b) - (c - d)
