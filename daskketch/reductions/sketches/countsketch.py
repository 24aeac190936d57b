"""The countsketch: each row is added, with a random sign, to one random bucket (Lee-Ng 2020 §3.3)."""

from abc import abstractmethod
from collections.abc import Sequence
from functools import cached_property

import numpy as np

from daskketch.compressed import ColumnTotals, Compressed, SketchKind
from daskketch.kernels import scatter
from daskketch.kernels.hashing import stream_key
from daskketch.kernels.jit import frozen
from daskketch.reductions.base import Operator, Reduction, SketchSpec
from daskketch.reductions.batch import Batch
from daskketch.reductions.sketches.buckets import Buckets

Placement = tuple[np.ndarray, np.ndarray]  # each row's bucket, and its sign times the root of its weight


class _Hashed(Reduction[Buckets]):
    """Adds each row to one bucket for each of its placements."""

    whole_rows = False
    spec: SketchSpec
    length: int

    @abstractmethod
    def placements(self, batch: Batch) -> list[Placement]: ...

    def start(self) -> Buckets:
        return Buckets.empty(self.length)

    def absorb(self, state: Buckets, batch: Batch) -> None:
        placements = self.placements(batch)
        state.expect(batch.nrows)
        for slab in batch.slabs:
            for buckets, signs in placements:
                state.add(slab, buckets, signs)
            del slab  # as in `Tally.slabs`

    def combine(self, states: Sequence[Buckets], slots: Sequence[np.ndarray], width: int) -> Buckets:
        return Buckets.joined(states, slots, width, self.length)

    def nbytes(self, width: int) -> int:
        return 8 * self.length * width

    def _place(
        self,
        batch: Batch,
        stream: object,
        first: int,
        count: int,
        power: float,
        edges: np.ndarray | None = None,
    ) -> Placement:
        """Buckets among the `count` from `first` on, or those of the row's band, and signs times weight**power."""
        key = stream_key(self.spec.seed, "countsketch", stream, batch.key)
        # Every column reads the buckets again, so they are kept as short as they can be.
        dtype = np.uint16 if self.length + scatter.SPARE_BUCKETS <= 1 << 16 else np.uint32
        buckets, signs = np.empty(batch.nrows, dtype), np.empty(batch.nrows, np.int8)
        if edges is None:
            scatter.place(key, batch.offset, first, count, buckets, signs)
        else:
            scatter.place_in_bands(
                key, batch.offset, first + edges[0], edges[1], frozen(batch.groups[0]), buckets, signs
            )
        if batch.keep is not None:
            scatter.divert(frozen(batch.keep), self.length, buckets)
        if batch.weight is None:
            return buckets, signs
        with np.errstate(invalid="ignore"):  # a row that does not count may have any weight
            return buckets, signs * batch.weight**power

    def _place_auxiliary(self, batch: Batch, first: int) -> Placement:
        rows = self.spec.m * self.spec.J
        return self._place(batch, "witness", first, rows, 0.25 if self.spec.frequency else 0.5)


class CountSketch(_Hashed, Operator[Buckets]):
    """J disjoint sketches are one sketch of mJ buckets, cut in J. Independent ones place each row J times."""

    kind = SketchKind.HASHED
    supports_bands = True

    def __init__(self, spec: SketchSpec) -> None:
        super().__init__(spec)
        self.nrows = spec.m * spec.J
        self.has_auxiliary = spec.independent or spec.frequency
        self.length = self.nrows * (1 + self.has_auxiliary)

    @cached_property
    def edges(self) -> np.ndarray | None:
        """The first bucket of each band, and how many it has. For independent sketches, those of the first."""
        m, bands, shares = self.spec.m, self.spec.bands, 1 if self.spec.independent else self.spec.J
        if not bands:
            return None
        rank, sketch = np.divmod(np.arange(bands), shares)
        siblings = (bands - sketch + shares - 1) // shares
        first, beyond = rank * m // siblings, (rank + 1) * m // siblings
        return np.stack([sketch * m + first, beyond - first])

    def placements(self, batch: Batch) -> list[Placement]:
        m, J = self.spec.m, self.spec.J
        spans = [(j * m, m) for j in range(J)] if self.spec.independent else [(0, m * J)]
        placements = [self._place(batch, j, *span, 0.5, self.edges) for j, span in enumerate(spans)]
        return [*placements, self._place_auxiliary(batch, self.nrows)] if self.has_auxiliary else placements

    def finish(self, state: Buckets, totals: ColumnTotals) -> Compressed:
        spec, total = self.spec, state.total()
        sums = total[:, : self.nrows]
        return Compressed(
            self.kind,
            (sums / np.sqrt(spec.J) if spec.independent else np.ascontiguousarray(sums)).T,
            np.arange(spec.J + 1) * spec.m,
            totals,
            spec.independent,
            band=self._band_of_buckets(),
            auxiliary_sketch=np.ascontiguousarray(total[:, self.nrows :]).T if self.has_auxiliary else None,
        )

    def resume(self, compressed: Compressed) -> Buckets:
        rows = compressed.rows * np.sqrt(self.spec.J) if self.spec.independent else compressed.rows
        return Buckets.holding(
            (
                rows
                if compressed.auxiliary_sketch is None
                else np.vstack([rows, compressed.auxiliary_sketch])
            ).T
        )

    def _band_of_buckets(self) -> np.ndarray | None:
        if self.edges is None:
            return None
        order = np.argsort(self.edges[0], kind="stable")
        return np.tile(np.repeat(order, self.edges[1][order]), self.spec.J if self.spec.independent else 1)


class AuxiliarySketch(_Hashed):
    """The countsketch that a dense projection keeps beside itself, to see the full fit's own variance."""

    def __init__(self, spec: SketchSpec) -> None:
        self.spec, self.length = spec, spec.m * spec.J

    def placements(self, batch: Batch) -> list[Placement]:
        return [self._place_auxiliary(batch, 0)]

    def rows(self, state: Buckets) -> np.ndarray:
        return state.total().T

    def resume(self, rows: np.ndarray) -> Buckets:
        return Buckets.holding(rows.T)
