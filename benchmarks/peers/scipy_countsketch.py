"""SciPy's countsketch of each row group, summed, with as many rows as all J of our sketches, and HC1 errors."""

import threading
from typing import Any

import numpy as np
import scipy.sparse
from scipy.linalg import clarkson_woodruff_transform

from benchmarks.answers import J, M
from benchmarks.peers.arrow_blas import read
from benchmarks.peers.cross_products import Gram, Level, Residual, on_threads, robust_fit
from benchmarks.workloads import Dataset


def fit(data: Dataset) -> dict[str, Any]:
    numbers, lock = np.zeros((M * J, len(data.numbers) + 2)), threading.Lock()
    dummies: dict[Level, np.ndarray] = {}

    def add(job: tuple[int, Any]) -> None:
        # One seed gives the numbers and the dummies the same buckets and signs.
        seed, rows = job[0], read(data, *job[1])
        matrix = np.array([*rows.numbers, np.ones(len(rows.numbers[0]))]).T
        sketched = clarkson_woodruff_transform(matrix, M * J, seed)
        with lock:
            np.add(numbers, sketched, out=numbers)
        for codes, levels in rows.factors:
            parts = np.ones(len(codes)), codes, np.arange(len(codes) + 1)
            block = scipy.sparse.csr_array(parts, (len(codes), len(levels)))
            sketched = clarkson_woodruff_transform(block, M * J, seed).toarray(order="F")
            with lock:
                for level, column in zip(levels, sketched.T, strict=True):
                    dummies[level] = dummies.get(level, 0) + column

    def gather(residual: Residual | None) -> list[Gram]:
        rows = sketch
        if residual:
            weights = np.r_[residual.weights, [-residual.effects.get(level, 0.0) for level in dummies]]
            rows = sketch * (sketch @ weights)[:, None]
        return [Gram(rows.T @ rows, list(dummies))]

    on_threads(add, enumerate(data.row_groups()))
    sketch = np.column_stack([numbers, *dummies.values()])
    return robust_fit(data, gather, nrows=M * J)
