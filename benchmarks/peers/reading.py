"""Reading and solving that the hand-written peers share."""

from collections.abc import Callable, Iterable
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from typing import Any

import numpy as np
import pyarrow.parquet as pq
import scipy.linalg
from threadpoolctl import threadpool_limits

from benchmarks.answers import answer, cores
from benchmarks.workloads import Dataset


def read_numbers(data: Dataset, path: Path, footer: pq.FileMetaData, group: int) -> np.ndarray:
    """One row group as a column-major matrix: the numeric regressors, the constant, then y."""
    file = pq.ParquetFile(path, metadata=footer, pre_buffer=False)
    matrix = np.empty((footer.row_group(group).num_rows, len(data.numbers) + 2), order="F")
    matrix[:, -2] = 1
    for position, name in [*enumerate(data.numbers), (-1, "y")]:
        matrix[:, position] = file.read_row_group(group, [name], use_threads=False).column(0).to_numpy()
    return matrix


def read_codes(data: Dataset, path: Path, footer: pq.FileMetaData, group: int) -> list[tuple[Any, list[str]]]:
    """The codes and the levels of each text column. The workloads share no level between columns."""
    file = pq.ParquetFile(path, metadata=footer, read_dictionary=list(data.texts), pre_buffer=False)
    table = file.read_row_group(group, list(data.texts), use_threads=False)
    columns = [column.combine_chunks() for column in table.columns]
    return [(column.indices.to_numpy(), column.dictionary.to_pylist()) for column in columns]


def on_threads(function: Callable[..., Any], jobs: Iterable[tuple[Any, ...]]) -> list[Any]:
    with threadpool_limits(1), ThreadPoolExecutor(cores()) as pool:
        return list(pool.map(lambda job: function(*job), jobs))


def solve(gram: np.ndarray, data: Dataset, levels: list[str], nrows: float) -> dict[str, Any]:
    """OLS with classical errors, from the cross-products of `read_numbers`' columns and a dummy a level."""
    y = len(data.numbers) + 1
    bases = {min(level for level in levels if level.startswith(name)) for name in data.texts}
    kept = [*range(y), *(y + 1 + i for i, level in enumerate(levels) if level not in bases)]
    factor = scipy.linalg.cho_factor(gram[np.ix_(kept, kept)])
    params = scipy.linalg.cho_solve(factor, gram[kept, y])
    variance = (gram[y, y] - params @ gram[kept, y]) / (nrows - len(kept))
    return answer(params, np.sqrt(variance * np.diag(scipy.linalg.cho_solve(factor, np.eye(len(kept))))))
