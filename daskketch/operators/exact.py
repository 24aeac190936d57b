"""No randomness: a factor whose cross-products are the data's."""

from collections.abc import Sequence

import numpy as np

from daskketch.compressed import Compressed, Law, Moments
from daskketch.operators.base import Operator
from daskketch.operators.batch import Batch
from daskketch.operators.chunk import Rows, chunks, positions
from daskketch.operators.factor import Factor

Factors = dict[int, Factor]  # one for each group of rows


def join_groups(states: Sequence[Factors], slots: Sequence[np.ndarray]) -> Factors:
    return {
        group: Factor.joined([state.get(group) or Factor() for state in states], slots)
        for group in sorted(set().union(*states))
    }


class Exact(Operator[Factors]):
    """Keeps one factor, or one for each band if the recipe has bands. It ignores m and J."""

    law = Law.EXACT
    supports_bands = True

    def start(self) -> Factors:
        return {}

    def absorb(self, state: Factors, batch: Batch) -> None:
        for chunk in chunks(batch):
            groups: dict[int, Rows] = {0: chunk.kept}
            if batch.groups:
                bands = batch.groups[0][chunk.start : chunk.start + chunk.nrows][chunk.kept]
                if bands.min() == bands.max():
                    groups = {int(bands[0]): chunk.kept}
                else:
                    groups = {int(band): positions(chunk.kept)[bands == band] for band in np.unique(bands)}
            for band, rows in groups.items():
                state.setdefault(band, Factor()).absorb(chunk, rows, chunk.roots(rows))

    def combine(self, states: Sequence[Factors], slots: Sequence[np.ndarray], width: int) -> Factors:
        return join_groups(states, slots)

    def nbytes(self, width: int) -> int:
        return max(self.recipe.bands, 1) * Factor.nbytes(width)

    def finish(self, state: Factors, moments: Moments) -> Compressed:
        state = state or {0: Factor()}
        blocks, noises = zip(*(factor.result(len(moments.sums)) for factor in state.values()), strict=True)
        rows = blocks[0] if len(blocks) == 1 else np.concatenate(blocks)
        band = np.repeat(list(state), [len(block) for block in blocks]) if self.recipe.bands else None
        noise = np.linalg.norm(noises, axis=0)
        return Compressed(self.law, rows, np.array([0, len(rows)]), moments, band=band, noise=noise)

    def resume(self, compressed: Compressed) -> Factors:
        assert compressed.noise is not None
        band = np.zeros(len(compressed.rows), int) if compressed.band is None else compressed.band
        return {int(b): Factor.of(compressed.rows[band == b], compressed.noise) for b in np.unique(band)}
