"""Runs and counts the passes over a source: on the Dask client if there is one, and otherwise on local threads."""

import sys
import threading
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import CancelledError
from contextlib import contextmanager
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any

from daskketch.engine import plan
from daskketch.engine.checkpoint import Checkpoint
from daskketch.engine.envelope import Envelope
from daskketch.engine.progress import Progress
from daskketch.engine.tasks import Link, Work, build_tree
from daskketch.errors import SketchError
from daskketch.reductions.base import Operator
from daskketch.reductions.fold import Fold, Partial, request_of
from daskketch.sources.base import Part, Request, RowGroup, Source

_FOOTERS_IN_A_TASK = 500


@dataclass
class Reads:
    """What has been read. Results that came from a checkpoint do not count as a pass."""

    passes: int = 0
    nbytes: int = 0  # as the parts estimate their stored size


@dataclass(repr=False)
class Dataset:
    source: Source
    client: Any = None
    progress: bool | None = None
    checkpoint: Checkpoint | None = None
    parts: Sequence[Part] | None = None  # None means all of the source
    reads: Reads = field(default_factory=Reads)  # shared with the copies that `dataclasses.replace` makes

    def run(self, *folds: Fold, title: str) -> Sequence[Partial]:
        """One pass, which gives a result for each fold. Their columns are in their final order."""
        for fold in folds:
            if isinstance(fold.reduction, Operator):
                fold.check_size()
        source, client, request = self.source, self.active_client(), request_of(folds)
        parts = self.parts_for(request)
        saved_pass = self.checkpoint.saved_pass(folds, parts) if self.checkpoint else None
        if saved_pass and (kept := saved_pass.take()):
            return kept
        work = Work(folds, source.reader(request), source.single_use, saved_pass)
        with Progress(parts, title, self.progress) as bar:
            if client is not None:
                results = self._run_on_cluster(client, work, parts, bar)
            elif len(parts) <= 1 and not source.lazy:
                results = work.combine([work.read(parts)])
            else:
                results = _run_locally(self._tree(work, parts, self.threads()), work, bar, source.on_driver)
        self.count_pass(parts)
        if (
            saved_pass
        ):  # so that a rerun gives later passes the very same numbers, and finds their results too
            saved_pass.put(None, results)
        return results

    def count_pass(self, parts: Sequence[Part]) -> None:
        self.reads.passes += 1
        self.reads.nbytes += sum(part.nbytes for part in parts)

    def parts_for(self, request: Request) -> Sequence[Part]:
        return self.source.parts(request) if self.parts is None else self.parts

    def allow_rereading(self) -> None:
        """Call this before a pass that another will follow. It copies a single-use stream to disk."""
        self.source = self.source.rereadable()

    def _run_on_cluster(self, client: Any, work: Work, parts: Sequence[Part], bar: Progress) -> list[Partial]:
        from dask import delayed

        from daskketch.engine.cluster import explaining_faults

        with explaining_faults():
            session, threads, room = prepared(client)
            if self.source.lazy and not client.nthreads():
                # A collection's own tasks are in no envelope, so the first worker is tried with one that is.
                delayed(Envelope(int, "check"), name="daskketch-check")().compute(scheduler=client)
            # Other reductions state only an upper bound of their size.
            work.folds = [
                replace(f, room=room) if isinstance(f.reduction, Operator) else f for f in work.folds
            ]
            for fold in work.folds:
                fold.nbytes(fold.least_width)
            return session.compute(client, partial(self._tree, work, parts, threads), work, bar)

    def _tree(self, work: Work, parts: Sequence[Part], threads: int) -> Any:
        spans = None
        if work.saved_pass:
            spans = plan.cut_around(parts, work.saved_pass.spans(len(parts)), threads, work.state_bytes)
        elif not self.source.lazy:
            spans = plan.cut(parts, threads, work.state_bytes)
        # Levels may be far more numerous than guessed, and then a sum must hold as few accumulators as it can.
        guessed = any(fold.expected_width > fold.least_width for fold in work.folds)
        return build_tree(work, parts, spans, threads, 2 if guessed else plan.fan_in(work.state_bytes))

    def survey(self, request: Request) -> list[RowGroup]:
        """The row groups that a pass would read, from the footers alone."""
        surveyor = getattr(self.source, "surveyor", None)
        if surveyor is None:
            raise SketchError("Only Parquet files have row groups, and these data are not files.")
        task, client = surveyor(request), self.active_client()
        parts = self.source.parts(request)
        if client is None and len(parts) <= _FOOTERS_IN_A_TASK:
            return task(parts)
        if client is None:
            return _survey(task, parts, self.threads(), "threads")
        from daskketch.engine.cluster import explaining_faults

        with explaining_faults():
            return _survey(task, parts, prepared(client)[1], client)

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
        return prepared(client)[1]


def prepared(client: Any) -> tuple[Any, int, int | None]:
    """The session on a cluster that passed its checks, its threads, and the room for an accumulator."""
    from daskketch.engine.cluster import session_of

    if client.status != "running":
        raise SketchError(f"The Dask client is {client.status}. Connect a new one, or leave client= out.")
    session, threads = session_of(client), client.nthreads()
    # A cluster that scales with its load has no workers yet, and needs tasks to ask for some.
    return session, sum(threads.values()) or 64, session.preflight.room(client, threads)


def _survey(
    task: Callable[..., list[RowGroup]], parts: Sequence[Part], threads: int, scheduler: Any
) -> list[RowGroup]:
    import dask

    size = min(_FOOTERS_IN_A_TASK, max(1, -(-len(parts) // threads)))
    runs = [partial(task, parts[at : at + size]) for at in range(0, len(parts), size)]
    tasks = [dask.delayed(Envelope(run, "survey"), name="daskketch-footers")() for run in runs]
    return [group for found in dask.compute(*tasks, scheduler=scheduler) for group in found]


class _ThreadLink(Link):
    def __init__(self, bar: Progress) -> None:
        self.bar, self.ended = bar, threading.Event()

    def reading(self, *labels: str) -> None:
        if self.ended.is_set():  # after an error or Ctrl-C, Dask leaves running tasks to run on
            raise CancelledError
        self.bar.done(*labels)


def _run_locally(root: Any, work: Work, bar: Progress, on_driver: bool) -> list[Partial]:
    import dask

    named, scheduler = dask.config.get("scheduler", None), local_scheduler()
    if named and not on_driver and named not in (scheduler, "threading"):
        return root.compute(optimize_graph=False)
    with local_link(work, bar):
        return root.compute(scheduler=scheduler, optimize_graph=False)


def local_scheduler() -> str:
    import dask

    named = dask.config.get("scheduler", None)
    return named if named in ("sync", "synchronous", "single-threaded") else "threads"


@contextmanager
def local_link(work: Work, bar: Progress) -> Iterator[None]:
    work.link = link = _ThreadLink(bar)
    try:
        yield
    finally:
        link.ended.set()
