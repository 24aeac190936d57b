"""Exact OLS from cross-products: BLAS for the numbers, and counts and sums by code for the dummies."""

from itertools import combinations
from typing import Any

import numpy as np

from benchmarks.peers.reading import on_threads, read_codes, read_numbers, solve
from benchmarks.workloads import Dataset


def fit(data: Dataset) -> dict[str, Any]:
    width = len(data.numbers) + 2
    partials = on_threads(_cross_products, [(data, *group) for group in data.row_groups()])
    levels = sorted({level for _, found in partials for level in found})
    positions = {level: width + i for i, level in enumerate(levels)}
    gram = np.zeros((width + len(levels),) * 2)
    for partial, found in partials:
        at = [*range(width), *(positions[level] for level in found)]
        gram[np.ix_(at, at)] += partial
    return solve(gram, data, levels, nrows=gram[width - 2, width - 2])


def _cross_products(data: Dataset, *group: Any) -> tuple[np.ndarray, list[str]]:
    matrix = read_numbers(data, *group)
    if not data.texts:
        return matrix.T @ matrix, []
    width, levels, factors = matrix.shape[1], [], []
    for codes, found in read_codes(data, *group):
        start = width + len(levels)
        factors.append((codes.astype(np.intp), len(found), slice(start, start + len(found))))
        levels += found
    gram = np.zeros((width + len(levels),) * 2)
    gram[:width, :width] = matrix.T @ matrix
    for codes, size, at in factors:
        gram[:width, at] = [np.bincount(codes, column, size) for column in matrix.T]
        gram[at, at] = np.diag(gram[width - 2, at])
    for (rows, height, above), (columns, size, at) in combinations(factors, 2):
        gram[above, at] = np.bincount(rows * size + columns, minlength=height * size).reshape(height, size)
    return np.triu(gram) + np.triu(gram, 1).T, levels
