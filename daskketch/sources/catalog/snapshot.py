"""One snapshot of a Delta or Iceberg table, in terms that depend on neither library."""

import datetime as dt
import hashlib
import re
import zlib
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from importlib import import_module
from typing import Any, NamedTuple

import numpy as np
import pyarrow as pa

from daskketch.errors import SketchError
from daskketch.sources.base import Input, Snapshot
from daskketch.sources.filters.conditions import Bounds
from daskketch.sources.stores.secrets import shown
from daskketch.sources.stores.storage import Storage, protocol_of


class Wanted(NamedTuple):
    """Which snapshot to read. With nothing set, the latest."""

    version: int | None = None
    as_of: dt.datetime | None = None
    held: Snapshot | None = None  # that an earlier pass read. `version` and `as_of` override it

    @property
    def is_explicit(self) -> bool:
        return self.version is not None or self.as_of is not None

    def held_in(self, table: str) -> Snapshot | None:
        """The snapshot to return to, if it is one of the table with this id."""
        return self.held if self.held and self.held.table == table and not self.is_explicit else None

    @property
    def milliseconds(self) -> int:
        assert self.as_of is not None
        return (self.as_of - dt.datetime(1970, 1, 1, tzinfo=dt.UTC)) // dt.timedelta(milliseconds=1)


class TableColumn(NamedTuple):
    """A column of the table, and how to find it in a data file."""

    dtype: pa.DataType
    field_id: int | None = None
    names: tuple[str, ...] = ()  # tried if there is no `field_id`, or the file has no ids
    default: Any = None  # for files that were written before the column was added


class TableSchema(NamedTuple):
    columns: Mapping[str, TableColumn]
    ignores_case: bool = False
    needs_ids: bool = False  # a file without field ids cannot be read


@dataclass(frozen=True, slots=True)
class DeletedRows:
    """The positions of the deleted rows of a file, as a compressed bitmap that travels with its tasks."""

    count: int
    end: int  # one past the last position
    bitmap: bytes = field(repr=False)

    @classmethod
    def of(cls, deleted: np.ndarray) -> "DeletedRows | None":
        if not deleted.any():
            return None
        end = len(deleted) - int(np.argmax(deleted[::-1]))
        return cls(int(np.count_nonzero(deleted)), end, zlib.compress(np.packbits(deleted[:end]).data, 1))

    def bits(self) -> np.ndarray:
        return np.frombuffer(zlib.decompress(self.bitmap), np.uint8)

    @property
    def digest(self) -> str:
        return hashlib.sha256(self.bits().data).hexdigest()[:16]


@dataclass(frozen=True, slots=True)
class TableFile(Input):
    """A data file, with what only the table's metadata says about its rows."""

    partition: Mapping[str, Any] = field(compare=False, repr=False)
    deleted: DeletedRows | None = field(compare=False, repr=False)


class Entry(NamedTuple):
    """A data file as the table lists it."""

    url: str
    size: int
    partition: Mapping[str, Any]  # the columns that have one value in the file, as `pa.scalar` takes it
    bounds: Callable[[str], Bounds | None]


class Table(NamedTuple):
    root: str
    storage: Storage
    snapshot: Snapshot
    schema: TableSchema
    entries: Sequence[Entry]
    deleted_rows: Callable[[Sequence[str]], Mapping[str, DeletedRows | None]]  # of the files at these URLs


def library(module: str, extra: str, purpose: str) -> Any:
    try:
        return import_module(module)
    except ImportError:
        raise SketchError(
            f"Reading {purpose} needs the package {module.partition('.')[0]}. In your clone of daskketch, "
            f'run: pip install ".[{extra}]"'
        ) from None


def plain_url(uri: str) -> str:
    """Hadoop writes `file:/path` and `s3n://`, which fsspec does not know."""
    return re.sub(r"^s3[an]://", "s3://", re.sub(r"^file:(//(localhost)?)?/", "/", uri))


def located(uri: str, storage: Storage, root: str) -> str:
    """The URL of a file that a table names. A table must not direct the user's credentials to another store."""
    url = plain_url(uri)
    if protocol_of(url) not in (storage.protocol, protocol_of(root)):
        raise SketchError(
            f"The table at {root} lists {shown(url)}, which is in another kind of store. If the table was "
            "copied, its metadata still name the old files: read it where it was written."
        )
    return storage.locate(url)
