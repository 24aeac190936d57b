"""A first run: made-up wages with known coefficients, fitted in three ways on a local cluster."""

import logging
import multiprocessing
import signal
import tempfile
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from itertools import pairwise
from pathlib import Path
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq

from daskketch.api.entry import sketch
from daskketch.api.fit import Fit
from daskketch.api.panels import feols
from daskketch.report import numbers
from daskketch.report.content import Content, Table
from daskketch.report.summary import Summary

TRUTH = {"Intercept": 1.0, "educ": 0.08, "exper": 0.03, "area[T.urban]": 0.15, "ability": 0.2}
MODELS = {
    "OLS": "lwage ~ educ + exper + area + ability",
    "Naive OLS": "lwage ~ educ + exper + area",
    "2SLS": "lwage ~ exper + area + [educ ~ distance + tuition]",
}
PANEL_MODEL = "lwage ~ exper + area | worker + firm"
# Even with no dashboard there is a status page, which by default listens on every interface.
ON_LOOPBACK: dict[str, Any] = {
    "host": "127.0.0.1",
    "processes": True,
    "dashboard_address": "127.0.0.1:0",
    "scheduler_kwargs": {"dashboard": False},
}
_TERMS = "lwage + educ + exper + area + ability + distance + tuition"
_FILES, _WORKERS, _M, _J = 8, 2, 5000, 10
_YEARS, _FIRMS, _ROWS_PER_WORKER = 5, 1000, 15  # the panel has a third as many rows as the cross-section
_PATIENCE_SECONDS = 600


