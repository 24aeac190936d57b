"""Where rows come from: files, Delta and Iceberg tables, tables in memory, streams and Dask collections."""

import os
import sys
from collections.abc import Mapping, Sequence
from typing import Any

from daskketch.errors import SketchError
from daskketch.sources.base import Source
from daskketch.sources.catalog.lakehouse import FoundTable
from daskketch.sources.catalog.snapshot import Wanted, library
from daskketch.sources.filters.parsing import Filter, parse_filters
from daskketch.sources.filters.source import filtered
from daskketch.sources.stores.whole_files import locate

__all__ = ["open_source"]


def open_source(
    data: Any,
    *,
    names: Sequence[str] | None = None,
    storage_options: Mapping[str, Any] | None = None,
    filters: Any = None,
    csv: Mapping[str, Any] | None = None,
    root: str | None = None,
    wanted: Wanted | None = None,
) -> Source:
    """Open whatever a user gave as `data`. For files, `root` sets what their keys are relative to.

    `wanted` chooses the snapshot of a Delta or Iceberg table.
    """
    row_filter = parse_filters(filters)
    paths, table_format, wanted = _paths(data), _table_format(data), wanted or Wanted()
    if paths is None and table_format is None:
        from daskketch.sources.memory.tables import open_table

        source = open_table(data, names=names)
    elif names is not None:
        raise SketchError("names= labels the columns of an array, and files have their own. Leave it out.")
    elif paths is None:
        source = _open_snapshot(table_format, data, storage_options, row_filter, wanted)
    elif len(paths) == 1 and paths[0].endswith(".metadata.json"):
        source = _open_snapshot("Iceberg", paths[0], storage_options, row_filter, wanted)
    else:
        try:
            source = _open_files(paths, storage_options, row_filter, csv, root)
        except FoundTable as found:
            if len(paths) > 1 or found.name == "Hudi" or locate(paths[0], storage_options)[1] != found.folder:
                raise
            table_format = found.name
        if table_format:
            source = _open_snapshot(table_format, paths[0], storage_options, row_filter, wanted)
    if source.snapshot is None and wanted.is_explicit:
        raise SketchError(
            "version= and as_of= choose a snapshot of a Delta or Iceberg table, and these data are neither. "
            "Leave them out."
        )
    if source.snapshot is not None and csv:
        raise SketchError(f"csv= was given, but {source.root} is a table of Parquet files. Leave csv= out.")
    return source if row_filter is None else filtered(source, row_filter)


def _paths(data: Any) -> list[str] | None:
    items = data if isinstance(data, list | tuple | set | frozenset) else [data]
    if not all(isinstance(item, str | os.PathLike) for item in items):
        return None
    return [os.fsdecode(item) for item in items]


def _table_format(data: Any) -> str | None:
    """Whoever holds a library's table has imported that library."""
    for module, cls, name in (("deltalake", "DeltaTable", "Delta"), ("pyiceberg.table", "Table", "Iceberg")):
        if isinstance(data, getattr(sys.modules.get(module), cls, ())):
            return name
    return None


def _open_snapshot(
    table_format: str | None,
    data: Any,
    storage_options: Mapping[str, Any] | None,
    row_filter: Filter | None,
    wanted: Wanted,
) -> Source:
    from daskketch.sources.parquet.table import TableSource

    if table_format == "Delta":
        from daskketch.sources.catalog.delta import open_delta

        return TableSource(open_delta(data, storage_options, wanted), row_filter)
    library("pyiceberg.table.deletion_vector", "iceberg", "an Iceberg table")
    from daskketch.sources.catalog.iceberg import open_iceberg

    return TableSource(open_iceberg(data, storage_options, wanted), row_filter)


def _open_files(
    paths: Sequence[str],
    storage_options: Mapping[str, Any] | None,
    row_filter: Filter | None,
    csv: Mapping[str, Any] | None,
    root: str | None,
) -> Source:
    from daskketch.sources.catalog.files import FileSource
    from daskketch.sources.catalog.formats import Format, data_files
    from daskketch.sources.catalog.hive import Partitions
    from daskketch.sources.catalog.listing import Listing, list_files

    file_format, listing = data_files(list_files(paths, storage_options, root))
    partitions = Partitions(listing.files, listing.root)
    if csv and file_format is not Format.CSV:
        raise SketchError(
            f"csv= was given, but {listing.files[0].url} is {file_format.value}. Leave csv= out."
        )

    def open_format(chosen: Listing) -> Source:
        if file_format is Format.CSV:
            from daskketch.sources.csv import open_csv

            return open_csv(chosen, csv)
        if file_format is Format.STATA_SAS:
            from daskketch.sources.stata_sas import StataSasSource

            return StataSasSource(chosen)
        from daskketch.sources.parquet import ParquetSource

        return ParquetSource(chosen, partitions, row_filter)

    return FileSource(listing, partitions, row_filter, open_format)
