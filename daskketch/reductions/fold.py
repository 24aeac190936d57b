"""Folds pieces into one partial result, and partial results into one. This is all that a task does."""

from collections import Counter
from collections.abc import Callable, Iterable, Sequence
from contextlib import suppress
from dataclasses import dataclass
from typing import Any

from daskketch.design.basis import Basis
from daskketch.design.coding import MAX_COLUMNS
from daskketch.design.design import Design
from daskketch.design.rows import LateMissing, Rows
from daskketch.design.subsets import check_same_rows, subset_of
from daskketch.errors import SketchError
from daskketch.reductions.base import Reduction
from daskketch.reductions.batch import Batch
from daskketch.reductions.grouping import Grouping
from daskketch.reductions.tally import Tally, check_size
from daskketch.sources.base import Piece, Request
from daskketch.sources.overlay import Overlay

ASSUMED_LEVELS = 100


@dataclass(frozen=True, repr=False)
class Partial:
    """Once it is returned, nobody changes it: Dask may use it again after a fault."""

    tally: Tally
    state: Any
    nbytes: int

    def __sizeof__(self) -> int:  # what Dask plans its memory with
        return self.nbytes


@dataclass(frozen=True, repr=False)
class Fold:
    design: Design
    reduction: Reduction[Any]
    basis: Basis | None = None  # in a later pass, the columns that the first one found
    row_groups: Grouping | None = None  # if those were sampled; it comes before the reduction's own groupings
    room: int | None = None  # the bytes that a state may take on the workers

    @property
    def request(self) -> Request:
        return self.design.request(self.reduction.whole_rows)

    @property
    def expected_width(self) -> int:
        """A guess, unless an earlier pass has counted the levels."""
        if self.basis is not None:
            return len(self.basis.cells)
        factors, text = self.design.factors, self.design.text
        coded = {v for v, factor in factors.items() if factor.as_levels or text.intersection(factor.columns)}
        return 1 + sum(ASSUMED_LEVELS if coded.intersection(term) else 1 for _, term in self.design.products)

    @property
    def least_width(self) -> int:
        return 1 + len(self.design.products) if self.basis is None else len(self.basis.cells)

    def check_size(self) -> None:
        """Refuse what is past a limit whatever the rows hold, before any is read."""
        check_size(self.least_width, self.nbytes)
        factors, text = self.design.factors, self.design.text
        coded = {v for v, f in factors.items() if f.as_levels or (f.is_column and f.columns[0] in text)}
        for name, variables in self.design.products:
            # Each categorical at least doubles the columns, and the work of coding them.
            if 2 ** len(coded.intersection(variables)) > MAX_COLUMNS:
                raise SketchError(
                    f"The term {name!r} expands to more than {MAX_COLUMNS:,} columns, the limit."
                )

    def nbytes(self, width: int) -> int:
        """The size of a state. It is asked whenever columns are added, and refuses what would not fit."""
        nbytes = self.reduction.nbytes(width)
        if self.room is not None and nbytes > self.room:
            raise SketchError(
                f"With {width:,} columns so far, a sketch takes {nbytes / 1e6:,.0f} MB, but the workers' memory "
                f"has room for {self.room / 1e6:,.0f} MB, since each holds several. Lower m or J, use fewer terms "
                "or levels, or give the workers more memory (--memory-limit) or fewer threads (--nthreads)."
            )
        return nbytes

    def combine(self, partials: Sequence[Partial]) -> Partial:
        tally, moves = Tally.union([partial.tally for partial in partials], self.nbytes)
        return self.partial(
            tally, self.reduction.combine([p.state for p in partials], moves, len(tally.slots))
        )

    def absorb(self, tally: Tally, state: Any, piece: Piece, careful: bool) -> None:
        reduction = self.reduction
        piece = subset_of(self.design, piece) if self.design.split else piece
        rows = Rows(self.design, piece, tally.observed, careful=careful, hold=reduction.whole_rows)
        tally.n_dropped += rows.n_dropped
        if self.design.shares_rows and self.basis is None and rows.n_dropped:
            check_same_rows(self.design, piece)
        if not rows.n_kept:
            return
        slabs: Iterable[Any] = tally.slabs(rows, self.nbytes)
        groups = tuple(each.of(rows) for each in (*filter(None, [self.row_groups]), *reduction.groupings))
        slabs = list(slabs) if reduction.whole_rows else slabs
        offset = None if self.design.offset is None else rows.slope(self.design.offset)
        effects = rows.identifiers, [rows.slope(term) for term in self.design.slopes], offset
        reduction.absorb(
            state,
            Batch(piece.key, piece.offset, piece.nrows, rows.keep, rows.weight, groups, slabs, *effects),
        )

    def partial(self, tally: Tally, state: Any) -> Partial:
        return Partial(tally, state, self.reduction.nbytes(len(tally.slots)))


def request_of(folds: Sequence[Fold]) -> Request:
    """What one pass must read for all these folds."""
    requests = [fold.request for fold in folds]
    return Request(
        tuple(dict.fromkeys(name for request in requests for name in request.columns)),
        frozenset().union(*(request.coded for request in requests)),
        any(request.whole_rows for request in requests),
    )


def fold_pieces(
    folds: Sequence[Fold], read: Callable[[], Iterable[Piece]], single_use: bool
) -> list[Partial]:
    """Each fold's result over the same pieces. Each keeps its own complete rows."""
    if not single_use:
        with suppress(LateMissing):
            return _absorb(folds, read(), careful=False)
    return _absorb(folds, read(), careful=True)


def _absorb(folds: Sequence[Fold], pieces: Iterable[Piece], careful: bool) -> list[Partial]:
    sums = [(Tally.over(fold.basis) if fold.basis else Tally(), fold.reduction.start()) for fold in folds]
    shared = [
        name for name, uses in Counter(n for fold in folds for n in fold.design.columns).items() if uses > 1
    ]
    for piece in pieces:
        if not piece.nrows:
            continue
        if shared:
            piece = Overlay(piece, {name: piece.column(name) for name in shared})
        for fold, (tally, state) in zip(folds, sums, strict=True):
            fold.absorb(tally, state, piece, careful)
    return [fold.partial(tally, state) for fold, (tally, state) in zip(folds, sums, strict=True)]
