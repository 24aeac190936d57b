"""What the sources that wrap another source share: a view of it, and pieces with extra columns."""

from collections.abc import Callable, Collection, Mapping, Sequence
from typing import Any

import numpy as np

from daskketch.errors import SketchError
from daskketch.sources.base import Column, Part, Piece, Request, RowGroup, Source
from daskketch.sources.numerals import Numerals

Surveyor = Callable[[Sequence[Part]], list[RowGroup]]


class Overlay(Piece):
    """The rows of `piece`, with some columns already at hand."""

    def __init__(self, piece: Piece, columns: Mapping[str, Column]) -> None:
        self._piece, self._columns = piece, columns
        self.origin, self.key, self.offset, self.nrows = piece.origin, piece.key, piece.offset, piece.nrows
        self.part, self.selected, self.filter_zones = piece.part, piece.selected, piece.filter_zones

    def column(self, name: str) -> Column:
        return self._columns[name] if name in self._columns else self._piece.column(name)

    def identifiers(self, name: str, column: Column) -> Column | Numerals:
        return self._piece.identifiers(name, column)

    def facts(self, name: str) -> Collection[str]:
        return self._piece.facts(name)

    def has_nulls(self, name: str) -> bool:
        if name in self._columns:
            return getattr(self._columns[name], "null_count", 0) > 0
        return self._piece.has_nulls(name)

    def row_major(self, names: Sequence[str]) -> tuple[Any, np.ndarray] | None:
        return self._piece.row_major(names)


class View(Source):
    """A source that describes itself as `inner` does."""

    def __init__(self, inner: Source) -> None:
        self._inner = inner
        self.schema, self.hidden, self.root, self.inputs = (
            inner.schema,
            inner.hidden,
            inner.root,
            inner.inputs,
        )
        self.on_driver, self.lazy, self.single_use = inner.on_driver, inner.lazy, inner.single_use
        self.snapshot, self.lost_orders = inner.snapshot, inner.lost_orders

    def _offered(self, method: str, refusal: str) -> Any:
        if not hasattr(self._inner, method):
            raise SketchError(refusal)
        return getattr(self._inner, method)

    def _inner_surveyor(self, request: Request) -> Surveyor:
        refusal = "Only Parquet files have row groups to sample. Convert the data, or read all of it."
        return self._offered("surveyor", refusal)(request)

    def _inner_restricted(self, keys: Collection[str]) -> Source:
        return self._offered("restricted", "Only data in files can be read in part. Give a path.")(keys)
