"""The waits that a user feels between passes."""

import math
import subprocess
import sys
from collections.abc import Iterator
from contextlib import contextmanager
from itertools import count
from pathlib import Path

from benchmarks.answers import Run
from benchmarks.harness import Contender
from benchmarks.ours import OPTIONS
from benchmarks.session import Session, duration
from benchmarks.workloads import DUMMIES, WIDE, Dataset


@contextmanager
def further_model(data: Dataset) -> Iterator[Run]:
    """Each turn fits 20 regressors that no earlier turn has chosen."""
    import daskketch as dsk

    sketch, starts = dsk.sketch(str(data.folder), data.formula, **OPTIONS), count()

    def run() -> float:
        regressors = data.numbers[next(starts) :][:20]
        return float(sketch.ols("y ~ " + " + ".join(regressors)).bse.iloc[1])

    run()
    yield run


@contextmanager
def show_help() -> Iterator[Run]:
    command = [Path(sys.executable).with_name("daskketch"), "--help"]
    yield lambda: subprocess.run(command, check=True, capture_output=True).returncode


@contextmanager
def first_fit(data: Dataset) -> Iterator[Run]:
    """Imports the package and fits a model. The answer is the number of functions that Numba compiled."""

    def run() -> int:
        from numba.core.event import install_recorder

        with install_recorder("numba:compile") as recorder:
            import daskketch as dsk

            dsk.ols(data.formula, str(data.folder), **OPTIONS)
        return sum(event.is_start for _, event in recorder.buffer)

    yield run


def run(session: Session) -> None:
    contenders = {
        "daskketch, a further model": Contender(f"{__name__}:further_model", {"data": session.sample(WIDE)}),
        "daskketch --help": Contender(f"{__name__}:show_help", {}),
    }
    results = session.race("warm", contenders, repeats=10)
    model, shown = (result.seconds for result in results.values())
    fresh = Contender(f"{__name__}:first_fit", {"data": session.sample(DUMMIES)})
    for turn in ("first", "second"):
        results |= session.race(turn, {f"daskketch, import and small fit, {turn} process": fresh}, repeats=1)
    compiled = list(results.values())[-1].answer
    session.table("Latency", ["", "Time"], [[name, duration(result)] for name, result in results.items()])
    session.goal("20 regressors from a sketch of 500 columns, ms", 1000 * model, most=20)
    session.goal("--help, s", shown, most=0.3)
    session.goal("kernels compiled in a second process", math.nan if compiled is None else compiled, most=0)
