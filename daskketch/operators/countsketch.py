"""The countsketch: each row is added, with a random sign, to one random bucket (Lee-Ng 2020 §3.3)."""

from abc import abstractmethod
from collections.abc import Sequence
from functools import cached_property

import numpy as np

from daskketch.compressed import Compressed, Law, Moments
from daskketch.jit import frozen
from daskketch.operators import pages, scatter
from daskketch.operators.base import Operator, Recipe, Reduction
from daskketch.operators.batch import Batch
from daskketch.operators.buckets import Buckets
from daskketch.operators.hashing import stream_key

Placement = tuple[np.ndarray, np.ndarray]  # each row's bucket, and its sign times the root of its weight


class _Hashed(Reduction[Buckets]):
    """Adds each row to one bucket for each of its placements."""

    whole_rows = False
    recipe: Recipe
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
        total = pages.zeros((width, self.length))
        for state, places in zip(states, slots, strict=True):
            state.add_to(total, places)
        return Buckets.holding(total)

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

    def _place_witness(self, batch: Batch, first: int) -> Placement:
        rows = self.recipe.m * self.recipe.J
        return self._place(batch, "witness", first, rows, 0.25 if self.recipe.frequency else 0.5)


class CountSketch(_Hashed, Operator[Buckets]):
    """J disjoint sketches are one sketch of mJ buckets, cut in J. Independent ones place each row J times."""

    law = Law.HASHED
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
        recipe, sums = self.recipe, state.total[:, : self.nrows]
        return Compressed(
            self.law,
            (sums / np.sqrt(recipe.J) if recipe.independent else np.ascontiguousarray(sums)).T,
            np.arange(recipe.J + 1) * recipe.m,
            moments,
            recipe.independent,
            band=self._band_of_buckets(),
            witness=np.ascontiguousarray(state.total[:, self.nrows :]).T if self.has_witness else None,
        )

    def resume(self, compressed: Compressed) -> Buckets:
        rows = compressed.rows * np.sqrt(self.recipe.J) if self.recipe.independent else compressed.rows
        return Buckets.holding(
            (rows if compressed.witness is None else np.vstack([rows, compressed.witness])).T
        )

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
        return state.total.T

    def resume(self, rows: np.ndarray) -> Buckets:
        return Buckets.holding(rows.T)
