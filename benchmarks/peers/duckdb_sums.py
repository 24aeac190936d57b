"""DuckDB: by its own aggregates, or as the reader for BLAS."""

from typing import Any

import duckdb
import pyarrow as pa

from benchmarks.answers import cores
from benchmarks.peers.aggregates import effects, gram_from, pairs
from benchmarks.peers.cross_products import Gram, Residual, gram_of, on_threads, robust_fit, rows_of
from benchmarks.workloads import Dataset


def _connect() -> duckdb.DuckDBPyConnection:
    return duckdb.connect(config={"threads": cores(), "autoinstall_known_extensions": False})


def _complete_rows(data: Dataset) -> str:
    numbers = [f"{name}::double as {name}" for name in (*data.numbers, data.response)]
    complete = " and ".join(f"{name} is not null" for name in data.columns)
    return f"select {', '.join([*numbers, *data.factors])} from '{data.folder}/*.parquet' where {complete}"


def aggregates(data: Dataset) -> dict[str, Any]:
    terms, factors = [*data.numbers, data.response, "1::double"], ", ".join(data.factors)

    def gather(residual: Residual | None) -> list[Gram]:
        rows, scaled, weight = f"({_complete_rows(data)})", terms, ""
        if residual:
            error = " + ".join(f"{w:.17e} * {term}" for w, term in zip(residual.weights, terms, strict=True))
            for name in data.factors:
                found = effects(residual, name)
                connection.register(
                    f"of_{name}", pa.table({name: list(found), "effect": list(found.values())})
                )
                rows += f" left join of_{name} using ({name})"
                error += f" - coalesce(of_{name}.effect, 0)"
            rows, scaled, weight = (
                f"(select *, {error} as e from {rows})",
                [f"(e * {t})" for t in terms],
                "e * ",
            )
        products = ", ".join(f"sum({scaled[i]} * {scaled[j]})" for i, j in pairs(data))
        sums = ", ".join(f"sum({weight}{term})" for term in scaled)
        by_cell = f"select {factors}, {sums} from {rows} group by {factors}"
        cells = connection.sql(by_cell).to_arrow_table() if factors else None
        return [gram_from(data, connection.sql(f"select {products} from {rows}").to_arrow_table(), cells)]

    with _connect() as connection:
        return robust_fit(data, gather)


def with_blas(data: Dataset) -> dict[str, Any]:
    """It decodes only once, so the data must fit in memory."""
    with _connect() as connection:
        batches = connection.sql(_complete_rows(data)).to_arrow_table(500_000).to_batches()
    held = on_threads(lambda batch: rows_of(data, pa.table(batch)), batches)
    return robust_fit(data, lambda residual: on_threads(lambda rows: gram_of(rows, residual), held))
