"""A clean table, and ways to write it as CSV and read it back through the source."""

import numpy as np
import pandas as pd
import pyarrow as pa

from daskketch.sources.base import Request
from daskketch.sources.catalog.listing import list_files
from daskketch.sources.csv import open_csv


def clean_table(rows=60, seed=0):
    rng = np.random.default_rng(seed)
    return pd.DataFrame(
        {
            "y": rng.normal(size=rows).round(4),
            "x": (rng.normal(size=rows) * 1e5).round(2),
            "k": rng.integers(1, 5000, rows),
            "city": rng.choice(["Zürich", "São Paulo", "Orléans", "Leeds"], rows),
            "day": (pd.Timestamp("2024-01-01") + pd.to_timedelta(rng.integers(0, 300, rows), "D")).date,
            "flag": rng.random(rows) < 0.5,
        }
    )


def write(folder, content, name="data.csv"):
    path = folder / name
    path.write_bytes(content.encode() if isinstance(content, str) else content)
    return path


def source_of(path, **options):
    return open_csv(list_files([str(path)]), options or None)


def pieces_of(source, columns=None, coded=()):
    request = Request(tuple(source.schema if columns is None else columns), frozenset(coded))
    return source.reader(request).read(source.parts(request))


def read(path, columns=None, coded=(), **options):
    """Every value, as a list for each column."""
    source = source_of(path, **options)
    values = {name: [] for name in columns or source.schema}
    for piece in pieces_of(source, columns, coded):
        for name, found in values.items():
            column = piece.column(name)
            assert isinstance(column, pa.Array)
            assert len(column) == piece.nrows
            found += column.to_pylist()
    return values
