"""Races to one answer, the full data's coefficients with HC1 errors, and the table that compares them."""

from collections.abc import Mapping

import numpy as np

from benchmarks import ours
from benchmarks.harness import Contender, Result
from benchmarks.session import Session, duration, figure, gigabytes
from benchmarks.workloads import MAIN

DECODE, MOMENTS, EXACT = "bare decode", "daskketch moments", "daskketch exact"
WAYS = {
    "pyarrow and BLAS, two passes": "arrow_blas:two_passes",
    "pyarrow and BLAS, in memory": "arrow_blas:in_memory",
    "DuckDB aggregates": "duckdb_sums:aggregates",
    "DuckDB and BLAS, in memory": "duckdb_sums:with_blas",
    "Polars aggregates": "polars_sums:aggregates",
    "Polars and BLAS, in memory": "polars_sums:with_blas",
}
_TOO_MANY_SUMS = "not run: each of its two queries would have 126,253 aggregates"
LEFT_OUT = {"wide": {"DuckDB aggregates": _TOO_MANY_SUMS, "Polars aggregates": _TOO_MANY_SUMS}}


def peer(session: Session, name: str, fit: str) -> Contender:
    arguments = {"fit": fit, "data": session.dataset(MAIN[name]), "sample": session.sample(MAIN[name])}
    settings = session.settings
    return Contender("benchmarks.peers:warmed", arguments, settings.peers_python, time_cap=settings.time_cap)


def race(session: Session, name: str, ways: Mapping[str, str]) -> dict[str, Result]:
    """Time `moments`, `exact` and these ways on a workload, and check every answer against `exact`'s."""
    data, sample = session.dataset(MAIN[name]), session.sample(MAIN[name])
    left_out = {tool: why for tool, why in LEFT_OUT.get(name, {}).items() if tool in ways}
    contenders = {
        DECODE: Contender("benchmarks.decoding:local", {"data": data}),
        MOMENTS: ours.contender(data, sample, fit=True, method="moments"),
        EXACT: ours.contender(data, sample, fit=True, method="exact"),
    }
    contenders |= {tool: peer(session, name, fit) for tool, fit in ways.items() if tool not in left_out}
    results, rows = session.race(name, contenders), []
    for tool, result in results.items():
        over = [figure(result.seconds / results[base].seconds) for base in (DECODE, MOMENTS)]
        width, agrees = compare(result, results[EXACT], 1e-6, 0.35 if tool == MOMENTS else 1e-6)
        session.failed |= agrees == "NO"
        rows.append([tool, duration(result), *over, gigabytes(result.peak_bytes), width, agrees])
    session.table(
        name,
        ["", "Time", "Over the decode", "Over moments", "Peak memory", "Errors over exact", "Agrees"],
        rows + [[tool, why, *[""] * 5] for tool, why in left_out.items()],
        "All errors are HC1. The first slopes must lie within a millionth of a standard error of exact's, and so "
        "must their errors. Those of moments are estimated from 64 bands or more, and may differ by 35%, which "
        "is four standard deviations at 64.",
    )
    return results


def compare(
    result: Result, exact: Result, most_gap: float | np.ndarray, most_change: float
) -> tuple[str, str]:
    """The mean ratio of the standard errors, and whether the answers agree. Both bounds are in exact errors."""
    if not (isinstance(result.answer, dict) and isinstance(exact.answer, dict)):
        return "", ""
    gaps = np.subtract(result.answer["params"], exact.answer["params"]) / exact.answer["errors"]
    ratios = np.divide(result.answer["errors"], exact.answer["errors"])
    agrees = np.all(np.abs(gaps) <= most_gap) and np.all(np.abs(ratios - 1) <= most_change)
    return figure(ratios.mean()), "yes" if agrees else "NO"
