"""SciPy's countsketch of each row group, summed, with as many rows as all J of our sketches."""

import threading
from typing import Any

import numpy as np
import scipy.sparse
from scipy.linalg import clarkson_woodruff_transform

from benchmarks.answers import J, M
from benchmarks.peers.reading import on_threads, read_codes, read_numbers, solve
from benchmarks.workloads import Dataset


def fit(data: Dataset) -> dict[str, Any]:
    numbers, lock = np.zeros((M * J, len(data.numbers) + 2)), threading.Lock()
    dummies: dict[str, np.ndarray] = {}

    def add(seed: int, *group: Any) -> None:
        # One seed gives the numbers and the dummies the same buckets and signs.
        sketched = clarkson_woodruff_transform(read_numbers(data, *group), M * J, seed)
        with lock:
            np.add(numbers, sketched, out=numbers)
        for codes, levels in read_codes(data, *group) if data.texts else ():
            block = scipy.sparse.csr_array((np.ones(len(codes)), codes, np.arange(len(codes) + 1)))
            sketched = clarkson_woodruff_transform(block, M * J, seed).toarray(order="F")
            with lock:
                for level, column in zip(levels, sketched.T, strict=True):
                    dummies[level] = dummies.get(level, 0) + column

    on_threads(add, [(seed, *group) for seed, group in enumerate(data.row_groups())])
    sketch = np.column_stack([numbers, *dummies.values()])
    return solve(sketch.T @ sketch, data, list(dummies), nrows=M * J)
