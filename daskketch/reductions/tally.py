"""Gives each cell a position when it first turns up, and keeps exact totals beside the sketch."""

import hashlib
import math
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, field

import numpy as np
import scipy.sparse

from daskketch.compressed import ColumnTotals
from daskketch.design.basis import Basis, Cell, Observed
from daskketch.design.coding import MAX_COLUMNS
from daskketch.design.rows import Matrix, Product, Rows
from daskketch.errors import SketchError
from daskketch.kernels import column_sums
from daskketch.kernels.jit import frozen
from daskketch.reductions.batch import MatrixSlab, MatrixTotals, Slab

MAX_STATE_BYTES = 8 << 30


@dataclass
class Tally:
    """The position of each column that a pass has met, with its exact count, sum and cross-product."""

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
    def of_finished(cls, basis: Basis, totals: ColumnTotals, n_dropped: int) -> "Tally":
        cross = np.zeros(len(basis.cells)) if totals.cross is None else totals.cross
        table = np.column_stack([totals.counts, totals.sums, cross])
        return cls(dict(basis.position), table, basis.observed, n_dropped, totals.cross is not None)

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
    def nrows(self) -> int:
        return int(self.table[0, 0])

    @property
    def basis(self) -> Basis:
        return Basis(tuple(self.slots), self.observed)

    def totals(self, frequency: bool) -> ColumnTotals:
        counts, sums, cross = self.table[: len(self.slots)].T.copy()
        counts = counts.astype(np.int64)
        return ColumnTotals(
            int(counts[0]), float(sums[0]), frequency, sums, counts, cross if self.has_cross else None
        )

    def slabs(self, rows: Rows, nbytes: Callable[[int], int]) -> Iterator[Slab | MatrixSlab]:
        """Yield each term of the rows with its column positions, and count it. The caller must run it to its end."""
        check_width(self.slots, nbytes)  # the constant alone may be too large
        weight, response = _weighted(rows)
        self.has_cross &= response is not None
        for product in rows.products():
            if isinstance(product, Matrix):
                owed = MatrixTotals(response) if weight is None else None
                slots = self._assign(product.cells, nbytes)
                yield MatrixSlab(slots, product.matrix, product.positions, owed)
                sums, cross = (owed and owed.found) or _matrix_totals(product, weight, response)
                if not np.isfinite(sums).all():
                    rows.explain(product)
                self.table[slots] += np.column_stack([np.full(len(slots), rows.n_kept), sums, cross])
            elif product.coded is None:
                total, cross = _column_totals(rows, product, weight, response)
                if not math.isfinite(total):
                    rows.explain(product)
                slots = self._assign([Cell(product.numbers)], nbytes)
                entry = self.table[slots[0]]
                so_far = entry.tolist()  # Python's floats add faster, and without a warning for infinity
                entry[:] = so_far[0] + rows.n_kept, so_far[1] + total, so_far[2] + cross
                yield Slab(slots, product.values, None)
            else:
                coded, codes = product.coded, frozen(product.coded.codes)
                if product.values is None and rows.weight is None:
                    table = column_sums.of_dummies(codes, coded.size, weight, response)
                else:
                    table = column_sums.of_levels(codes, coded.size, frozen(product.values), weight, response)
                if not np.isfinite(table[:, 1]).all():
                    rows.explain(product)
                used = np.flatnonzero(table[:, 0])
                if len(used) > MAX_COLUMNS:
                    raise _too_many(product.term, len(used), _COLUMN_LIMIT)
                slots = np.full(coded.size, -1)
                slots[used] = self._assign(product.cells(used), nbytes)
                np.add.at(self.table, slots[used], table[used])
                yield Slab(slots, product.values, coded.codes, _term_number(product))
            del product  # so that the next column is decoded into the same memory, which is still in cache

    def _assign(self, cells: Sequence[Cell], nbytes: Callable[[int], int]) -> np.ndarray:
        known = len(self.slots)
        slots = np.array([self.slots.setdefault(cell, len(self.slots)) for cell in cells], np.int64)
        if len(self.slots) > known:
            if self.closed:
                raise SketchError(
                    f"The data hold {list(self.slots)[known].name}, which the first pass over them did not meet. "
                    "They must be the same data, with the same filters=, and must not change between passes."
                )
            check_width(self.slots, nbytes)
            if len(self.slots) > len(self.table):
                self.table = np.vstack([self.table, np.zeros((len(self.slots), 3))])
        return slots


