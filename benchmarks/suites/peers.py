"""From files to a fitted table: time, memory and precision beside other tools'."""

import math
from collections.abc import Mapping

import numpy as np

from benchmarks import ours
from benchmarks.chart import draw
from benchmarks.harness import Contender, Result
from benchmarks.session import Session, duration, figure, gigabytes
from benchmarks.workloads import MAIN

PEERS = {
    "cross-products": "cross_products:fit",
    "SciPy countsketch": "scipy_countsketch:fit",
    "DuckDB": "duckdb_sums:fit",
    "dask lstsq": "dask_solvers:lstsq",
    "dask-ml": "dask_solvers:dask_ml",
    "pyfixest": "fixest:fit",
    "Spark MLlib": "spark:fit",
}
SKETCHES = ("daskketch", "SciPy countsketch")
_DENSE = "not run: its dense matrix would take 54 GB"
LEFT_OUT = {
    "narrow": {},
    "wide": {"DuckDB": "not run: its query would have 126,253 aggregates"},
    "dummies": {"dask lstsq": _DENSE, "dask-ml": _DENSE},
}
LEAST_TIMES_FASTER = {
    "narrow": {"dask lstsq": 10, "Spark MLlib": 25},
    "wide": {"dask lstsq": 30, "Spark MLlib": 25, "cross-products": 1.5},
    "dummies": {"pyfixest": 15, "Spark MLlib": 25},
}


def run(session: Session) -> None:
    races = {name: _race(session, name) for name in session.settings.workloads}
    for name, results in races.items():
        base, exact = results["daskketch"].seconds, results["cross-products"]
        rows = []
        for tool, result in results.items():
            ratio = (
                f"over {figure(result.outlasted / base)}"
                if result.outlasted
                else figure(result.seconds / base)
            )
            width, agrees = _compare(tool, result, exact)
            session.failed |= agrees == "NO"
            rows.append([tool, duration(result), ratio, gigabytes(result.peak_bytes), width, agrees])
        session.table(
            name,
            ["", "Time", "Over daskketch", "Peak memory", "Interval over exact", "Agrees"],
            rows + [[tool, why, "", "", "", ""] for tool, why in LEFT_OUT[name].items()],
            "daskketch's sketch has robust errors; all others are classical. A sketch agrees if five slopes "
            "lie within 4.5 of its errors of the exact fit, and any other tool within 0.05 exact errors.",
        )
        for tool, least in LEAST_TIMES_FASTER[name].items():
            peer = results[tool]
            what = f"{name}: times faster than {tool}" + (" (a lower bound)" if peer.outlasted else "")
            session.goal(what, (peer.outlasted or peer.seconds) / base, least=least)
    widths = {
        name: {tool: _width(result, results["cross-products"]) for tool, result in results.items()}
        for name, results in races.items()
    }
    draw(races, widths, session.path.with_suffix(".svg"))


def _race(session: Session, name: str) -> Mapping[str, Result]:
    data, sample, settings = session.dataset(MAIN[name]), session.sample(MAIN[name]), session.settings
    contenders = {
        "bare decode": Contender("benchmarks.decoding:local", {"data": data}),
        "daskketch": ours.contender(data, sample, fit=True),
        "daskketch exact": ours.contender(data, sample, fit=True, method="exact", cov="classical"),
    }
    for tool, fit in PEERS.items():
        if tool not in LEFT_OUT[name]:
            arguments = {"fit": fit, "data": data, "sample": sample}
            contenders[tool] = Contender(
                "benchmarks.peers:warmed", arguments, settings.peers_python, time_cap=settings.time_cap
            )
    return session.race(name, contenders)


def _fitted(result: Result) -> bool:
    return isinstance(result.answer, dict)


def _width(result: Result, exact: Result) -> float:
    """The mean width of the intervals, over that of the exact fit's."""
    if not (_fitted(result) and _fitted(exact) and result.answer["errors"]):
        return math.nan
    return float(np.mean(np.divide(result.answer["errors"], exact.answer["errors"])))


def _compare(tool: str, result: Result, exact: Result) -> tuple[str, str]:
    if not (_fitted(result) and _fitted(exact)):
        return "", ""
    gaps = np.abs(np.subtract(result.answer["params"], exact.answer["params"]))
    errors, allowed = (result.answer["errors"], 4.5) if tool in SKETCHES else (exact.answer["errors"], 0.05)
    agrees = np.all(gaps <= allowed * np.array(errors))
    return figure(_width(result, exact)) or "gives none", "yes" if agrees else "NO"
