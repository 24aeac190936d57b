"""The floor under any full pass: decode each column of each row group with pyarrow, and drop it."""

from collections.abc import Iterator, Mapping
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from typing import Any

import pyarrow as pa
import pyarrow.parquet as pq

from benchmarks.answers import Run, cores
from benchmarks.workloads import Dataset


def _decode(source: Any, footer: pq.FileMetaData, group: int, names: list[str], data: Dataset) -> None:
    file = pq.ParquetFile(source, metadata=footer, read_dictionary=list(data.texts), pre_buffer=False)
    for name in names:
        file.read_row_group(group, [name], use_threads=False)


@contextmanager
def local(data: Dataset) -> Iterator[Run]:
    with ThreadPoolExecutor(cores()) as pool:
        yield lambda: len(
            list(pool.map(lambda group: _decode(*group, data.columns, data), data.row_groups()))
        )


def chunk_ranges(footer: pq.FileMetaData, group: int, columns: list[str]) -> list[tuple[int, int]]:
    chunks = [footer.row_group(group).column(footer.schema.names.index(name)) for name in columns]
    starts = [chunk.dictionary_page_offset or chunk.data_page_offset for chunk in chunks]
    return [(start, start + chunk.total_compressed_size) for start, chunk in zip(starts, chunks, strict=True)]


@contextmanager
def remote(data: Dataset, s3: Mapping[str, Any]) -> Iterator[Run]:
    """Lists the bucket, reads the footers, and fetches adjacent column chunks in one request."""
    import s3fs

    filesystem = s3fs.S3FileSystem(**s3, use_listings_cache=False)

    def read_footer(entry: Mapping[str, Any]) -> list[tuple[str, pq.FileMetaData, int]]:
        tail = filesystem.cat_file(entry["name"], start=max(entry["size"] - 65_536, 0), end=entry["size"])
        footer = pq.read_metadata(pa.BufferReader(tail))
        return [(entry["name"], footer, group) for group in range(footer.num_row_groups)]

    def read_group(path: str, footer: pq.FileMetaData, group: int) -> None:
        ranges = dict(zip(data.columns, chunk_ranges(footer, group, data.columns), strict=True))
        runs: list[list[str]] = []
        for name in sorted(ranges, key=ranges.__getitem__):
            if not runs or ranges[runs[-1][-1]][1] != ranges[name][0]:
                runs.append([])
            runs[-1].append(name)
        for names in runs:
            start, stop = ranges[names[0]][0], ranges[names[-1]][1]
            fetched = pa.py_buffer(filesystem.cat_file(path, start=start, end=stop))
            # A view in which the fetched bytes lie at their offsets in the file. Only they are touched.
            view = pa.foreign_buffer(fetched.address - start, stop, fetched)
            _decode(pa.BufferReader(view), footer, group, names, data)

    def run() -> int:
        footers = pool.map(read_footer, filesystem.ls(data.folder.name, detail=True))
        groups = [group for file in footers for group in file]
        return len(list(pool.map(lambda group: read_group(*group), groups)))

    # More threads than cores, so that fetching overlaps decoding.
    with ThreadPoolExecutor(4 * cores()) as pool:
        yield run