def _term_number(product: Product) -> int:
    name = repr((product.numbers, product.factors)).encode(errors="backslashreplace")
    return int.from_bytes(hashlib.blake2b(name, digest_size=6).digest()) + 1


def _weighted(rows: Rows) -> tuple[np.ndarray | None, np.ndarray | None]:
    weight, response = rows.weight, rows.response
    if rows.keep is not None:
        weight = rows.keep if weight is None else np.where(rows.keep, weight, 0.0)
    if response is not None:
        response = response if rows.keep is None else np.where(rows.keep, response, 0)
        response = response.astype(np.float64, copy=False) if rows.weight is None else response * weight
    return frozen(weight), frozen(response)


def _column_totals(
    rows: Rows, product: Product, weight: np.ndarray | None, response: np.ndarray | None
) -> tuple[float, float]:
    if product.values is not None:
        return column_sums.of_column(frozen(product.values), weight, response)
    with np.errstate(all="ignore"):
        total = rows.n_kept if weight is None else weight.sum()
        return float(total), 0.0 if response is None else float(response.sum())


def _matrix_totals(
    product: Matrix, weight: np.ndarray | None, response: np.ndarray | None
) -> tuple[np.ndarray, ...]:
    matrix, positions = product.matrix, product.positions
    if not scipy.sparse.issparse(matrix):
        return column_sums.of_matrix(frozen(matrix), positions, weight, response)
    ones = np.ones(matrix.shape[0])
    sums = (matrix.T @ (ones if weight is None else weight * ones))[positions]
    return sums, np.zeros(len(sums)) if response is None else (matrix.T @ response)[positions]


_COLUMN_LIMIT = f"a sketch holds at most {MAX_COLUMNS:,} columns"


def check_size(width: int, nbytes: Callable[[int], int]) -> None:
    """Refuse a sketch of `width` columns, if that is past the limits."""
    if limit := _limit_passed(width, nbytes):
        raise SketchError(f"The sketch is too large: {limit}. Use fewer terms, or a smaller m or J.")


def _limit_passed(width: int, nbytes: Callable[[int], int]) -> str | None:
    if width > MAX_COLUMNS:
        return _COLUMN_LIMIT
    if nbytes(width) > MAX_STATE_BYTES:
        return f"{width:,} columns at this m and J pass the limit of {MAX_STATE_BYTES >> 30} GiB for a sketch"
    return None


def check_width(cells: "Sequence[Cell] | dict[Cell, int]", nbytes: Callable[[int], int]) -> None:
    """Refuse a sketch that is past the limits, and name the term with the most levels."""
    limit = _limit_passed(len(cells), nbytes)
    if limit is None:
        return
    widest = max(Basis(tuple(cells), Observed()).families.values(), key=len)
    if len(widest) < max(2, len(cells) / 10):
        check_size(len(cells), nbytes)
    cell = list(cells)[widest[0]]
    raise _too_many(":".join(code for code, _ in cell.numbers + cell.levels), len(widest), limit)


def _too_many(term: str, levels: int, limit: str) -> SketchError:
    return SketchError(
        f"The term {term!r} has {levels:,} levels so far, and {limit}. If it is an identifier, absorb it with "
        "feols('y ~ x | id', data), pass it as cluster= or leave it out; otherwise group its levels. If it should "
        "be numbers, convert it: a value such as '.' can make a whole column text."
    )
