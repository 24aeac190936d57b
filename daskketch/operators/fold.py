"""Folds pieces into one partial result, and partial results into one. This is all that a task does."""

from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from daskketch.design.basis import Basis
from daskketch.design.coding import MAX_COLUMNS
from daskketch.design.design import Design
from daskketch.design.rows import LateMissing, Rows
from daskketch.errors import SketchError
from daskketch.jit import frozen
from daskketch.operators.base import Reduction
from daskketch.operators.batch import Batch
from daskketch.operators.hashing import bands_of, mixed
from daskketch.operators.tally import Tally, check_size
from daskketch.sources.base import Piece, Request

ASSUMED_LEVELS = 100


@dataclass(frozen=True, repr=False)
class Partial:
    """Once it is returned, nobody changes it: Dask may hand it out again after a fault."""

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
    bands: int = 0
    band_of_part: Mapping[str, int] | None = None  # if the bands are row groups and not clusters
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

    def over(self, read: Callable[[], Iterable[Piece]], *, single_use: bool = False) -> Partial:
        if not single_use:
            try:
                return self._absorb(read(), careful=False)
            except LateMissing:
                pass
        return self._absorb(read(), careful=True)

    def combine(self, partials: Sequence[Partial]) -> Partial:
        tally, moves = Tally.union([partial.tally for partial in partials], self.nbytes)
        return self._partial(
            tally, self.reduction.combine([p.state for p in partials], moves, len(tally.slots))
        )

    def _absorb(self, pieces: Iterable[Piece], careful: bool) -> Partial:
        reduction = self.reduction
        tally, state = Tally.over(self.basis) if self.basis else Tally(), reduction.start()
        for piece in pieces:
            if not piece.nrows:
                continue
            rows = Rows(self.design, piece, tally.observed, careful=careful, hold=reduction.whole_rows)
            tally.n_dropped += rows.n_dropped
            if rows.n_kept:
                slabs = tally.slabs(rows, self.nbytes)
                reduction.absorb(state, self._batch(rows, list(slabs) if reduction.whole_rows else slabs))
        return self._partial(tally, state)

    def _batch(self, rows: Rows, slabs: Iterable[Any]) -> Batch:
        piece, cluster, band = rows.piece, None, None
        if self.band_of_part is not None:
            band = np.full(piece.nrows, self.band_of_part[piece.part], np.uint32)
        elif rows.cluster is not None and self.bands:
            band = bands_of(frozen(rows.cluster), self.bands)
        elif rows.cluster is not None:
            cluster = mixed(frozen(rows.cluster))
        return Batch(piece.key, piece.offset, piece.nrows, rows.keep, rows.weight, cluster, band, slabs)

    def _partial(self, tally: Tally, state: Any) -> Partial:
        return Partial(tally, state, self.reduction.nbytes(len(tally.slots)))
