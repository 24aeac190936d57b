"""A first run: made-up wages with known coefficients, sketched on a local cluster."""

import logging
import multiprocessing
import signal
import tempfile
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq

from daskketch.api.entry import sketch
from daskketch.api.fit import Fit
from daskketch.report import numbers
from daskketch.report.content import Content, Table
from daskketch.report.records import method_facts
from daskketch.report.summary import Summary

TRUTH = {"Intercept": 1.0, "educ": 0.08, "exper": 0.03, "area[T.urban]": 0.15, "ability": 0.2}
MODELS = {
    "OLS": "lwage ~ educ + exper + area + ability",
    "Naive OLS": "lwage ~ educ + exper + area",
    "2SLS": "lwage ~ exper + area + [educ ~ distance + tuition]",
}
# Even with no dashboard there is a status page, which by default listens on every interface.
ON_LOOPBACK: dict[str, Any] = {
    "host": "127.0.0.1",
    "processes": True,
    "dashboard_address": "127.0.0.1:0",
    "scheduler_kwargs": {"dashboard": False},
}
_TERMS = "lwage + educ + exper + area + ability + distance + tuition"
_FILES, _WORKERS, _M, _J = 8, 2, 5000, 10
_PATIENCE_SECONDS = 600


def run_demo(nrows: int, seed: int, say: Callable[[str], object]) -> dict[str, Fit]:
    """Leaves no file and no process behind, however it ends."""
    with tempfile.TemporaryDirectory(prefix="daskketch-demo-") as scratch:
        folder = Path(scratch, "wages")
        folder.mkdir()
        say(f"Writing {nrows:,} rows to {_FILES} Parquet files in a temporary folder.")
        generator = np.random.default_rng(seed)
        for number, count in enumerate(np.diff(np.linspace(0, nrows, _FILES + 1).astype(int))):
            table = _wages(count, generator)
            pq.write_table(table, folder / f"part-{number}.parquet", use_dictionary=["area"])
        say(f"Starting a Dask cluster of {_WORKERS} worker processes on this machine.")
        with _cluster(scratch) as client:
            say("Sketching in one pass. The first run after installing also compiles the kernels.")
            made = sketch(folder, _TERMS, m=_M, J=_J, seed=seed, client=client)
    return {name: (made.iv if "[" in formula else made.ols)(formula) for name, formula in MODELS.items()}


def demo_summary(fits: dict[str, Fit]) -> Summary:
    rows = []
    for term, truth in TRUTH.items():
        found = [(fit.params.get(term), fit.bse.get(term)) for fit in fits.values()]
        rows.append([term, f"{truth:.4f} ", *("" if b is None else f"{b:.4f} " for b, _ in found)])
        rows.append(["", "", *("" if error is None else f"({error:.4f})" for _, error in found)])
    fit = fits["2SLS"]
    left = [
        ("Dep. Variable", "lwage"),
        ("No. Observations", f"{fit.nobs:,}"),
        ("Passes over the data", "1"),
        ("Size of the sketch", numbers.size(fit._regression.record.compressed.rows.nbytes)),
        ("First-stage F", f"{fit.first_stage['f_stat'].iloc[0]:,.0f}"),
    ]
    notes = [
        "Robust standard errors are in parentheses. They are about "
        f"{fit.widening['educ']:.0f} times those of a fit on all rows.",
        "Ability raises both schooling and wages. Naive OLS leaves it out, and so overstates the return to "
        "educ. 2SLS leaves it out too, but its instruments recover the truth.",
    ]
    table, facts = Table(["", "Truth", *fits], rows), method_facts(fit._regression.record)
    return Summary(Content("Three Models from One Sketch", left, facts, list(MODELS.items()), [table], notes))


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
    area = pa.array(["rural", "urban"]).take(urban.astype(np.int8))
    return pa.table({"lwage": lwage, **columns, "area": area, "distance": distance, "tuition": tuition})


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
