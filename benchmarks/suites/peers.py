"""Like with like: each tool's time and memory to the same answer, robust errors included."""

import math

import numpy as np

from benchmarks import ours
from benchmarks.answers import J, M
from benchmarks.chart import draw
from benchmarks.harness import Result
from benchmarks.rivals import DECODE, EXACT, WAYS, compare, peer, race
from benchmarks.session import Session, duration, gigabytes
from benchmarks.workloads import MAIN


def run(session: Session) -> None:
    races = {}
    for name in session.settings.workloads:
        results = race(session, name, WAYS | {"pyfixest": "fixest:fit"})
        races[name] = {tool: result for tool, result in results.items() if tool != DECODE}
        _sketches(session, name, results[EXACT])
    draw(races, session.path.with_suffix(".svg"))


def _sketches(session: Session, name: str, exact: Result) -> None:
    data, sample = session.dataset(MAIN[name]), session.sample(MAIN[name])
    contenders = {
        "daskketch": ours.contender(data, sample, fit=True, m=M * J, J=1),
        "SciPy": peer(session, name, "scipy_countsketch:fit"),
    }
    rows = []
    for tool, result in session.race(f"{name}, sketched", contenders).items():
        allowed = np.zeros(1)
        if result.answer and exact.answer:
            allowed = 4.5 * np.divide(result.answer["errors"], exact.answer["errors"])
        width, agrees = compare(result, exact, allowed, math.inf)
        session.failed |= agrees == "NO"
        rows.append([tool, duration(result), gigabytes(result.peak_bytes), width, agrees])
    session.table(
        f"{name}: one countsketch of {M * J:,} rows, with HC1 errors",
        ["", "Time", "Peak memory", "Errors over exact", "Agrees"],
        rows,
        "A sketch agrees if its first slopes lie within 4.5 of its own errors of the exact fit's.",
    )
