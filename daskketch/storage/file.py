"""A sketch as one Parquet file, with its description in the footer. docs/saving.md gives the format."""

import hashlib
import json
from collections.abc import Iterable, Iterator, Mapping
from contextlib import contextmanager
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq

from daskketch._version import __version__
from daskketch.errors import SketchError
from daskketch.json_values import as_text
from daskketch.sources.base import Input
from daskketch.sources.parquet.footers import read_tail
from daskketch.sources.stores import whole_files
from daskketch.sources.stores.storage import Storage
from daskketch.storage import moments_table
from daskketch.storage.description import decoded, describe_record, record_of
from daskketch.storage.record import Record
from daskketch.storage.table import from_columns, to_columns
from daskketch.storage.validation import check_description, check_record, check_table

VERSION = 2
_DESCRIPTION, _CHECKSUM = b"daskketch", b"daskketch.sha256"
_MAGIC = b"PAR1"
_FIRST_FETCH = 64 << 10

Options = Mapping[str, Any] | None


def version_needed(record: Record) -> int:
    """The lowest version of the format that holds the record, so that older releases read all that they can."""
    # A release that knows no snapshots would update such a sketch as if it covered plain files.
    if any(each.snapshot for each in record.provenance):
        return 2
    if record.effects:  # it would take demeaned columns for raw ones, with too many degrees of freedom
        return 2
    return 2 if record.compressed.band_moments or len(record.design.clusters) > 1 else 1


def to_bytes(record: Record) -> memoryview:
    moments = record.compressed.band_moments
    columns, layout = moments_table.to_columns(moments) if moments else to_columns(record)
    heading = {"format": "daskketch", "version": version_needed(record), "written_by": __version__}
    text = as_text({**heading, **layout, **describe_record(record), "sha256": _sha256(columns.values())})
    table, sink = pa.table(columns), pa.BufferOutputStream()
    with pq.ParquetWriter(sink, table.schema, use_dictionary=False, store_schema=False) as writer:
        writer.write_table(table)
        writer.add_key_value_metadata({_DESCRIPTION: text, _CHECKSUM: _sha256([text.encode()])})
    return memoryview(sink.getvalue())


def load(url: Any, storage_options: Options = None) -> Record:
    storage, file = _find(url, storage_options)
    description = _description(storage, file)  # first, so that a large foreign file is never fetched
    data = storage.read(file)
    with _parsing(file.url):
        parquet = _opened(data)
        check_table(parquet, len(data))
        # Batches end at the count of rows that was checked, whatever a column says of itself.
        batches = parquet.iter_batches(max(parquet.metadata.num_rows, 1), use_threads=False)
        table = pa.Table.from_batches(batches, parquet.schema_arrow)
        columns = {name: column.to_numpy() for name, column in zip(table.schema.names, table, strict=True)}
        if _sha256(map(np.ascontiguousarray, columns.values())) != description["sha256"]:
            raise ValueError("its values do not match their checksum")
        told = decoded(description)
        check_description(told, columns)
        arrays = (
            {"band_moments": moments_table.from_columns(columns, told)}
            if "moments" in told
            else from_columns(columns, told)
        )
        record = record_of(told, arrays)
        check_record(record)
        return record


def is_saved_sketch(url: Any, storage_options: Options = None) -> bool:
    """False for anything else, also if it cannot be read: whoever reads it next will say why."""
    try:
        return _DESCRIPTION in _footer(*_find(url, storage_options))
    except SketchError:
        return False


def _find(url: Any, storage_options: Options) -> tuple[Storage, Input]:
    storage, url = whole_files.locate(url, storage_options)
    file = whole_files.look_up(storage, url)
    if file is None:
        raise SketchError(
            f"There is no file at {storage.shown(url)}. A saved sketch is one Parquet file: check the path."
        )
    return storage, file


def _footer(storage: Storage, file: Input) -> dict[bytes, bytes]:
    tail = read_tail(storage, file, _FIRST_FETCH)
    if not tail.endswith(_MAGIC) and storage.read(file, 0, len(_MAGIC)) not in (_MAGIC, b""):
        raise _foreign(file.url)
    with _parsing(file.url):
        return _opened(tail).metadata.metadata or {}


def _description(storage: Storage, file: Input) -> dict[str, Any]:
    footer = _footer(storage, file)
    if _DESCRIPTION not in footer:
        raise _foreign(file.url)
    with _parsing(file.url):
        description = json.loads(footer[_DESCRIPTION])
        if description["version"] > VERSION:
            raise SketchError(
                f"{file.url} is in version {description['version']} of the format, and daskketch {__version__} "
                f"reads only up to version {VERSION}. Upgrade daskketch."
            )
        if _sha256([footer[_DESCRIPTION]]).encode() != footer[_CHECKSUM]:
            raise ValueError("its description does not match its checksum")
    return description


def _opened(data: bytes) -> pq.ParquetFile:
    # The list of inputs can pass Arrow's usual limit on a string.
    return pq.ParquetFile(pa.BufferReader(data), thrift_string_size_limit=2**31 - 1)


def _sha256(chunks: Iterable[Any]) -> str:
    digest = hashlib.sha256()
    for chunk in chunks:
        digest.update(chunk)
    return digest.hexdigest()


def _foreign(url: str) -> SketchError:
    return SketchError(
        f"{url} is not a saved sketch, or another program rewrote it without its description. "
        "If it holds data, sketch it first."
    )


@contextmanager
def _parsing(url: str) -> Iterator[None]:
    try:
        yield
    except (
        pa.ArrowException,
        OSError,
        ValueError,
        ArithmeticError,
        LookupError,
        TypeError,
        AttributeError,
        RecursionError,
    ) as error:
        detail = f"it lacks {error}" if isinstance(error, KeyError) else str(error).strip()
        raise SketchError(f"The saved sketch {url} is damaged ({detail}). Copy or save it again.") from None
