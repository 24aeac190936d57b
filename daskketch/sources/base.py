"""What every source offers: a schema, parts that tasks can carry, and pieces of rows to read."""

from abc import ABC, abstractmethod
from collections.abc import Collection, Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from enum import Enum, StrEnum
from typing import Any, TypeAlias

import numpy as np
import pyarrow as pa

from daskketch.sources.numerals import Numerals

Column: TypeAlias = pa.Array | pa.ChunkedArray | np.ndarray

WHOLE_ROWS_BYTES = 256 << 20


class Kind(Enum):
    """How a column enters a model."""

    NUMBER = "numbers"
    LEVELS = "text"
    TIME = "dates or times"
    NESTED = "nested values"
    UNKNOWN = "only nulls"


class Fact(StrEnum):
    """What a source knows about a column, beyond its values and their type."""

    DECLARED = "declared"  # the user chose its type, as with a categorical or the CSV option `types`
    WAS_CATEGORICAL = "was categorical"  # a categorical of numbers, which the format stores as plain numbers
    OFFSETS = "offsets"  # local times with offsets, which were converted to UTC
    RESPELLED = "respelled"  # one number is spelled in several ways


# Facts about codes that were read as numbers. Each is followed by a count of digits.
PADDED, SHORTEST = "padded to", "no shorter than"


def kind_of(dtype: pa.DataType) -> Kind:
    types = pa.types
    if isinstance(dtype, pa.BaseExtensionType):
        return kind_of(dtype.storage_type)
    if types.is_null(dtype):
        return Kind.UNKNOWN
    if types.is_dictionary(dtype):
        return Kind.UNKNOWN if types.is_null(dtype.value_type) else Kind.LEVELS
    if (
        types.is_boolean(dtype)
        or types.is_integer(dtype)
        or types.is_floating(dtype)
        or types.is_decimal(dtype)
    ):
        return Kind.NUMBER
    if types.is_nested(dtype) or types.is_interval(dtype):
        return Kind.NESTED
    return Kind.TIME if types.is_temporal(dtype) else Kind.LEVELS


@dataclass(frozen=True)
class Request:
    """The columns that a pass reads. Those in `coded` are wanted as levels: dictionaries suit them."""

    columns: tuple[str, ...]
    coded: frozenset[str] = frozenset()
    whole_rows: bool = (
        False  # all columns of a piece are held at once, so it should stay near WHOLE_ROWS_BYTES
    )


@dataclass(frozen=True, slots=True)
class Input:
    """One file of a dataset, as it was when listed."""

    url: str  # absolute, and free of credentials
    key: str  # the path below the dataset's root
    size: int
    version: str  # changes when the file does: an ETag, or a modification time


@dataclass(frozen=True)
class Snapshot:
    """The state of a Delta or Iceberg table that was read."""

    format: str
    table: str  # the table's own id, which a copy keeps
    version: int  # Delta's version, or Iceberg's snapshot id
    schema: int | None  # Iceberg's schema id
    columns: Mapping[str, str] = field(hash=False)  # for each name, the id or physical name behind it
    # For the key of each input that has deleted rows, a digest of their positions.
    deleted: Mapping[str, str] = field(default_factory=dict, hash=False)

    @property
    def label(self) -> str:
        return f"{self.format} {'version' if self.format == 'Delta' else 'snapshot'} {self.version}"


@dataclass(frozen=True, slots=True)
class Part:
    """A share of a source that one task reads. A part of a file holds no rows, so it travels cheaply.

    The cut into parts depends on the data alone, never on the cluster.
    """

    label: str  # unique in its source, and the same in every run over the same data
    nbytes: int  # an estimate of the work, for balancing tasks
    address: Any = field(repr=False)  # whatever the source's reader needs


@dataclass(frozen=True, slots=True)
class RowGroup:
    """One row group, as its file's footer describes it."""

    part: Part  # reads this group alone; `nbytes` counts the stored bytes of the requested columns
    nrows: int


class Piece(ABC):
    """Consecutive rows, whose columns are decoded one at a time and on demand.

    Row i draws its randomness from (`key`, `offset` + i). No two rows of a source share that pair.
    A piece is valid until its reader is asked for the next one.
    """

    origin: str  # names these rows in an error: a file, or "the DataFrame"
    key: str
    offset: int
    nrows: int
    part: str = ""  # the label of the part that it came from
    selected: np.ndarray | None = None  # the rows that pass `filters` and were not deleted; None if all
    # The column and its time zone, wherever `filters` compared it with a time that has no zone.
    filter_zones: tuple[tuple[str, str], ...] = ()

    @abstractmethod
    def column(self, name: str) -> Column:
        """All `nrows` values in the type that they were stored in. A second call may decode again."""

    def identifiers(self, name: str, column: Column) -> Column | Numerals:
        """`column`, which this piece gave for `name`, with any digits that were lost in making it numbers."""
        return column

    def facts(self, name: str) -> Collection[str]:
        """The `Fact`s about a column, once it has been read."""
        return ()

    def has_nulls(self, name: str) -> bool:
        """True if nulls are known to be there without decoding. False promises nothing."""
        return False

    def row_major(self, names: Sequence[str]) -> tuple[Any, np.ndarray] | None:
        """If the rows lie in one C-ordered or CSR matrix: that matrix, and where `names` are in it."""
        return None


class Reader(ABC):
    """Turns parts into pieces. It is pickled to the workers, and its repr shows no secret."""

    @abstractmethod
    def read(self, parts: Sequence[Part]) -> Iterator[Piece]:
        """The pieces of `parts`, in order. It may be called again for the same parts."""


class Source(ABC):
    """A table, opened on the driver."""

    schema: Mapping[str, Kind]
    hidden: frozenset[str] = frozenset()  # index columns: usable by name, left out of "." and of terms=None
    lost_orders: frozenset[str] = frozenset()  # ordered categoricals whose order the files did not keep
    root: str | None = None  # what the keys of `inputs` are relative to
    inputs: Sequence[Input] = ()  # empty unless the source is files
    snapshot: Snapshot | None = None  # if the files are those of a Delta or Iceberg table
    on_driver: bool = False  # the rows are in this process, so sending them to a cluster would only cost
    lazy: bool = False  # each address is a Dask Delayed; the engine swaps in its value before `read`
    single_use: bool = False  # a stream that cannot be read twice

    @abstractmethod
    def parts(self, request: Request) -> Sequence[Part]: ...

    @abstractmethod
    def reader(self, request: Request) -> Reader: ...

    def rereadable(self) -> "Source":
        """This source, or for a single-use stream a copy on disk that can be read again."""
        return self
