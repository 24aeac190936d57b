"""Gaussian and Haar projections.

Their distribution does not change if the rows are rotated first, so each is applied to the exact factor R in
place of the data. That costs O(nd²), where the m×n product would cost O(ndm).
"""

import numpy as np

from daskketch.compressed import SketchKind
from daskketch.errors import SketchError
from daskketch.kernels.hashing import generator, row_bits, stream_key
from daskketch.reductions.base import Operator
from daskketch.reductions.batch import Batch
from daskketch.reductions.chunk import Chunk, count
from daskketch.reductions.gram.factor import GramFactor
from daskketch.reductions.sketches.projection import Projected, Projection, within


class Gaussian(Projection):
    def project(self, state: Projected, batch: Batch, chunk: Chunk) -> None:
        # Sketches of different rows must get different draws, or their sum would hold cross terms.
        names = row_bits(stream_key(0, "digest", batch.key), batch.offset + chunk.start, chunk.nrows)
        state.digest = (state.digest + int(names[chunk.kept].sum())) % 2**64

        subsets = [chunk.kept]
        if self.subsets > 1:
            start, stop = self.strides(batch, chunk)
            rows, live = within(batch, chunk, self.row_indices(batch.key, start, stop - start))
            chunk, subsets = chunk.gathered(rows, live), []
            for subset, counts in enumerate(live):
                kept = subset * len(counts) + np.flatnonzero(counts)
                unbroken = len(kept) and kept[-1] - kept[0] + 1 == len(kept)
                subsets.append(slice(int(kept[0]), int(kept[-1]) + 1) if unbroken else kept)
        for subset, gathered in enumerate(subsets):
            if count(gathered):
                state.factors.setdefault(subset, GramFactor()).absorb(chunk, gathered, chunk.roots(gathered))

    def nbytes(self, width: int) -> int:
        return super().nbytes(width) + self.subsets * GramFactor.nbytes(width)

    def sketch_rows(self, state: Projected, width: int) -> np.ndarray:
        m, copies = self.spec.m, self.spec.J // self.subsets
        rows = super().sketch_rows(state, width).copy(order="F")
        for subset, factor in state.factors.items():
            root = _canonical(factor.result(width)[0])
            for j in range(subset * copies, (subset + 1) * copies):
                random = generator(self.spec.seed, self.spec.method, state.digest, j)
                rows[j * m : (j + 1) * m] += self.mixing(random, factor.nrows, width) @ root / np.sqrt(copies)
        return rows

    def mixing(self, random: np.random.Generator, nrows: int, width: int) -> np.ndarray:
        """The projection times any `width` orthonormal columns of length `nrows`."""
        return random.standard_normal((self.spec.m, width)) / np.sqrt(self.spec.m)


class Haar(Gaussian):
    kind = SketchKind.ORTHOGONAL
    resume = Operator.resume  # a sum of two is no longer orthogonal

    def sketch_rows(self, state: Projected, width: int) -> np.ndarray:
        sizes = [factor.nrows for factor in state.factors.values()]
        fewest = min(sizes) if len(sizes) == self.subsets else 0
        if fewest < max(self.spec.m, width):
            raise SketchError(
                f"method='haar' needs as many rows of the data for each sketch as m={self.spec.m:,} "
                f"and as the {width:,} columns, but a sketch has {fewest:,}. "
                "Lower m or J, or use method='exact'."
            )
        return super().sketch_rows(state, width)

    def mixing(self, random: np.random.Generator, nrows: int, width: int) -> np.ndarray:
        # The first m rows of Q in the QR of a tall normal draw. Bartlett's triangle stands for the others.
        m = self.spec.m
        height = min(nrows - m, width)
        triangle = np.triu(random.standard_normal((height, width)), 1)
        np.fill_diagonal(triangle, np.sqrt(random.chisquare(nrows - m - np.arange(height))))
        basis, upper = np.linalg.qr(np.vstack([random.standard_normal((m, width)), triangle]))
        return basis[:m] * np.sign(upper.diagonal()) * np.sqrt(nrows / m)


def _canonical(rows: np.ndarray) -> np.ndarray:
    """A square factor that depends on the cross-products alone, and not on how the tasks reached them.

    Below the constant's row it is the symmetric root of the correlations, which is continuous in them
    even where columns are collinear.
    """
    width = rows.shape[1]
    root = np.zeros((width, width))
    root[0] = rows[0] * np.sign(rows[0, 0])
    centred = rows[1:, 1:]
    if centred.size:
        scale = np.linalg.norm(centred, axis=0) + 1e-6 * np.abs(rows[0, 1:])  # a constant is all rounding
        left, _, right = np.linalg.svd(centred / np.where(scale > 0, scale, 1), full_matrices=False)
        root[1:, 1:] = right.T @ (left.T @ centred)
    return root
