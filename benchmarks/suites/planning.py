"""From the call to a graph on the scheduler, for a folder of very many files."""

import math
import time
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import cloudpickle
from distributed import SchedulerPlugin

from benchmarks.answers import Run
from benchmarks.harness import Contender
from benchmarks.ours import OPTIONS, local_cluster
from benchmarks.session import Session, duration, figure, gigabytes
from benchmarks.workloads import TINY, Dataset, generate, linked

FILES = 100_000


class _GraphMeter(SchedulerPlugin):
    """Notes when each graph reaches the scheduler, and keeps its tasks to be weighed."""

    def __init__(self) -> None:
        self.graphs: list[tuple[float, list[Any]]] = []

    def update_graph(self, scheduler: Any, *, tasks: list[Any], **others: Any) -> None:
        specs = [scheduler.tasks[key].run_spec for key in tasks if key in scheduler.tasks]
        self.graphs.append((time.perf_counter(), specs))


@contextmanager
def planning(data: Dataset, sample: Dataset) -> Iterator[Run]:
    import daskketch as dsk

    def run() -> dict[str, float]:
        start = time.perf_counter()
        dsk.sketch(str(data.folder), data.formula, **OPTIONS)
        tasks = [task for _, graph in meter.graphs for task in graph]
        planned = max(meter.graphs, key=lambda graph: len(graph[1]))[0] - start
        return {"seconds": planned, "tasks": len(tasks), "bytes": len(cloudpickle.dumps(tasks))}

    with local_cluster() as client:
        dsk.sketch(str(sample.folder), sample.formula, **OPTIONS)
        meter = _GraphMeter()
        client.cluster.scheduler.add_plugin(meter)
        yield run


def run(session: Session) -> None:
    files = max(round(FILES * session.settings.scale), 1)
    data = linked(generate(TINY, session.settings.cache), files)
    contender = Contender(f"{__name__}:planning", {"data": data, "sample": session.sample(TINY)})
    result = session.race("tiny files", {"daskketch": contender}, repeats=1)["daskketch"]
    plan = result.answer or dict.fromkeys(("seconds", "tasks", "bytes"), math.nan)
    graph = [f"{figure(plan['seconds'])} s", figure(plan["tasks"]), f"{figure(plan['bytes'] / 1e6)} MB"]
    session.table(
        f"{files:,} files of {TINY.group_rows} rows",
        ["Planning", "Tasks", "Graph", "Whole pass", "Driver and scheduler"],
        [[*graph, duration(result), gigabytes(result.driver_bytes)]],
        "Planning ends when the scheduler has the graph, whose size is that of its pickled tasks.",
    )
    session.goal("planning, s", plan["seconds"], most=30)
    session.goal("graph, MB", plan["bytes"] / 1e6, most=20)
