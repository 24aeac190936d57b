"""Where rows come from: files, tables in memory, streams and Dask collections."""

import os
from collections.abc import Mapping, Sequence
from typing import Any

from daskketch.errors import SketchError
from daskketch.sources.base import Source
from daskketch.sources.filters.parsing import Filter, parse_filters
from daskketch.sources.filters.source import FilteredSource

__all__ = ["open_source"]


def open_source(
    data: Any,
    *,
    names: Sequence[str] | None = None,
    storage_options: Mapping[str, Any] | None = None,
    filters: Any = None,
    csv: Mapping[str, Any] | None = None,
    root: str | None = None,
) -> Source:
    """Open whatever a user gave as `data`. For files, `root` sets what their keys are relative to."""
    row_filter = parse_filters(filters)
    paths = _paths(data)
    if paths is None:
        from daskketch.sources.memory.tables import open_table

        source = open_table(data, names=names)
    elif names is not None:
        raise SketchError("names= labels the columns of an array, and files have their own. Leave it out.")
    else:
        source = _open_files(paths, storage_options, row_filter, csv, root)
    return source if row_filter is None else FilteredSource(source, row_filter)


def _paths(data: Any) -> list[str] | None:
    items = data if isinstance(data, list | tuple | set | frozenset) else [data]
    if not all(isinstance(item, str | os.PathLike) for item in items):
        return None
    return [os.fsdecode(item) for item in items]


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
    if csv and file_format is Format.PARQUET:
        raise SketchError(f"csv= was given, but {listing.files[0].url} is Parquet. Leave csv= out.")

    def open_format(chosen: Listing) -> Source:
        if file_format is Format.CSV:
            from daskketch.sources.csv import open_csv

            return open_csv(chosen, csv)
        from daskketch.sources.parquet import ParquetSource

        return ParquetSource(chosen, partitions, row_filter)

    return FileSource(listing, partitions, row_filter, open_format)
