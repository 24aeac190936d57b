"""What the query engines share: the sums to ask for, and how they make cross-products."""

from itertools import combinations_with_replacement

import numpy as np
import pyarrow as pa

from benchmarks.peers.cross_products import Gram, Residual, factor_of, with_dummies
from benchmarks.workloads import Dataset


def pairs(data: Dataset) -> list[tuple[int, int]]:
    """Positions among the regressors, the response and the constant."""
    return list(combinations_with_replacement(range(len(data.numbers) + 2), 2))


def effects(residual: Residual, name: str) -> dict[object, float]:
    return {level: effect for (column, level), effect in residual.effects.items() if column == name}


def gram_from(data: Dataset, products: pa.Table, cells: pa.Table | None) -> Gram:
    """`products` has one row, with a sum for each of `pairs`. `cells` has the factors, then each column's sum."""
    dense = np.zeros((len(data.numbers) + 2,) * 2)
    for (i, j), column in zip(pairs(data), products.columns, strict=True):
        dense[i, j] = dense[j, i] = column[0].as_py()
    if cells is None:
        return Gram(dense, [])
    codes, levels = zip(*(factor_of(name, cells[name]) for name in data.factors), strict=True)
    sums = np.zeros((len(dense), *map(len, levels)))
    for table, column in zip(sums, cells.columns[len(codes) :], strict=True):
        table[codes] = column.to_numpy()
    return with_dummies(dense, list(sums), levels)
