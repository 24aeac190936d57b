"""What a table's metadata add to a pass. The tables hold the very files of the plain folder."""

import os
import shutil
from dataclasses import replace

import pyarrow.parquet as pq

from benchmarks import ours
from benchmarks.session import Session
from benchmarks.workloads import DUMMIES, NARROW, Dataset


def run(session: Session) -> None:
    for workload in (NARROW, DUMMIES):
        data, sample = session.dataset(workload), session.sample(workload)
        contenders = {
            "daskketch, plain files": ours.contender(data, sample),
            "daskketch, Delta": ours.contender(as_delta(data), as_delta(sample)),
            "daskketch, Iceberg": ours.contender(as_iceberg(data), as_iceberg(sample)),
        }
        results = session.race(workload.name, contenders)
        session.timings(workload.name, results)
        plain, *tables = results.values()
        for name, table in zip(("Delta", "Iceberg"), tables, strict=True):
            session.goal(
                f"{workload.name}: {name} over plain files", table.seconds / plain.seconds, most=1.15
            )


def _emptied(data: Dataset, suffix: str) -> Dataset:
    folder = data.folder.with_name(f"{data.folder.name}-{suffix}")
    shutil.rmtree(folder, ignore_errors=True)
    folder.mkdir()
    return replace(data, folder=folder)


def as_delta(data: Dataset) -> Dataset:
    from deltalake import convert_to_deltalake

    table = _emptied(data, "delta")
    for file in data.files:
        os.link(file, table.folder / file.name)
    convert_to_deltalake(table.folder)
    return table


def as_iceberg(data: Dataset) -> Dataset:
    """With a commit for each file, as a table that grew by appends has."""
    from pyiceberg.catalog.sql import SqlCatalog

    table = _emptied(data, "iceberg")
    catalog = SqlCatalog("benchmarks", uri="sqlite:///:memory:")
    catalog.create_namespace("data")
    made = catalog.create_table("data.rows", pq.read_schema(data.files[0]), str(table.folder))
    for file in data.files:
        made.add_files([str(file)])
    return table
