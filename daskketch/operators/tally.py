"""Gives each cell a position when it first turns up, and keeps exact totals beside the sketch."""

import math
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, field

import numpy as np
import scipy.sparse

from daskketch.compressed import Moments
from daskketch.design.basis import Basis, Cell, Observed
from daskketch.design.coding import MAX_COLUMNS
from daskketch.design.rows import Matrix, Product, Rows
from daskketch.errors import SketchError
from daskketch.jit import frozen
from daskketch.operators import totals
from daskketch.operators.batch import MatrixSlab, Slab

MAX_STATE_BYTES = 8 << 30
_ONLY = np.zeros(1, np.int64)


@dataclass
class Tally:
    slots: dict[Cell, int] = field(default_factory=lambda: {Cell(): 0})
    table: np.ndarray = field(default_factory=lambda: np.zeros((32, 3)))  # by slot: rows, sum, cross-product
    observed: Observed = field(default_factory=Observed)
    n_dropped: int = 0
    has_cross: bool = True
    closed: bool = False  # a later pass, which must meet the first one's cells and no others

    @classmethod
    def over(cls, basis: Basis) -> "Tally":
        return cls(dict(basis.position), np.zeros((len(basis.cells), 3)), closed=True)

    @classmethod
    def of_finished(cls, basis: Basis, moments: Moments, n_dropped: int) -> "Tally":
        cross = np.zeros(len(basis.cells)) if moments.cross is None else moments.cross
        table = np.column_stack([moments.counts, moments.sums, cross])
        return cls(dict(basis.position), table, basis.observed, n_dropped, moments.cross is not None)

    @classmethod
    def union(
        cls, tallies: Sequence["Tally"], nbytes: Callable[[int], int]
    ) -> tuple["Tally", list[np.ndarray]]:
        """The sum, with its cells in sorted order, and where each tally's slots went."""
        observed = Observed.union(tally.observed for tally in tallies)
        cells = sorted({cell for tally in tallies for cell in tally.slots}, key=Cell.sort_key)
        check_width(cells, nbytes)
        whole = cls({cell: at for at, cell in enumerate(cells)}, np.zeros((len(cells), 3)), observed)
        moves = [np.array([whole.slots[cell] for cell in tally.slots], np.int64) for tally in tallies]
        for tally, move in zip(tallies, moves, strict=True):
            whole.table[move] += tally.table[: len(move)]
            whole.n_dropped += tally.n_dropped
            whole.has_cross &= tally.has_cross
        return whole, moves

    @property
    def basis(self) -> Basis:
        return Basis(tuple(self.slots), self.observed)

    def moments(self, frequency: bool) -> Moments:
        counts, sums, cross = self.table[: len(self.slots)].T.copy()
        counts = counts.astype(np.int64)
        return Moments(
            int(counts[0]), float(sums[0]), frequency, sums, counts, cross if self.has_cross else None
        )

    def slabs(self, rows: Rows, nbytes: Callable[[int], int]) -> Iterator[Slab | MatrixSlab]:
        """Count each product of the rows, and hand it on with its slots."""
        check_width(self.slots, nbytes)  # the constant alone may be too large
        weight, response = _weighted(rows)
        self.has_cross &= response is not None
        for product in rows.products():
            if isinstance(product, Matrix):
                sums, cross = _matrix_totals(product, weight, response)
                if not np.isfinite(sums).all():
                    rows.explain(product)
                slots = self._assign(product.cells, nbytes)
                self.table[slots] += np.column_stack([np.full(len(slots), rows.n_kept), sums, cross])
                yield MatrixSlab(slots, product.matrix, product.positions)
            elif product.coded is None:
                yield self._column(rows, product, weight, response, nbytes)
            else:
                coded = product.coded
                table = totals.of_levels(
                    frozen(coded.codes), coded.size, frozen(product.values), weight, response
                )
                if not np.isfinite(table[:, 1]).all():
                    rows.explain(product)
                used = np.flatnonzero(table[:, 0])
                if len(used) > MAX_COLUMNS:
                    raise _too_many(product.term, len(used), _COLUMN_LIMIT)
                slots = np.full(coded.size, -1)
                slots[used] = self._assign(product.cells(used), nbytes)
                np.add.at(self.table, slots[used], table[used])
                yield Slab(slots, product.values, coded.codes)

    def _column(
        self,
        rows: Rows,
        product: Product,
        weight: np.ndarray | None,
        response: np.ndarray | None,
        nbytes: Callable[[int], int],
    ) -> Slab:
        if product.values is None:
            with np.errstate(all="ignore"):
                total, cross = (
                    rows.n_kept if weight is None else weight.sum(),
                    0 if response is None else response.sum(),
                )
        else:
            total, cross = totals.of_column(frozen(product.values), weight, response)
        if not math.isfinite(total):
            rows.explain(product)
        slots = self._assign(product.cells(_ONLY), nbytes)
        entry = self.table[slots[0]]
        entry[0], entry[1], entry[2] = entry[0] + rows.n_kept, entry[1] + total, float(entry[2]) + cross
        return Slab(slots, product.values, None)

    def _assign(self, cells: Sequence[Cell], nbytes: Callable[[int], int]) -> np.ndarray:
        known = len(self.slots)
        slots = np.array([self.slots.setdefault(cell, len(self.slots)) for cell in cells], np.int64)
        if len(self.slots) > known:
            if self.closed:
                raise SketchError(
                    f"The data hold {list(self.slots)[known].name}, which the first pass over them did not meet. "
                    "They must be the same data, and must not change between passes."
                )
            check_width(self.slots, nbytes)
            if len(self.slots) > len(self.table):
                self.table = np.vstack([self.table, np.zeros((len(self.slots), 3))])
        return slots


