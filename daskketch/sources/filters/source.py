"""Applies `filters=` to the rows of any source."""

from collections.abc import Collection, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from daskketch.errors import SketchError, warn
from daskketch.sources.base import Column, Kind, Part, Piece, Reader, Request, Source
from daskketch.sources.filters.conditions import lost_order_warning
from daskketch.sources.filters.parsing import Filter
from daskketch.sources.numerals import EXACT_IN_FLOAT, Numerals, long_integers
from daskketch.sources.overlay import Overlay, Surveyor, View


def filtered(source: Source, row_filter: Filter) -> Source:
    for name in filter(row_filter.ranks, sorted(source.lost_orders)):
        warn(lost_order_warning(name, "filters="))
    return FilteredSource(source, row_filter)


class FilteredSource(View):
    def __init__(self, inner: Source, row_filter: Filter) -> None:
        super().__init__(inner)
        self._filter = row_filter
        self._columns = row_filter.checked_columns(inner.schema)

    def _widened(self, request: Request) -> Request:
        # The filter's columns are decoded first, so they are also fetched first.
        columns = tuple(dict.fromkeys(self._columns + request.columns))
        text = {
            name for name in set(self._columns) - set(request.columns) if self.schema[name] is Kind.LEVELS
        }
        return replace(request, columns=columns, coded=request.coded | text)

    def parts(self, request: Request) -> Sequence[Part]:
        return self._inner.parts(self._widened(request))

    def reader(self, request: Request) -> Reader:
        return _FilteredReader(self._inner.reader(self._widened(request)), self._filter, self._columns)

    def rereadable(self) -> Source:
        return FilteredSource(self._inner.rereadable(), self._filter) if self.single_use else self

    def surveyor(self, request: Request) -> Surveyor:
        return self._inner_surveyor(self._widened(request))

    def restricted(self, keys: Collection[str]) -> Source:
        return FilteredSource(self._inner_restricted(keys), self._filter)


@dataclass(frozen=True)
class _FilteredReader(Reader):
    inner: Reader
    row_filter: Filter
    columns: tuple[str, ...]

    def read(self, parts: Sequence[Part]) -> Iterator[Piece]:
        for piece in self.inner.read(parts):
            decoded = {name: piece.column(name) for name in self.columns}
            try:
                passed = self.row_filter.mask(
                    {name: _arrow(with_all_digits(piece, name, one)) for name, one in decoded.items()},
                    piece.nrows,
                )
            except SketchError as error:
                raise SketchError(f"In {piece.origin}, {error}") from None
            if piece.selected is not None:
                passed = passed & piece.selected
            if passed.any():
                kept = Overlay(piece, decoded)
                kept.selected = None if passed.all() else passed
                kept.filter_zones = tuple(self._zones(decoded))
                yield kept

    def _zones(self, decoded: Mapping[str, Column]) -> Iterator[tuple[str, str]]:
        for name, column in decoded.items():
            if isinstance(column, np.ndarray) or column.null_count == len(column):
                continue
            if pa.types.is_timestamp(column.type) and self.row_filter.reads_clock(name):
                yield name, column.type.tz or "UTC"


def with_all_digits(piece: Piece, name: str, column: Column) -> Column:
    """A column that `piece` gave, as exact integers if it rounded long ones to floats."""
    if not (column.dtype == np.float64 if isinstance(column, np.ndarray) else column.type == pa.float64()):
        return column
    low, high = pc.min_max(pa.array(column) if isinstance(column, np.ndarray) else column).as_py().values()
    if low is None or not max(-low, high) >= EXACT_IN_FLOAT:
        return column
    exact = piece.identifiers(name, column)
    found = long_integers(exact.text) if isinstance(exact, Numerals) else exact
    return column if found is None else found


def _arrow(column: Column) -> pa.Array | pa.ChunkedArray:
    # In NumPy and pandas, NaN is how a null is written.
    return pa.array(column, from_pandas=True) if isinstance(column, np.ndarray) else column
