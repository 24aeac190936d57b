"""Exact OLS from DuckDB's aggregates, in one scan: sums of products, within cells where there are levels."""

from itertools import combinations_with_replacement
from typing import Any

import duckdb
import numpy as np
import scipy.sparse

from benchmarks.answers import cores
from benchmarks.peers.reading import solve
from benchmarks.workloads import Dataset


def fit(data: Dataset) -> dict[str, Any]:
    terms = [*data.numbers, "1::double", "y"]
    pairs = list(combinations_with_replacement(range(len(terms)), 2))
    selected = ", ".join([*data.texts, *(f"sum({terms[i]} * {terms[j]})" for i, j in pairs)])
    with duckdb.connect(config={"threads": cores(), "autoinstall_known_extensions": False}) as connection:
        table = connection.read_parquet([str(file) for file in data.files])
        cells = table.aggregate(selected, ", ".join(data.texts)).to_arrow_table()
    sums = np.array([column.to_numpy() for column in cells.columns[len(data.texts) :]])
    gram = np.zeros((len(terms),) * 2)
    for (i, j), total in zip(pairs, sums.sum(axis=1), strict=True):
        gram[i, j] = gram[j, i] = total
    constant, levels = len(terms) - 2, []
    nrows = gram[constant, constant]
    if data.texts:
        coded = [cells[name].combine_chunks().dictionary_encode() for name in data.texts]
        levels = [level for column in coded for level in column.dictionary.to_pylist()]
        units = [scipy.sparse.eye_array(len(column.dictionary), format="csr") for column in coded]
        dummies = scipy.sparse.hstack([u[c.indices.to_numpy()] for u, c in zip(units, coded, strict=True)])
        totals = sums[[i for i, pair in enumerate(pairs) if constant in pair]]
        counts = (dummies.T * totals[constant]) @ dummies
        gram = np.block([[gram, totals @ dummies], [(totals @ dummies).T, counts.toarray()]])
    return solve(gram, data, levels, nrows)