def run_demo(nrows: int, seed: int, say: Callable[[str], object]) -> dict[str, Fit]:
    """Leaves no file and no process behind, however it ends."""
    with tempfile.TemporaryDirectory(prefix="daskketch-demo-") as scratch:
        wages, panel = Path(scratch, "wages"), Path(scratch, "panel")
        say(f"Writing {nrows:,} rows of wages and a panel of workers to Parquet files in a temporary folder.")
        generator = np.random.default_rng(seed)
        _write(wages, nrows, lambda rows: _wages(len(rows), generator))
        _write(panel, nrows // _ROWS_PER_WORKER, lambda workers: _careers(workers, generator))
        say(f"Starting a Dask cluster of {_WORKERS} worker processes on this machine.")
        with _cluster(scratch) as client:
            say("Sketching and fitting. The first run after installing also compiles the kernels.")
            pooled = sketch(wages, _TERMS, m=_M, J=_J, seed=seed, client=client)
            moments = sketch(wages, _TERMS, method="moments", seed=seed, client=client)
            within = feols(PANEL_MODEL, panel, cluster="worker", client=client)
    fits = {
        name + suffix: (made.iv if "[" in formula else made.ols)(formula)
        for suffix, made in (("", pooled), (" from moments", moments))
        for name, formula in MODELS.items()
    }
    return {**fits, "Panel": within}


def demo_summary(fits: dict[str, Fit]) -> Summary:
    pooled, panel = fits["2SLS"], fits["Panel"]
    left = [
        ("Rows of wages", f"{pooled.nobs:,}"),
        ("Pooled sketches", f"{_J} of {_M:,} rows"),
        ("Their size", numbers.size(pooled._regression.record.compressed.rows.nbytes)),
    ]
    right = [
        ("Rows of the panel", f"{panel.nobs:,}"),
        ("Workers", f"{panel.n_levels['worker']:,}"),
        ("Firms", f"{panel.n_levels['firm']:,}"),
    ]
    tables = [
        _beside_truth("1. Pooled sketches", {name: fits[name] for name in MODELS}),
        _beside_truth("2. Full precision", {name: fits[f"{name} from moments"] for name in MODELS}),
        _beside_truth("3. A panel", {"feols": panel}),
    ]
    notes = [
        "One pass made the sketches, and all three models come from them. Their robust standard errors, in "
        "parentheses, are about "
        f"{pooled.widening['educ']:.0f} times those of a fit on all rows. Ability raises both schooling and wages. "
        "Naive OLS leaves it out, and so overstates the return to educ. 2SLS leaves it out too, but its "
        "instruments recover the truth.",
        "One pass with method='moments' gave the coefficients of all rows.",
        "Abler workers are more often urban, and the worker effects absorb ability. The errors are clustered by "
        f"worker, and the fit took {panel.passes} passes.",
    ]
    models = [*MODELS.items(), ("feols", PANEL_MODEL)]
    return Summary(Content("Three Ways to Fit Log Wages", left, right, models, tables, notes))


def _beside_truth(title: str, fits: dict[str, Fit]) -> Table:
    rows = []
    for term, truth in TRUTH.items():
        found = [(fit.params.get(term), fit.bse.get(term)) for fit in fits.values()]
        if any(b is not None for b, _ in found):
            rows.append([term, f"{truth:.5f} ", *("" if b is None else f"{b:.5f} " for b, _ in found)])
            rows.append(["", "", *("" if error is None else f"({error:.5f})" for _, error in found)])
    return Table([title, "Truth", *fits], rows)


def _write(folder: Path, count: int, table_of: Callable[[np.ndarray], pa.Table]) -> None:
    """Each file holds the table of its share of the numbers below `count`."""
    folder.mkdir()
    for number, (start, stop) in enumerate(pairwise(np.linspace(0, count, _FILES + 1).astype(int))):
        table = table_of(np.arange(start, stop))
        pq.write_table(table, folder / f"part-{number}.parquet", use_dictionary=["area"])


def _wages(count: int, generator: np.random.Generator) -> pa.Table:
    ability, distance, tuition, taste, luck = generator.standard_normal((5, count))
    urban = generator.random(count) < 0.6
    columns = {
        "educ": 12 + ability - 0.8 * distance - 0.6 * tuition + taste,
        "exper": generator.integers(0, 40, count),
        "ability": ability,
    }
    regressors = {"Intercept": 1, "area[T.urban]": urban, **columns}
    lwage = sum(TRUTH[name] * values for name, values in regressors.items()) + (0.3 + 0.2 * urban) * luck
    instruments = {"distance": distance, "tuition": tuition}
    return pa.table({"lwage": lwage, **columns, "area": _area(urban), **instruments})


def _careers(workers: np.ndarray, generator: np.random.Generator) -> pa.Table:
    worker, count = np.repeat(workers, _YEARS), len(workers) * _YEARS
    ability = np.repeat(generator.standard_normal(len(workers)), _YEARS)
    exper = np.repeat(generator.integers(0, 35, len(workers)), _YEARS) + np.arange(count) % _YEARS
    firm = np.where(generator.random(count) < 0.2, generator.integers(_FIRMS, size=count), worker % _FIRMS)
    urban = ability + generator.standard_normal(count) > 0
    effects = TRUTH["Intercept"] + TRUTH["ability"] * ability + 0.1 * np.cos(firm)
    luck = generator.standard_normal(count)
    lwage = TRUTH["exper"] * exper + TRUTH["area[T.urban]"] * urban + effects + 0.3 * luck
    return pa.table({"lwage": lwage, "exper": exper, "area": _area(urban), "worker": worker, "firm": firm})


def _area(urban: np.ndarray) -> pa.Array:
    return pa.array(["rural", "urban"]).take(urban.astype(np.int8))


@contextmanager
def _cluster(scratch: str) -> Iterator[Any]:
    import dask
    from distributed import Client, LocalCluster

    with (
        dask.config.set({"temporary-directory": scratch}),
        LocalCluster(
            n_workers=0, threads_per_worker=1, silence_logs=logging.CRITICAL, **ON_LOOPBACK
        ) as cluster,
        Client(cluster, set_as_default=False) as client,
    ):
        _spawn_workers(cluster)
        client.wait_for_workers(_WORKERS, timeout=_PATIENCE_SECONDS)
        yield client


def _spawn_workers(cluster: Any) -> None:
    """Ctrl-C reaches every process of a terminal. The workers inherit deafness to it, and are closed in order."""
    handler = signal.signal(signal.SIGINT, signal.SIG_IGN)
    try:
        cluster.scale(_WORKERS)
        deadline = time.monotonic() + 30
        while len(multiprocessing.active_children()) < _WORKERS and time.monotonic() < deadline:
            time.sleep(0.01)
    finally:
        signal.signal(signal.SIGINT, handler)
