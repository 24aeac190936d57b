"""Dask's own solvers, on an array with a block for each row group and no pandas in between."""

from typing import Any

import dask
import dask.array as da
from threadpoolctl import threadpool_limits

from benchmarks.answers import answer
from benchmarks.peers.reading import read_numbers
from benchmarks.workloads import Dataset


def _matrix(data: Dataset) -> da.Array:
    blocks = [
        da.from_delayed(
            dask.delayed(lambda job=(path, footer, group): read_numbers(data, *job), pure=False)(),
            (footer.row_group(group).num_rows, len(data.numbers) + 2),
            float,
        )
        for path, footer, group in data.row_groups()
    ]
    return da.concatenate(blocks)


def lstsq(data: Dataset) -> dict[str, Any]:
    matrix = _matrix(data)
    with threadpool_limits(1):
        return answer(da.linalg.lstsq(matrix[:, :-1], matrix[:, -1])[0].compute())


def dask_ml(data: Dataset) -> dict[str, Any]:
    """Newton is its fastest solver here. It passes over the matrix repeatedly, so that is held in memory."""
    from dask_ml.linear_model import LinearRegression

    matrix = _matrix(data)
    with threadpool_limits(1):
        x, y = dask.persist(matrix[:, :-1], matrix[:, -1])
        # So large a C turns the penalty off.
        return answer(LinearRegression(solver="newton", C=1e12, fit_intercept=False).fit(x, y).coef_)
