"""Panels of workers in firms, after the two designs in pyfixest's benchmarks, and the tools that fit them.

Each worker is seen for ten years, and there is a firm for every 23 workers. In `simple`, workers change firms at
random. In `difficult`, they step through the firms in order, so that the firms form one long ring.
"""

import pkgutil
import tempfile
from collections.abc import Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager, nullcontext
from pathlib import Path
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq

from benchmarks.answers import Run, answer, cores
from benchmarks.workloads import Dataset, file_name, written_once

DESIGNS = ("simple", "difficult")
YEARS, WORKERS_IN_A_FIRM, FILE_ROWS = 10, 23, 1_000_000
REGRESSORS = ["x1", "x2", "x3"]
FORMULA, VCOV = "y ~ x1 + x2 + x3 | worker + firm + year", {"CRV1": "firm"}


def generate(design: str, nrows: int, cache: Path) -> Dataset:
    n_files = max(2, nrows // FILE_ROWS)
    n_workers = nrows // YEARS // n_files * n_files
    n_firms, rng = round(n_workers / WORKERS_IN_A_FIRM), np.random.default_rng(0)

    def fill(folder: Path) -> None:
        of_firm, of_year = rng.normal(size=n_firms), rng.normal(size=YEARS)

        def write(number: int) -> None:
            own, count = np.random.default_rng([1, number]), n_workers // n_files
            worker = np.repeat(np.arange(number * count, (number + 1) * count), YEARS)
            year = np.tile(np.arange(YEARS), count)
            firm = (
                own.integers(n_firms, size=len(year))
                if design == "simple"
                else (worker * YEARS + year) % n_firms
            )
            effects = np.repeat(own.normal(size=count), YEARS) + of_firm[firm] + of_year[year]
            x = {name: own.normal(0.3 * effects) for name in REGRESSORS}
            y = own.normal(effects + sum(column / k for k, column in enumerate(x.values(), 1)))
            table = pa.table({"y": y, **x, "worker": worker, "firm": firm, "year": year})
            pq.write_table(table, folder / file_name(number), row_group_size=FILE_ROWS // 2)

        with ThreadPoolExecutor(min(cores(), 4)) as pool:
            list(pool.map(write, range(n_files)))

    return Dataset(written_once(cache / f"{design}-{nrows}", fill), tuple(REGRESSORS), ())


@contextmanager
def warmed(tool: str, data: Dataset, sample: Dataset, worker_memory: str | None = None) -> Iterator[Run]:
    """Imports and compilation happen on the sample, and are not timed. Reading the files is timed."""
    from benchmarks.ours import local_cluster

    fit = pkgutil.resolve_name(f"{__name__}:fit_{tool}")
    with local_cluster(memory_limit=worker_memory) if worker_memory else nullcontext():
        fit(sample)
        yield lambda: fit(data)


def fit_daskketch(data: Dataset) -> dict[str, Any]:
    import daskketch as dsk

    fit = dsk.feols(FORMULA, str(data.folder), VCOV, progress=False)
    return answer(fit.params[REGRESSORS], fit.bse[REGRESSORS])


def fit_fereg(data: Dataset) -> dict[str, Any]:
    import fereg
    import polars

    frame = polars.read_parquet(data.files)
    return _answer(fereg.feols(FORMULA, frame, VCOV, copy_data=False, store_data=False, lean=True))


def fit_hdfe_stream(data: Dataset) -> dict[str, Any]:
    from hdfe_stream import feols_stream

    with tempfile.TemporaryDirectory() as scratch:
        fit = feols_stream(FORMULA, str(data.folder / "*.parquet"), scratch, VCOV)
        return answer(fit.coef().values(), fit.se)


def fit_pyfixest(data: Dataset) -> dict[str, Any]:
    import pyfixest

    frame, demeaner = pq.read_table(data.folder).to_pandas(), pyfixest.LsmrDemeaner()
    options = {"copy_data": False, "store_data": False, "lean": True, "demeaner": demeaner}
    return _answer(pyfixest.feols(FORMULA, frame, VCOV, **options))


def _answer(fit: Any) -> dict[str, Any]:
    return answer(fit.coef()[REGRESSORS], fit.se()[REGRESSORS])
