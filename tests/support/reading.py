"""Reads a source back into a table, as the engine would see its rows."""

import pickle
from pathlib import Path

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq

from daskketch.sources import open_source
from daskketch.sources.base import Kind, Request


def write(path, columns, **options):
    Path(path).parent.mkdir(parents=True, exist_ok=True)
    pq.write_table(pa.table(columns), path, **options)
    return path


def flat_columns(source):
    return tuple(name for name, kind in source.schema.items() if kind is not Kind.NESTED)


def rows_of(source, columns=None, *, coded=(), parts=None):
    """The selected rows as lists by column, with each row's (key, position) under "at"."""
    request = Request(tuple(flat_columns(source) if columns is None else columns), frozenset(coded))
    reader = pickle.loads(pickle.dumps(source.reader(request)))
    rows = {name: [] for name in (*request.columns, "at")}
    for piece in reader.read(source.parts(request) if parts is None else parts):
        kept = np.arange(piece.nrows) if piece.selected is None else np.flatnonzero(piece.selected)
        rows["at"] += [(piece.key, piece.offset + row) for row in kept.tolist()]
        for name in request.columns:
            column = piece.column(name)
            values = column.tolist() if isinstance(column, np.ndarray) else column.to_pylist()
            assert len(values) == piece.nrows
            rows[name] += [values[row] for row in kept]
    return rows


def values_of(data, name, **options):
    return rows_of(open_source(data, **options), [name])[name]
