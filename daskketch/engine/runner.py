"""Runs a fold over a source: on the Dask client if there is one, and otherwise on local threads."""

import sys
import threading
from collections.abc import Callable, Sequence
from concurrent.futures import CancelledError
from dataclasses import dataclass
from functools import partial
from typing import Any

from daskketch.engine import plan
from daskketch.engine.progress import Progress
from daskketch.engine.tasks import Work, build_tree
from daskketch.errors import SketchError
from daskketch.operators.fold import Fold, Partial
from daskketch.sources.base import Part, Piece, Request, RowGroup, Source

_FOOTERS_IN_A_TASK = 500


class _Survey:
    """A call that Dask neither looks inside nor prints."""

    def __init__(self, call: Callable[..., list[RowGroup]]) -> None:
        self.call = call

    def __call__(self, *arguments: Any) -> list[RowGroup]:
        return self.call(*arguments)


@dataclass(frozen=True, repr=False)
class Runner:
    source: Source
    client: Any = None
    progress: bool | None = None

    def run(self, fold: Fold, parts: Sequence[Part] | None = None, title: str = "sketching") -> Partial:
        """One pass over `parts`, or over all. The result's columns are in their final order."""
        source, client = self.source, self.active_client()
        parts = source.parts(fold.request) if parts is None else parts
        work = Work(fold, source.reader(fold.request), source.single_use)
        state_bytes = fold.reduction.nbytes(fold.expected_width)
        with Progress(parts, title, self.progress) as bar:
            if client is None and not source.lazy and len(parts) <= 1:
                return fold.combine([work.read(parts)])
            groups = plan.group_parts(parts, self.threads(), state_bytes, source.lazy)
            root, leaves = build_tree(work, groups, source.lazy, plan.fan_in(state_bytes))
            if client is None:
                return _run_locally(root, work, bar, source.on_driver)
            return _run_on_cluster(
                client, root, dict(zip(leaves, groups, strict=True)) if bar.shown else {}, bar
            )

    def survey(self, request: Request) -> list[RowGroup]:
        """The row groups that a pass would read, from the footers alone."""
        surveyor = getattr(self.source, "surveyor", None)
        if surveyor is None:
            raise SketchError("Only Parquet files have row groups, and these data are not files.")
        task, client = _Survey(surveyor(request)), self.active_client()
        parts = self.source.parts(request)
        if client is None and len(parts) <= _FOOTERS_IN_A_TASK:
            return task(parts)
        import dask

        size = min(_FOOTERS_IN_A_TASK, max(1, -(-len(parts) // self.threads())))
        runs = [partial(task, parts[at : at + size]) for at in range(0, len(parts), size)]
        tasks = [dask.delayed(_Survey(run), name="daskketch-footers")() for run in runs]
        return [group for found in dask.compute(*tasks, scheduler=client or "threads") for group in found]

    def active_client(self) -> Any:
        """None for rows that are already in this process: sending them would cost more than sketching them."""
        if self.client is not None and not hasattr(self.client, "compute"):
            raise SketchError(f"client= takes a dask.distributed.Client, not a {type(self.client).__name__}.")
        if self.source.on_driver:
            return None
        if self.client is not None or "distributed" not in sys.modules:
            return self.client
        from dask.base import get_scheduler
        from distributed import Client

        # Dask's own choice: the active client, unless the configuration names another scheduler.
        chosen = getattr(get_scheduler(), "__self__", None)
        return chosen if isinstance(chosen, Client) else None

    def threads(self) -> int:
        import dask
        from dask.system import CPU_COUNT

        client = self.active_client()
        if client is None:
            return dask.config.get("num_workers", None) or CPU_COUNT
        # A cluster that scales with its load has no workers yet, and needs tasks to ask for some.
        return sum(client.nthreads().values()) or 64


def _run_locally(root: Any, work: Work, bar: Progress, on_driver: bool) -> Partial:
    import dask

    named = dask.config.get("scheduler", None)
    scheduler = named if named in ("sync", "synchronous", "single-threaded") else "threads"
    if named and not on_driver and named not in (scheduler, "threading"):
        return root.compute(optimize_graph=False)
    ended = threading.Event()

    def on_piece(piece: Piece) -> None:
        if ended.is_set():  # after an error or Ctrl-C, Dask leaves running tasks to run on
            raise CancelledError
        bar.done(piece.part)

    work.on_piece = on_piece
    try:
        return root.compute(scheduler=scheduler, optimize_graph=False)
    finally:
        ended.set()


def _finished(result: Partial) -> None:
    """Stands for a task's result on the driver, which must not keep the accumulator itself alive."""


def _run_on_cluster(client: Any, root: Any, watched: dict[Any, Sequence[Part]], bar: Progress) -> Partial:
    from dask import delayed
    from distributed import as_completed

    result, *marks = client.compute([root, *map(delayed(_finished), watched)], optimize_graph=False)
    parts_of = dict(zip((mark.key for mark in marks), watched.values(), strict=True))
    try:
        for future in as_completed([result, *marks], loop=client.loop):
            if future is result:
                break
            if future.status == "finished":
                bar.done(*(part.label for part in parts_of[future.key]))
            future.release()
        return result.result()
    finally:
        if client.status == "running":
            client.cancel([result, *marks])
