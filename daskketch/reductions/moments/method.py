"""The method itself: one set of banded cross-products for each grouping of the rows."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from daskketch.band_moments import ROUNDING, BandMoments
from daskketch.compressed import ColumnTotals, Compressed, SketchKind
from daskketch.errors import SketchError
from daskketch.reductions.base import Operator, SketchSpec
from daskketch.reductions.batch import Batch
from daskketch.reductions.chunk import Chunk, chunks
from daskketch.reductions.gram.triangle import semidefinite_root
from daskketch.reductions.grouping import Grouping
from daskketch.reductions.moments import banding
from daskketch.reductions.moments.accumulator import Accumulator
from daskketch.reductions.moments.joining import Share, joined, terms_of
from daskketch.reductions.tally import MAX_STATE_BYTES

_EPSILON = float(np.finfo(float).eps)

# For each grouping, the sums whose total it is.
State = list[list[Accumulator | BandMoments]]


class Moments(Operator[State]):
    """The groupings are the rows, the clusters, or two kinds of clusters and their intersections.

    A row that stands for w observations adds w times its cross-products to the fit, but only √w times its score to
    a band, since its observations are independent. So frequency weights without clusters take two sets of tables.
    """

    kind = SketchKind.MOMENTS
    supports_bands = True

    def __init__(self, spec: SketchSpec) -> None:
        super().__init__(spec)
        self.groupings = Grouping.of_clusters(spec.clusters) or (Grouping(seed=spec.seed),)

    def start(self) -> State:
        return []

    def absorb(self, state: State, batch: Batch) -> None:
        plan = [(groups, 0.5) for groups in batch.groups]  # and the power of the weight that multiplies a row
        if self.spec.frequency and not self.spec.clusters:
            plan = [plan[0], (batch.groups[-1], 0.25)]
        state += [[] for _ in plan[len(state) :]]
        term_of = {int(slab.slots.max()): slab.term for slab in batch.slabs}
        for chunk in chunks(batch):
            terms = [term_of[int(slots.max())] for slots, _, _ in chunk.coded]
            for sums, (groups, power) in zip(state, plan, strict=True):
                with np.errstate(invalid="ignore"):  # a row that is dropped may have any weight
                    root = None if chunk.weight is None else chunk.weight**power
                accumulator = self._accumulator(sums, chunk, terms, len(plan))
                accumulator.add(chunk, groups[chunk.start : chunk.start + chunk.nrows], root)

    def _accumulator(self, sums: list, chunk: Chunk, terms: list[int], groupings: int) -> Accumulator:
        if not (sums and sums[-1].takes(chunk, terms)):
            counts = [len(chunk.slots), *(len(np.unique(slots[slots >= 0])) for slots, _, _ in chunk.coded)]
            bands = self._bands(np.repeat([0, *terms], counts), groupings)
            sums.append(Accumulator(chunk, terms, bands, chunk.weight is not None))
        sums[-1].fold(self._bands(sums[-1].meet_levels(chunk), groupings))
        return sums[-1]

    def _bands(self, terms: np.ndarray, groupings: int) -> int:
        count = banding.entries(terms)
        bands = self.spec.m or banding.default_bands(count)
        banding.check_size(bands, count, groupings, MAX_STATE_BYTES)
        return bands

    def combine(self, states: Sequence[State], slots: Sequence[np.ndarray], width: int) -> State:
        total: State = []
        groupings = max(map(len, states))
        for at in range(groupings):
            shares = [
                Share.of(each, moves, width) if isinstance(each, BandMoments) else each.share(moves, width)
                for state, moves in zip(states, slots, strict=True)
                for each in (state[at] if state else ())
            ]
            bands = min(self._bands(terms_of(shares), groupings), *(share.most for share in shares))
            total.append([joined(shares, bands)])
        return total

    def nbytes(self, width: int) -> int:
        """As if all but a few hundred columns were levels: the tables check their true size as they grow."""
        count = width * min((width + 1) // 2, 256)
        return 8 * count * (self.spec.m or banding.default_bands(count))

    def finish(self, state: State, totals: ColumnTotals) -> Compressed:
        groupings = tuple(sums[0] for sums in state if isinstance(sums[0], BandMoments))
        return Compressed(self.kind, totals=totals, **factored(groupings))

    def resume(self, compressed: Compressed) -> State:
        return [[each] for each in compressed.band_moments]


def factored(groupings: tuple[BandMoments, ...]) -> dict[str, Any]:
    """The arrays of a `Compressed`, whose rows are a factor of the total cross-products."""
    first = groupings[0]
    gram, norms = first.total(), np.sqrt(first.magnitude)
    if not (np.isfinite(gram).all() and np.isfinite(norms).all()):
        raise SketchError("The squares of the data overflow. Divide the largest columns by a constant.")
    top = gram[0] / np.sqrt(gram[0, 0])
    gram -= np.outer(top, top)
    rest = semidefinite_root(gram[1:, 1:].copy(), norms[1:], ROUNDING / 10)
    rows = np.zeros((1 + len(rest), len(top)), order="F")
    rows[0], rows[1:, 1:] = top + top[0] * first.shift, rest
    # The data themselves were rounded, in proportion to their size before any shift.
    rounding = np.sqrt(ROUNDING) * norms + 64 * _EPSILON * np.linalg.norm(rows, axis=0)
    rounding[0] = 0
    return {
        "rows": rows,
        "bounds": np.array([0, len(rows)]),
        "rounding_error": rounding,
        "band_moments": groupings,
    }
