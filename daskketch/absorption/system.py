"""The normal equations of the effects, with the largest effect eliminated.

Let D₁ hold the dummies of the largest effect and D₂ those of the others, each times its variables. With
B = D₁'WD₁, which is block diagonal, C = D₁'WD₂ and E = D₂'WD₂, the coefficients of a column y solve

    (E − C'B⁻¹C) α₂ = D₂'Wy − C'B⁻¹D₁'Wy,        α₁ = B⁻¹(D₁'Wy − Cα₂).

The matrix on the left is the Schur complement S. Apart from the diagonal blocks of E, it is a sum over
partitions. Its unknowns are ordered by effect, then by variable, then by level.
"""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from itertools import product
from typing import Any

import numpy as np
import scipy.sparse

from daskketch.absorption.pairs import Pairs
from daskketch.absorption.partitions import CHANGED
from daskketch.absorption.tables import Effect, Levels, count_variables
from daskketch.errors import SketchError
from daskketch.kernels import sparse
from daskketch.kernels.jit import frozen

_COLLINEAR = 1e-11  # a variable is constant in a level if the earlier ones leave this share of its squares


@dataclass(frozen=True)
class Shape:
    """Where each effect's unknowns lie."""

    effects: list[Effect]
    bounds: (
        np.ndarray
    )  # bounds[e, p] is the first code of effect e in partition p, and bounds[e, -1] its size

    @cached_property
    def spans(self) -> dict[tuple[int, int], slice]:
        """The unknowns of each smaller effect and each of its variables."""
        spans, start = {}, 0
        for e in range(1, len(self.effects)):
            for a in range(len(self.effects[e].variables)):
                spans[e, a] = slice(start, start := start + int(self.bounds[e, -1]))
        return spans

    @property
    def size(self) -> int:
        return max((span.stop for span in self.spans.values()), default=0)

    def terms(self, e: int, f: int) -> Iterator[tuple[int, int]]:
        return product(range(len(self.effects[e].variables)), range(len(self.effects[f].variables)))


def gram_blocks(effect: Effect, levels: Levels) -> np.ndarray:
    """(variables, variables, levels): the cross-products of the effect's variables in each level."""
    return np.ascontiguousarray(levels.sums[:, :, effect.variables].transpose(1, 2, 0))


