"""The countsketch: each row is added, with a random sign, to one random bucket (Lee-Ng 2020 §3.3)."""

from abc import abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass, field
from functools import cached_property

import numpy as np
import scipy.sparse

from daskketch.compressed import Compressed, Law, Moments
from daskketch.jit import frozen
from daskketch.operators import scatter
from daskketch.operators.base import Operator, Recipe, Reduction
from daskketch.operators.batch import Batch, MatrixSlab, Slab
from daskketch.operators.hashing import stream_key

Placement = tuple[np.ndarray, np.ndarray]  # each row's bucket, and its sign times the root of its weight


@dataclass
class Buckets:
    """Sums by column and bucket. Rows that do not count land in spare buckets at the end."""

    sums: np.ndarray  # (columns, buckets), perhaps with room for more columns
    width: int = 0
    # Row-major data are summed in their own layout: slots, and (buckets, columns) sums.
    by_row: dict[bytes, tuple[np.ndarray, np.ndarray]] = field(default_factory=dict)

    def widen(self, width: int) -> None:
        if width > len(self.sums):
            # Pages that are never touched cost nothing, so ample room is cheaper than copying often.
            wider = np.zeros(
                (width + min(4 * width + 32, 1024, (1 << 28) // self.sums.shape[1]), self.sums.shape[1])
            )
            wider[: self.width] = self.sums[: self.width]
            self.sums = wider
        self.width = max(self.width, width)

    def __getstate__(self) -> dict[str, object]:
        return {**vars(self), "sums": self.sums[: self.width]}


class _Hashed(Reduction[Buckets]):
    """Adds each row to one bucket for each of its placements."""

    whole_rows = False
    recipe: Recipe
    length: int

    @abstractmethod
    def placements(self, batch: Batch) -> list[Placement]: ...

    def start(self) -> Buckets:
        return Buckets(np.zeros((0, self.length + scatter.SPARE_BUCKETS)))

    def absorb(self, state: Buckets, batch: Batch) -> None:
        placements = self.placements(batch)
        for slab in batch.slabs:
            for buckets, signs in placements:
                if isinstance(slab, MatrixSlab):
                    _add_matrix(state, slab, buckets, signs)
                else:
                    _add_slab(state, slab, buckets, signs)

    def combine(self, states: Sequence[Buckets], slots: Sequence[np.ndarray], width: int) -> Buckets:
        total = np.zeros((width, self.length))
        for state, places in zip(states, slots, strict=True):
            scatter.add_columns(total, places[: state.width], frozen(state.sums[: state.width]))
            for own, sums in state.by_row.values():
                scatter.add_transposed(total, places[own], frozen(sums))
        return Buckets(total, width)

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
        key = stream_key(self.recipe.seed, "countsketch", stream, batch.key)
        buckets, signs = np.empty(batch.nrows, np.uint32), np.empty(batch.nrows, np.int8)
        if edges is None:
            scatter.place(key, batch.offset, first, count, buckets, signs)
        else:
            scatter.place_in_bands(
                key, batch.offset, first + edges[0], edges[1], frozen(batch.band), buckets, signs
            )
        if batch.keep is not None:
            scatter.divert(frozen(batch.keep), self.length, buckets)
        if batch.weight is None:
            return buckets, signs
        with np.errstate(invalid="ignore"):  # a row that does not count may have any weight
            return buckets, signs * batch.weight**power

    def _place_witness(self, batch: Batch, first: int) -> Placement:
        rows = self.recipe.m * self.recipe.J
        return self._place(batch, "witness", first, rows, 0.25 if self.recipe.frequency else 0.5)


def _add_slab(state: Buckets, slab: Slab, buckets: np.ndarray, signs: np.ndarray) -> None:
    if slab.codes is not None:
        state.widen(int(slab.slots.max()) + 1)
        scatter.add_coded(
            state.sums, np.maximum(slab.slots, 0), frozen(slab.codes), buckets, signs, frozen(slab.values)
        )
    else:
        slot = int(slab.slots[0])
        state.widen(slot + 1)
        scatter.add_column(state.sums[slot], buckets, signs, frozen(slab.values))


def _add_matrix(state: Buckets, slab: MatrixSlab, buckets: np.ndarray, signs: np.ndarray) -> None:
    matrix, identity = slab.matrix, slab.slots.tobytes()
    if scipy.sparse.issparse(matrix):
        state.widen(int(slab.slots.max()) + 1)
        slots = np.full(matrix.shape[1], -1)
        slots[slab.positions] = slab.slots
        scatter.add_sparse(state.sums, slots, matrix.indptr, matrix.indices, matrix.data, buckets, signs)
        return
    if identity not in state.by_row:
        state.by_row[identity] = slab.slots, np.zeros((state.sums.shape[1], len(slab.slots)))
    scatter.add_rows(state.by_row[identity][1], frozen(matrix), slab.positions, buckets, signs)


class CountSketch(_Hashed, Operator[Buckets]):
    """J disjoint sketches are one sketch of mJ buckets, cut in J. Independent ones place each row J times."""

    supports_bands = True

    def __init__(self, recipe: Recipe) -> None:
        super().__init__(recipe)
        self.nrows = recipe.m * recipe.J
        self.has_witness = recipe.independent or recipe.frequency
        self.length = self.nrows * (1 + self.has_witness)

    @cached_property
    def edges(self) -> np.ndarray | None:
        """The first bucket of each band, and how many it has. For independent sketches, those of the first."""
        m, bands, shares = self.recipe.m, self.recipe.bands, 1 if self.recipe.independent else self.recipe.J
        if not bands:
            return None
        rank, sketch = np.divmod(np.arange(bands), shares)
        siblings = (bands - sketch + shares - 1) // shares
        first, beyond = rank * m // siblings, (rank + 1) * m // siblings
        return np.stack([sketch * m + first, beyond - first])

    def placements(self, batch: Batch) -> list[Placement]:
        m, J = self.recipe.m, self.recipe.J
        spans = [(j * m, m) for j in range(J)] if self.recipe.independent else [(0, m * J)]
        placements = [self._place(batch, j, *span, 0.5, self.edges) for j, span in enumerate(spans)]
        return [*placements, self._place_witness(batch, self.nrows)] if self.has_witness else placements

    def finish(self, state: Buckets, moments: Moments) -> Compressed:
        recipe, sums = self.recipe, state.sums[:, : self.nrows]
        return Compressed(
            Law.HASHED,
            (sums / np.sqrt(recipe.J) if recipe.independent else np.ascontiguousarray(sums)).T,
            np.arange(recipe.J + 1) * recipe.m,
            moments,
            recipe.independent,
            band=self._band_of_buckets(),
            witness=np.ascontiguousarray(state.sums[:, self.nrows :]).T if self.has_witness else None,
        )

    def resume(self, compressed: Compressed) -> Buckets:
        rows = compressed.rows * np.sqrt(self.recipe.J) if self.recipe.independent else compressed.rows
        return _resumed(rows if compressed.witness is None else np.vstack([rows, compressed.witness]))

    def _band_of_buckets(self) -> np.ndarray | None:
        if self.edges is None:
            return None
        order = np.argsort(self.edges[0], kind="stable")
        return np.tile(
            np.repeat(order, self.edges[1][order]), self.recipe.J if self.recipe.independent else 1
        )


class Witness(_Hashed):
    """The countsketch that a dense projection keeps beside itself, to see the full fit's own variance."""

    def __init__(self, recipe: Recipe) -> None:
        self.recipe, self.length = recipe, recipe.m * recipe.J

    def placements(self, batch: Batch) -> list[Placement]:
        return [self._place_witness(batch, 0)]

    def rows(self, state: Buckets) -> np.ndarray:
        return np.ascontiguousarray(state.sums[: state.width, : self.length]).T

    def resume(self, rows: np.ndarray) -> Buckets:
        return _resumed(rows)


def _resumed(rows: np.ndarray) -> Buckets:
    return Buckets(np.ascontiguousarray(rows.T), rows.shape[1])
