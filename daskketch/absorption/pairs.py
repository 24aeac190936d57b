"""The sparse table of how often the levels of two effects occur together."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from daskketch.kernels import sparse
from daskketch.kernels.jit import frozen

_SAMPLED_ROWS = 1000


@dataclass(frozen=True)
class Entries:
    """Pairs of codes in any order. A pair may occur many times, and its entries then add up.

    `moments[a, b]` sums the weight times variable a of the first effect and variable b of the second.
    """

    rows: np.ndarray  # int32
    columns: np.ndarray  # int32
    counts: np.ndarray | None = None  # the observations in each entry; None means one
    moments: np.ndarray | None = None  # None if there are neither weights nor slopes: the counts serve

    def transposed(self) -> "Entries":
        moments = None if self.moments is None else self.moments.swapaxes(0, 1)
        return Entries(self.columns, self.rows, self.counts, moments)


def compacted(parts: Sequence[Entries], shape: tuple[int, int]) -> Entries:
    """The same table in fewer entries. If it has fewer cells than entries, it is summed as a dense one."""
    if shape[0] * shape[1] > sum(len(part.rows) for part in parts):
        return Pairs.of(parts, shape).entries()
    counts = np.zeros(shape)
    moments = None if parts[0].moments is None else np.zeros((*parts[0].moments.shape[:2], *shape))
    for part in parts:
        rows, columns = frozen(part.rows), frozen(part.columns)
        sparse.add_entries(rows, columns, frozen(part.counts), counts)
        if moments is not None and part.moments is not None:
            for term in np.ndindex(moments.shape[:2]):
                sparse.add_entries(rows, columns, frozen(part.moments[term]), moments[term])
    rows, columns = (each.astype(np.int32) for each in np.nonzero(counts))
    moments = None if moments is None else np.ascontiguousarray(moments[:, :, rows, columns])
    return Entries(rows, columns, counts[rows, columns], moments)


@dataclass(frozen=True)
class Pairs:
    """Entries sorted by row. Equal entries are merged only where that saves memory."""

    starts: np.ndarray
    columns: np.ndarray
    width: int
    counts: np.ndarray | None = None
    moments: np.ndarray | None = None

    @classmethod
    def of(
        cls,
        parts: Sequence[Entries],
        shape: tuple[int, int],
        row_codes: np.ndarray | None = None,
        column_codes: np.ndarray | None = None,
    ) -> "Pairs":
        """The table of all these entries, with their rows and columns recoded."""
        row_codes = frozen(np.arange(shape[0], dtype=np.int32) if row_codes is None else row_codes)
        starts = np.zeros(shape[0] + 1, np.int64)
        for part in parts:
            sparse.count_entries(frozen(part.rows), row_codes, starts[1:])
        np.cumsum(starts, out=starts)
        cursors, columns = starts[:-1].copy(), np.empty(starts[-1], np.int32)
        has_counts = any(part.counts is not None for part in parts)
        has_moments = [part.moments.shape[:2] for part in parts if part.moments is not None]
        counts = np.ones(len(columns)) if has_counts else None
        moments = np.empty((*has_moments[0], len(columns))) if has_moments else None
        for part in parts:
            at = np.empty(len(part.rows), np.int64) if has_counts or has_moments else None
            sparse.place_entries(
                frozen(part.rows), row_codes, frozen(part.columns), frozen(column_codes), cursors, columns, at
            )
            if counts is not None and part.counts is not None:
                counts[at] = part.counts
            if moments is not None and part.moments is not None:
                for term in np.ndindex(moments.shape[:2]):
                    moments[term][at] = part.moments[term]
        return cls(starts, columns, shape[1], counts, moments)._merged()

    def _merged(self) -> "Pairs":
        starts, columns = self.starts, self.columns
        stride = len(starts) // _SAMPLED_ROWS | 1
        entries, distinct = sparse.count_distinct(starts, columns, self.width, stride)
        # An entry without a count takes 4 bytes, and one with a count takes 12.
        if distinct >= entries * (0.4 if self.counts is None else 0.9):
            return self
        targets = sparse.merge_duplicates(starts, columns, self.width)
        counts = np.bincount(targets, self.counts).astype(np.float64, copy=False)
        moments = self.moments
        if moments is not None:
            moments = np.array([[np.bincount(targets, values) for values in row] for row in moments])
        return Pairs(starts, columns[: starts[-1]].copy(), self.width, counts, moments)

    def entries(self, row_codes: np.ndarray | None = None) -> Entries:
        rows = np.arange(len(self.starts) - 1, dtype=np.int32) if row_codes is None else row_codes
        return Entries(np.repeat(rows, np.diff(self.starts)), self.columns, self.counts, self.moments)

    def between(self, first_row: int, end_row: int) -> "Pairs":
        """A copy of these rows, so that the whole table can be freed."""
        starts = self.starts[first_row : end_row + 1]
        columns, counts, moments = (
            None if array is None else array[..., starts[0] : starts[-1]].copy()
            for array in (self.columns, self.counts, self.moments)
        )
        assert columns is not None
        return Pairs(starts - starts[0], columns, self.width, counts, moments)

    def transposed(self) -> "Pairs":
        return Pairs.of([self.entries().transposed()], (self.width, len(self.starts) - 1))

    def arrays(self, a: int, b: int) -> tuple[np.ndarray, np.ndarray, np.ndarray | None]:
        """The table for variable a of the first effect and variable b of the second, as kernels take it."""
        values = self.counts if self.moments is None else self.moments[a, b]
        return frozen(self.starts), frozen(self.columns), frozen(values)
