"""No randomness: a factor whose cross-products are the data's."""

from collections.abc import Sequence

import numpy as np

from daskketch.compressed import ColumnTotals, Compressed, SketchKind
from daskketch.reductions.base import Operator
from daskketch.reductions.batch import Batch
from daskketch.reductions.chunk import Rows, chunks, positions
from daskketch.reductions.gram.factor import GramFactor

GramFactors = dict[int, GramFactor]  # one for each group of rows


def join_groups(states: Sequence[GramFactors], slots: Sequence[np.ndarray]) -> GramFactors:
    return {
        group: GramFactor.joined([state.get(group) or GramFactor() for state in states], slots)
        for group in sorted(set().union(*states))
    }


class Exact(Operator[GramFactors]):
    """Keeps one factor, or one for each band if the spec has bands. It ignores m and J."""

    kind = SketchKind.EXACT
    supports_bands = True

    def start(self) -> GramFactors:
        return {}

    def absorb(self, state: GramFactors, batch: Batch) -> None:
        for chunk in chunks(batch):
            groups: dict[int, Rows] = {0: chunk.kept}
            if batch.groups:
                bands = batch.groups[0][chunk.start : chunk.start + chunk.nrows][chunk.kept]
                if bands.min() == bands.max():
                    groups = {int(bands[0]): chunk.kept}
                else:
                    groups = {int(band): positions(chunk.kept)[bands == band] for band in np.unique(bands)}
            for band, rows in groups.items():
                state.setdefault(band, GramFactor()).absorb(chunk, rows, chunk.roots(rows))

    def combine(self, states: Sequence[GramFactors], slots: Sequence[np.ndarray], width: int) -> GramFactors:
        return join_groups(states, slots)

    def nbytes(self, width: int) -> int:
        return max(self.spec.bands, 1) * GramFactor.nbytes(width)

    def finish(self, state: GramFactors, totals: ColumnTotals) -> Compressed:
        state = state or {0: GramFactor()}
        blocks, rounding_errors = zip(
            *(factor.result(len(totals.sums)) for factor in state.values()), strict=True
        )
        rows = blocks[0] if len(blocks) == 1 else np.concatenate(blocks)
        band = np.repeat(list(state), [len(block) for block in blocks]) if self.spec.bands else None
        rounding_error = np.linalg.norm(rounding_errors, axis=0)
        return Compressed(
            self.kind, rows, np.array([0, len(rows)]), totals, band=band, rounding_error=rounding_error
        )

    def resume(self, compressed: Compressed) -> GramFactors:
        assert compressed.rounding_error is not None
        band = np.zeros(len(compressed.rows), int) if compressed.band is None else compressed.band
        return {
            int(b): GramFactor.of(compressed.rows[band == b], compressed.rounding_error)
            for b in np.unique(band)
        }