def _weighted(rows: Rows) -> tuple[np.ndarray | None, np.ndarray | None]:
    weight, response = rows.weight, rows.response
    if rows.keep is not None:
        weight = rows.keep if weight is None else np.where(rows.keep, weight, 0.0)
    if response is not None:
        response = response if rows.keep is None else np.where(rows.keep, response, 0)
        response = response.astype(np.float64, copy=False) if rows.weight is None else response * weight
    return frozen(weight), frozen(response)


def _matrix_totals(
    product: Matrix, weight: np.ndarray | None, response: np.ndarray | None
) -> tuple[np.ndarray, ...]:
    matrix, positions = product.matrix, product.positions
    if not scipy.sparse.issparse(matrix):
        return totals.of_matrix(frozen(matrix), positions, weight, response)
    ones = np.ones(matrix.shape[0])
    sums = (matrix.T @ (ones if weight is None else weight * ones))[positions]
    return sums, np.zeros(len(sums)) if response is None else (matrix.T @ response)[positions]


_COLUMN_LIMIT = f"a sketch holds at most {MAX_COLUMNS:,} columns"


def check_width(cells: "Sequence[Cell] | dict[Cell, int]", nbytes: Callable[[int], int]) -> None:
    """Refuse a sketch that is past the limits, and name the term with the most levels."""
    if len(cells) <= MAX_COLUMNS and nbytes(len(cells)) <= MAX_STATE_BYTES:
        return
    limit = _COLUMN_LIMIT
    if len(cells) <= MAX_COLUMNS:
        limit = f"{len(cells):,} columns at this m and J pass the limit of {MAX_STATE_BYTES >> 30} GiB for a sketch"
    widest = max(Basis(tuple(cells), Observed()).families.values(), key=len)
    if len(widest) < max(2, len(cells) / 10):
        raise SketchError(f"The sketch is too large: {limit}. Use fewer terms, or a smaller m or J.")
    cell = list(cells)[widest[0]]
    raise _too_many(":".join(code for code, _ in cell.numbers + cell.levels), len(widest), limit)


def _too_many(term: str, levels: int, limit: str) -> SketchError:
    return SketchError(
        f"The term {term!r} has {levels:,} levels so far, and {limit}. If it is an identifier, leave it out or "
        "pass it as cluster=; otherwise group its levels."
    )
