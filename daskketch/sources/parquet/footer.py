"""What a file's footer says: its columns, where their chunks lie, and their statistics."""

import json
from collections.abc import Iterable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from functools import cached_property
from itertools import accumulate
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq

from daskketch.errors import SketchError, suggest
from daskketch.sources.base import Input, Kind, kind_of
from daskketch.sources.filters.conditions import Bounds, is_ordered, place, plain_type
from daskketch.sources.periods import PERIODS, period_frequency

_DOUBLE = pa.float64()


def damaged(url: str, detail: object) -> SketchError:
    return SketchError(
        f"{url} is truncated, corrupt or not Parquet ({str(detail).strip()}). "
        "Write or copy it again, or leave it out."
    )


@contextmanager
def decoding(url: str) -> Iterator[None]:
    """Turns Arrow's complaints about a file into an error that names it."""
    try:
        yield
    except MemoryError:
        raise
    except pa.ArrowNotImplementedError as error:
        raise SketchError(f"pyarrow cannot read {url}: {error}. Upgrade it, or rewrite the file.") from None
    except (pa.ArrowException, OSError, UnicodeDecodeError) as error:
        raise damaged(url, error) from None


def in_zone(dtype: pa.DataType, zone: str | None) -> pa.DataType:
    """The type that shows the same instants on the clock of `zone`. Times without a zone stay as they are."""
    return pa.timestamp(dtype.unit, zone) if zone and getattr(dtype, "tz", None) else dtype


