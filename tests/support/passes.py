"""Counts the passes over a Parquet file by what is fetched from its filesystem. Nothing in daskketch is patched."""

import io
import uuid
from contextlib import contextmanager
from typing import ClassVar

import fsspec
import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq

_PADDING = 2 << 20  # bytes, more than a reader fetches from the end of a file in search of the footer


class CountedFile:
    """Fit on `url`, in this process. `passes()` then tells how often the data were read."""

    def __init__(self, table):
        table, stream = pa.table(table), io.BytesIO()
        with pq.ParquetWriter(stream, table.schema) as writer:
            writer.write_table(table, row_group_size=-(-len(table) // 4))
            self._data_bytes = stream.tell()
            writer.add_key_value_metadata({"padding": " " * _PADDING})
        self.url, self.content, self.ranges = f"counted://{uuid.uuid4().hex}.parquet", stream.getvalue(), []

    def passes(self):
        """The most times that any byte of the rows was fetched since the last call. The footer does not count."""
        times = np.zeros(self._data_bytes, int)
        for start, end in self.ranges:
            times[start:end] += 1
        self.ranges.clear()
        return int(times.max())


class CountingFileSystem(fsspec.AbstractFileSystem):
    protocol = "counted"
    files: ClassVar[dict] = {}

    def _file(self, path):
        try:
            return self.files[self.unstrip_protocol(path)]
        except KeyError:
            raise FileNotFoundError(path) from None

    def info(self, path, **options):
        return {"name": self._strip_protocol(path), "size": len(self._file(path).content), "type": "file"}

    def ls(self, path, detail=True, **options):
        info = self.info(path)
        return [info if detail else info["name"]]

    def cat_file(self, path, start=None, end=None, **options):
        file = self._file(path)
        file.ranges.append((start, end))
        return file.content[start:end]


@contextmanager
def counted_file(table):
    """A data frame or an Arrow table, as a Parquet file of four row groups that counts its reads."""
    fsspec.register_implementation("counted", CountingFileSystem)
    file = CountedFile(table)
    CountingFileSystem.files[file.url] = file
    try:
        yield file
    finally:
        del CountingFileSystem.files[file.url]
