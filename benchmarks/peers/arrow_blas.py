"""pyarrow decodes each row group, and BLAS multiplies it."""

from pathlib import Path
from typing import Any

import pyarrow.parquet as pq

from benchmarks.peers.cross_products import Rows, gram_of, on_threads, robust_fit, rows_of
from benchmarks.workloads import Dataset


def read(data: Dataset, path: Path, footer: pq.FileMetaData, group: int) -> Rows:
    file = pq.ParquetFile(path, metadata=footer, read_dictionary=list(data.texts), pre_buffer=False)
    return rows_of(data, file.read_row_group(group, data.columns, use_threads=False))


def two_passes(data: Dataset) -> dict[str, Any]:
    groups = data.row_groups()
    return robust_fit(data, lambda residual: on_threads(lambda g: gram_of(read(data, *g), residual), groups))


def in_memory(data: Dataset) -> dict[str, Any]:
    """It decodes only once, so the data must fit in memory."""
    held = on_threads(lambda group: read(data, *group), data.row_groups())
    return robust_fit(data, lambda residual: on_threads(lambda rows: gram_of(rows, residual), held))
