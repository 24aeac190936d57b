"""Polars: by its own aggregates, or as the reader for BLAS."""

from pathlib import Path
from typing import Any

import polars as pl

from benchmarks.peers.aggregates import effects, gram_from, pairs
from benchmarks.peers.cross_products import Gram, Residual, gram_of, on_threads, robust_fit, rows_of
from benchmarks.workloads import Dataset


def _complete_rows(data: Dataset, files: list[Path]) -> pl.LazyFrame:
    numbers = pl.col(*data.numbers, data.response).cast(pl.Float64)
    return pl.scan_parquet(files).select(numbers, *data.factors).drop_nulls()


def aggregates(data: Dataset) -> dict[str, Any]:
    names = [*data.numbers, data.response, "one"]

    def gather(residual: Residual | None) -> list[Gram]:
        rows, terms = _complete_rows(data, data.files).with_columns(one=1.0), [pl.col(n) for n in names]
        sums = [term.sum() for term in terms]
        if residual:
            error = pl.sum_horizontal(term * w for term, w in zip(terms, residual.weights, strict=True))
            for name in data.factors:
                error -= pl.col(name).replace_strict(effects(residual, name), default=0.0)
            rows = rows.with_columns(e=error).with_columns(pl.col(names) * pl.col("e"))
            sums = [(term * pl.col("e")).sum() for term in terms]
        queries = [rows.select((terms[i] * terms[j]).sum().alias(f"{i} {j}") for i, j in pairs(data))]
        queries += [rows.group_by(data.factors).agg(sums)] if data.factors else []
        products, *cells = (frame.to_arrow() for frame in pl.collect_all(queries, engine="streaming"))
        return [gram_from(data, products, cells[0] if cells else None)]

    return robust_fit(data, gather)


def with_blas(data: Dataset) -> dict[str, Any]:
    """It decodes only once, so the data must fit in memory."""
    table = _complete_rows(data, data.files).collect().to_arrow(compat_level=pl.CompatLevel.newest())
    held = on_threads(lambda batch: rows_of(data, table.from_batches([batch])), table.to_batches())
    return robust_fit(data, lambda residual: on_threads(lambda rows: gram_of(rows, residual), held))
