"""Exact OLS with HC1 errors from two sets of cross-products: of the rows, and of the rows times their residuals.

Numbers go through BLAS. Dummies are never built: they are sums within the cells that the levels form.
"""

import math
from collections.abc import Callable, Iterable, Mapping, Sequence
from concurrent.futures import ThreadPoolExecutor
from itertools import combinations
from typing import Any, NamedTuple

import numpy as np
import pyarrow as pa
import scipy.linalg
from threadpoolctl import threadpool_limits

from benchmarks.answers import answer, cores
from benchmarks.workloads import Dataset

Level = tuple[str, Any]  # a column, and one of its values
Factor = tuple[np.ndarray, list[Level]]  # each row's code, and the level of each code


class Rows(NamedTuple):
    numbers: list[np.ndarray]  # the regressors, then the response
    factors: list[Factor]


class Gram(NamedTuple):
    """Cross-products of the regressors, the response, the constant, and a dummy for each level."""

    matrix: np.ndarray
    levels: list[Level]


class Residual(NamedTuple):
    """A row's residual is its numbers and the constant times `weights`, less the effects of its levels."""

    weights: np.ndarray
    effects: Mapping[Level, float]


def on_threads(function: Callable[[Any], Any], jobs: Iterable[Any]) -> list[Any]:
    with threadpool_limits(1), ThreadPoolExecutor(cores()) as pool:
        return list(pool.map(function, jobs))


def factor_of(name: str, column: pa.ChunkedArray) -> Factor:
    coded = (column.chunk(0) if column.num_chunks == 1 else column.combine_chunks()).dictionary_encode()
    return coded.indices.to_numpy(), [(name, level) for level in coded.dictionary.to_pylist()]


def rows_of(data: Dataset, table: pa.Table) -> Rows:
    table = table.drop_null()
    numbers = [table[name].to_numpy() for name in (*data.numbers, data.response)]
    return Rows(numbers, [factor_of(name, table[name]) for name in data.factors])


def gram_of(rows: Rows, residual: Residual | None = None) -> Gram:
    nrows, width = len(rows.numbers[0]), len(rows.numbers) + 1
    errors = np.zeros(nrows)
    if residual:
        for codes, levels in rows.factors:
            errors -= np.array([residual.effects.get(level, 0.0) for level in levels]).take(codes)
    dense, step = np.zeros((width, width)), max(2**19 // width, 4096)  # a tile stays in the cache
    space = np.empty((width, step))
    for low in range(0, nrows, step):
        tile, part = space[:, : min(step, nrows - low)], slice(low, low + step)
        for at, column in enumerate(rows.numbers):
            tile[at] = column[part]
        tile[-1] = 1
        if residual:
            errors[part] += residual.weights @ tile
            tile *= errors[part]
        dense += tile @ tile.T
    if not rows.factors:
        return Gram(dense, [])
    shape, cell = [len(levels) for _, levels in rows.factors], rows.factors[0][0].astype(np.intp)
    for codes, levels in rows.factors[1:]:
        cell *= len(levels)
        cell += codes
    weight = errors * errors if residual else None
    columns = (column if weight is None else column * weight for column in rows.numbers)
    sums = [np.bincount(cell, each, math.prod(shape)).reshape(shape) for each in (*columns, weight)]
    return with_dummies(dense, sums, [levels for _, levels in rows.factors])


def with_dummies(dense: np.ndarray, sums: Sequence[np.ndarray], levels: Sequence[list[Level]]) -> Gram:
    """`sums` holds each dense column's sum in each cell, with an axis for each factor."""
    edges = np.cumsum([len(dense), *map(len, levels)])
    places = [slice(*edges[axis : axis + 2]) for axis in range(len(levels))]
    gram, axes = np.zeros((edges[-1],) * 2), list(range(len(levels)))
    gram[: len(dense), : len(dense)] = dense
    for axis, place in enumerate(places):
        gram[: len(dense), place] = [np.einsum(each, axes, [axis]) for each in sums]
        gram[place, place] = np.diag(gram[len(dense) - 1, place])
    for first, second in combinations(axes, 2):
        gram[places[first], places[second]] = np.einsum(sums[-1], axes, [first, second])
    return Gram(np.triu(gram) + np.triu(gram, 1).T, [level for each in levels for level in each])


def total(grams: Sequence[Gram]) -> Gram:
    width = len(grams[0].matrix) - len(grams[0].levels)
    levels = sorted({level for gram in grams for level in gram.levels})
    place = {level: width + at for at, level in enumerate(levels)}
    matrix = np.zeros((width + len(levels),) * 2)
    for gram in grams:
        at = [*range(width), *(place[level] for level in gram.levels)]
        matrix[np.ix_(at, at) if levels else ...] += gram.matrix
    return Gram(matrix, levels)


def robust_fit(
    data: Dataset, gather: Callable[[Residual | None], Sequence[Gram]], nrows: int | None = None
) -> dict[str, Any]:
    """`gather` gives the cross-products of parts of the data, times the squared residuals if it is given them."""
    (gram, levels), y = total(gather(None)), len(data.numbers)
    found = {level: y + 2 + at for at, level in enumerate(levels) if gram[y + 2 + at, y + 2 + at]}
    bases = {min(level for level in found if level[0] == name) for name in data.factors}
    dummies = {level: at for level, at in found.items() if level not in bases}
    kept = [*range(y), y + 1, *dummies.values()]
    bread = scipy.linalg.cho_solve(scipy.linalg.cho_factor(gram[np.ix_(kept, kept)]), np.eye(len(kept)))
    params, nobs = bread @ gram[kept, y], nrows or gram[y + 1, y + 1]
    residual = Residual(np.r_[-params[:y], 1, -params[y]], dict(zip(dummies, params[y + 1 :], strict=True)))
    meat = total(gather(residual)).matrix[np.ix_(kept, kept)]
    errors = np.sqrt(nobs / (nobs - len(kept)) * np.einsum("ij,ij->i", bread @ meat, bread))
    return answer(params[: len(data.slopes)], errors[: len(data.slopes)])