class Footer:
    def __init__(self, file: Input, metadata: pq.FileMetaData) -> None:
        self.file, self.metadata = file, metadata
        self.schema: pa.Schema = metadata.schema.to_arrow_schema()
        self.groups: list[pq.RowGroupMetaData] = [
            metadata.row_group(i) for i in range(metadata.num_row_groups)
        ]
        self.offsets = list(accumulate((group.num_rows for group in self.groups), initial=0))
        self.nrows = self.offsets[-1]
        self.constants: Mapping[str, pa.Scalar] = {}  # the columns of a table that this file does not store

    def stored_name(self, name: str) -> str:
        return name

    def conformed(self, name: str, column: Any) -> Any:
        """A decoded column in the type that `types` gives for it."""
        return column

    def live(self, offset: int, nrows: int) -> np.ndarray | None:
        """Which of these rows were not deleted from the file's table. None if all."""
        return None

    def count_live(self, group: int) -> int:
        nrows = self.groups[group].num_rows
        live = self.live(self.offsets[group], nrows)
        return nrows if live is None else int(np.count_nonzero(live))

    @cached_property
    def types(self) -> dict[str, pa.DataType]:
        types = dict(zip(self.schema.names, self.schema.types, strict=True))
        return types | dict.fromkeys(self.periods, PERIODS)

    @cached_property
    def periods(self) -> dict[str, str]:
        """The frequency of each column of pandas periods."""
        fields = (self.schema.field(at) for at, dtype in enumerate(self.schema.types) if dtype != _DOUBLE)
        return {field.name: frequency for field in fields if (frequency := period_frequency(field))}

    @cached_property
    def categoricals(self) -> dict[str, bool]:
        """The categoricals of the pandas frame that the file was written from, and whether each was ordered."""
        if b'"categorical"' not in (self.metadata.metadata or {}).get(b"pandas", b""):
            return {}
        try:
            described = json.loads(self.metadata.metadata[b"pandas"])["columns"]
            return {
                each["field_name"]: bool((each.get("metadata") or {}).get("ordered"))
                for each in described
                if each["pandas_type"] == "categorical"
            }
        except (ValueError, LookupError, TypeError, AttributeError):
            return {}

    def lost_orders(self) -> set[str]:
        """Ordered categoricals that are read as plain values: those of numbers, and those in folder names."""
        ordered = (name for name, was_ordered in self.categoricals.items() if was_ordered)
        return {name for name in ordered if not is_ordered(self.types.get(name, _DOUBLE))}

    def is_int96(self, name: str) -> bool:
        return self.metadata.schema.column(self.leaves[name]).physical_type == "INT96"

    @cached_property
    def leaves(self) -> dict[str, int]:
        """The position of each flat column among the chunks of a row group."""
        return self.flat_columns()

    def flat_columns(self) -> dict[str, int]:
        columns = map(self.metadata.schema.column, range(self.metadata.num_columns))
        return {column.name: at for at, column in enumerate(columns) if column.path == column.name}

    def index_columns(self) -> set[str]:
        try:
            described = json.loads((self.metadata.metadata or {}).get(b"pandas", b"{}"))
            return {name for name in described.get("index_columns", ()) if isinstance(name, str)}
        except (ValueError, AttributeError):
            return set()

    def check(self, name: str, expected: Kind, typed_by: str) -> None:
        """Fail unless the file has one column `name` of the kind that it has in the file `typed_by`."""
        url = self.file.url
        if name not in self.types:
            twins = [other for other in self.types if other.strip().casefold() == name.strip().casefold()]
            if twins:
                raise SketchError(
                    f"{url} spells the column {name!r} as {twins[0]!r}, unlike {typed_by}. "
                    "Rename it so that all files agree."
                )
            raise SketchError(
                f"{url} has no column {name!r}, which {typed_by} has. Add the column to that file, or leave "
                f"out the file or the term.{suggest(name, self.types) if len(self.types) < 9 else ''}"
            )
        if len(self.types) < len(self.schema) and self.schema.names.count(name) > 1:
            raise SketchError(f"{url} has more than one column named {name!r}. Rename all but one.")
        kind = kind_of(self.types[name])
        if kind is Kind.NESTED or name not in self.leaves:
            raise SketchError(
                f"The column {name!r} of {url} holds nested values. Flatten it, or leave it out."
            )
        if kind is not expected and expected is not Kind.UNKNOWN and not self.is_blank(name):
            raise SketchError(
                f"The column {name!r} holds {kind.value} in {url}, but {expected.value} in {typed_by}. "
                "Rewrite one of them so that the types agree."
            )

    def null_count(self, group: int, name: str) -> int | None:
        statistics = self.groups[group].column(self.leaves[name]).statistics
        return statistics.null_count if statistics is not None and statistics.has_null_count else None

    def is_blank(self, name: str) -> bool:
        """True if the column is known to hold only nulls, so that its type may be a writer's guess."""
        if kind_of(self.types[name]) is Kind.UNKNOWN:
            return True
        return name in self.leaves and all(
            group.num_rows in (0, self.null_count(at, name)) for at, group in enumerate(self.groups)
        )

    def is_delta_encoded(self, group: int, name: str) -> bool:
        return any(
            used.startswith("DELTA") for used in self.groups[group].column(self.leaves[name]).encodings
        )

    def chunk(self, group: int, leaf: int) -> tuple[int, int]:
        """The first byte of a column chunk, and the byte after its last."""
        column = self.groups[group].column(leaf)
        start = column.data_page_offset
        if column.has_dictionary_page and 0 < column.dictionary_page_offset < start:
            start = column.dictionary_page_offset
        return start, start + column.total_compressed_size

    def _extent(self, group: int) -> tuple[int, int]:
        return self.chunk(group, 0)[0], self.chunk(group, self.metadata.num_columns - 1)[1]

    def midpoint(self, group: int) -> int:
        return min(max(sum(self._extent(group)) // 2, 0), self.file.size - 1)

    def stored_bytes(self, groups: Sequence[int], names: Iterable[str]) -> list[int]:
        """The size of the named columns in each of `groups`."""
        if not groups:
            return []

        def size(group: int, leaves: Iterable[int]) -> int:
            column = self.groups[group].column
            return sum([column(leaf).total_compressed_size for leaf in leaves])

        def size_without(group: int, leaves: Iterable[int]) -> int:
            start, end = self._extent(group)
            return end - start - size(group, leaves)

        wanted = {self.leaves[name] for name in names if name not in self.constants}
        others = set(range(self.metadata.num_columns)) - wanted
        # Each chunk looked up costs time, and most writers leave no gaps between chunks.
        if len(others) + 4 < len(wanted) and size_without(groups[0], others) == size(groups[0], wanted):
            return [size_without(group, others) for group in groups]
        return [size(group, wanted) for group in groups]

    def bounds(self, group: int, name: str, zones: Mapping[str, str] | None = None) -> Bounds | None:
        """The range of a column in a row group, if its statistics can be trusted."""
        if name not in self.leaves or name in self.periods:
            return None
        dtype = in_zone(plain_type(self.types[name]), (zones or {}).get(name))
        nulls = self.null_count(group, name)
        if nulls == self.groups[group].num_rows:
            return Bounds(dtype, None, None, True)
        statistics = self.groups[group].column(self.leaves[name]).statistics
        if statistics is None or not statistics.has_min_max:
            return None
        if statistics.physical_type == "INT96" or pa.types.is_float16(dtype):
            return None
        if pa.types.is_decimal(dtype) or pa.types.is_unsigned_integer(dtype):
            low, high = place(statistics.min, dtype), place(statistics.max, dtype)
        else:
            low, high = statistics.min_raw, statistics.max_raw
        return Bounds(dtype, low, high, nulls != 0) if low <= high else None  # type: ignore[operator]
