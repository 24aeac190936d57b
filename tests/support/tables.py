"""Reads a table source the way the engine does, into plain lists."""

from dataclasses import replace

import dask
import numpy as np
import pyarrow as pa

from daskketch.sources.base import Request


def pieces(source, columns=None, **options):
    request = Request(tuple(source.schema if columns is None else columns), **options)
    parts = source.parts(request)
    if source.lazy:
        values = dask.compute(*(part.address for part in parts), scheduler="sync")
        parts = [replace(part, address=value) for part, value in zip(parts, values, strict=True)]
    return source.reader(request).read(parts)


def read(source, columns=None):
    """The columns as lists, with None for what is missing."""
    found = {name: [] for name in (source.schema if columns is None else columns)}
    for piece in pieces(source, columns):
        for name, values in found.items():
            column = piece.column(name)
            assert len(column) == piece.nrows
            column = pa.array(column, from_pandas=True) if isinstance(column, np.ndarray) else column
            values.extend(column.to_pylist())
    return found


def identities(source, columns=None):
    """The (key, counter) from which each row draws its randomness."""
    return [(piece.key, piece.offset + i) for piece in pieces(source, columns) for i in range(piece.nrows)]
