"""Saves a pandas frame as Parquet with each of the common writers."""

import duckdb
import polars as pl


def by_pandas(frame, folder, partitioned):
    frame.to_parquet(folder if partitioned else folder / "t.parquet", partition_cols=partitioned or None)


def by_polars(frame, folder, partitioned):
    pl.from_pandas(frame).write_parquet(
        folder if partitioned else folder / "t.parquet", partition_by=partitioned or None
    )


def by_duckdb(frame, folder, partitioned):
    target = f"'{folder}/t.parquet'"
    if partitioned:
        target = f"'{folder}' (FORMAT parquet, PARTITION_BY ({', '.join(partitioned)}))"
    duckdb.connect().register("frame", frame).execute(f"COPY frame TO {target}")


WRITERS = [by_pandas, by_polars, by_duckdb]