def right_sides(effects: Sequence[Effect], levels: Levels) -> np.ndarray:
    """(variables, levels, columns): the sums of the columns to demean, padded as the kernels need them."""
    sums = levels.sums[:, :, count_variables(effects) :].swapaxes(0, 1)
    padded = np.zeros((*sums.shape[:2], -(-sums.shape[2] // sparse.LANES) * sparse.LANES))
    padded[:, :, : sums.shape[2]] = sums
    return padded


def invert_blocks(gram: np.ndarray) -> np.ndarray:
    """A generalised inverse of each level's block, by Gram-Schmidt. It skips variables that do not vary."""
    inverse = np.zeros_like(gram)
    for a in range(len(gram)):
        direction = -np.einsum("bcn,cn->bn", inverse, gram[:, a])
        direction[a] = 1
        left = np.einsum("bn,bn->n", direction, gram[:, a])
        varies = left > _COLLINEAR * np.abs(gram[a, a])
        inverse += direction[:, None] * direction * np.divide(1, left, out=np.zeros_like(left), where=varies)
    return inverse


def times_blocks(blocks: np.ndarray, vectors: np.ndarray) -> np.ndarray:
    return np.einsum("abn,bnk->ank", blocks, vectors, order="C")


@dataclass(frozen=True)
class Partition:
    """One partition's term of the Schur complement."""

    shape: Shape
    at: int
    inverse: np.ndarray  # of its blocks of B
    pairs: Mapping[tuple[int, int], Pairs]

    def __post_init__(self) -> None:
        # After a worker is lost, the tables are made again from the data. The kernels check no bounds.
        sizes, widths = np.diff(self.shape.bounds)[:, self.at], self.shape.bounds[:, -1]
        fits = [(len(t.starts) - 1, t.width) == (sizes[e], widths[f]) for (e, f), t in self.pairs.items()]
        if self.inverse.shape[2] != sizes[0] or not all(fits):
            raise SketchError(CHANGED)

    def eliminate(self, levels: Levels) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """C'B⁻¹D₁'Wy, the cross-products that the largest effect explains, and `count_work`."""
        sums = right_sides(self.shape.effects, levels)
        means, width = times_blocks(self.inverse, sums), sums.shape[2]
        return self._scatter(means), sums.reshape(-1, width).T @ means.reshape(-1, width), self.count_work()

    def multiply(self, vectors: np.ndarray) -> np.ndarray:
        vectors = _local(vectors)
        out = self._scatter(times_blocks(-self.inverse, self._gather(vectors)))
        for arrays, rows, columns in self._smaller_tables():
            sparse.multiply(*arrays, vectors[columns], out[rows])
            sparse.multiply_transposed(*arrays, vectors[rows], out[columns])
        return out

    def back_substitute(self, levels: Levels, solution: np.ndarray) -> np.ndarray:
        """α₁, given α₂."""
        sums = right_sides(self.shape.effects, levels)
        sums -= self._gather(_local(solution))
        return times_blocks(self.inverse, sums)

    def _gather(self, vectors: np.ndarray) -> np.ndarray:
        """C @ vectors"""
        out = np.zeros((*self.inverse.shape[1:], vectors.shape[1]))
        for (f, b), span in self.shape.spans.items():
            for a in range(len(out)):
                sparse.multiply(*self.pairs[0, f].arrays(a, b), vectors[span], out[a])
        return out

    def _scatter(self, vectors: np.ndarray) -> np.ndarray:
        """C' @ vectors"""
        out = np.zeros((self.shape.size, vectors.shape[2]))
        for (f, b), span in self.shape.spans.items():
            for a in range(len(vectors)):
                sparse.multiply_transposed(*self.pairs[0, f].arrays(a, b), frozen(vectors[a]), out[span])
        return out

    def _smaller_tables(self) -> Iterator[tuple[tuple[Any, ...], slice, slice]]:
        """The partition's tables above the diagonal of E, with the rows and columns that they fill."""
        spans, bounds = self.shape.spans, self.shape.bounds
        for (e, f), table in self.pairs.items():
            for a, b in self.shape.terms(e, f) if e else ():
                rows = slice(*(spans[e, a].start + bounds[e, self.at : self.at + 2]))
                yield table.arrays(a, b), rows, spans[f, b]

    def count_work(self) -> np.ndarray:
        """The entries that a product reads, and the multiplications that `assemble` takes."""
        lengths = sum(np.diff(self.pairs[0, f].starts) for f, _ in self.shape.spans)
        entries = sum(len(table.columns) for table in self.pairs.values())
        return np.array([entries, np.square(lengths, dtype=np.float64).sum()])

    def assemble(self, room: int) -> Any:
        """The upper triangle as a sparse matrix, or None if it has more than `room` entries."""
        spans, size = self.shape.spans, self.shape.size
        total = scipy.sparse.csr_array((size, size))
        for arrays, rows, columns in self._smaller_tables():
            total += _placed(arrays, rows.start, columns.start, size)
        for (e, c), rows in spans.items():
            left = self.pairs[0, e].transposed()
            later = [(term, span) for term, span in spans.items() if term >= (e, c)]
            for ((f, d), columns), (a, b) in product(later, self.shape.terms(0, 0)):
                right, scale = self.pairs[0, f], -self.inverse[a, b]
                block = sparse.multiply_tables(
                    *left.arrays(c, a), scale, *right.arrays(b, d), right.width, rows == columns, room
                )
                if not len(block[0]):
                    return None
                total += _placed(block, rows.start, columns.start, size)
                if total.nnz > room:
                    return None
        return total


def _local(vectors: np.ndarray) -> np.ndarray:
    """Vectors that came over the network are copied to NumPy's huge pages, where scattered reads are faster."""
    return frozen(vectors if vectors.flags.owndata else vectors.copy())


def _placed(table: tuple[Any, ...], row: int, column: int, size: int) -> Any:
    """A square sparse matrix that holds the table from this row and column on."""
    starts, columns, values = table
    starts = np.pad(starts, (row, size + 1 - row - len(starts)), "edge").astype(np.int32)
    values = np.ones(len(columns)) if values is None else values
    return scipy.sparse.csr_array((values, columns + np.int32(column), starts), shape=(size, size))


def block_diagonal(blocks: Sequence[np.ndarray]) -> Any:
    """The sparse matrix with these blocks for the levels of each smaller effect."""
    matrices = [
        scipy.sparse.block_array([[scipy.sparse.diags_array(each) for each in row] for row in of_effect])
        for of_effect in blocks
    ]
    return scipy.sparse.block_diag(matrices, format="csr") if matrices else scipy.sparse.csr_array((0, 0))
