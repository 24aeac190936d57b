"""Runs a pass on a Dask cluster, whose tasks report progress and mistakes to the driver as events."""

import threading
import time
import uuid
from collections.abc import Callable, Iterator, Mapping
from concurrent.futures import CancelledError
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Any
from weakref import WeakKeyDictionary

from distributed import KilledWorker, LocalCluster, Reschedule, get_worker, rejoin, secede
from distributed.comm import CommClosedError

from daskketch._version import __version__
from daskketch.engine.allocator import reusing_memory
from daskketch.engine.preflight import Preflight, check_version
from daskketch.engine.progress import Progress
from daskketch.engine.tasks import Link, Work
from daskketch.errors import SketchError

_SECONDS_BETWEEN_REPORTS = 0.25
_SECONDS_BETWEEN_CHECKS = 5
_RESUME = "With checkpoint=, a run can go on from where it stopped."


@dataclass(frozen=True)
class _Failure:
    """Stands for a result. Were the error raised in its task, the worker would log a traceback."""

    message: str


class _WorkerLink(Link):
    def __init__(self, topic: str, token: str, watched: bool) -> None:
        self.topic, self.token, self.watched, self.version = topic, token, watched, __version__

    def run(self, task: Callable[..., Any], *inputs: Any) -> Any:
        for each in inputs:
            if isinstance(each, _Failure):
                return each
        _task.labels, _task.reported = set(), time.monotonic()
        try:
            check_version(__version__, "", "a worker that joined later", self.version)
            with reusing_memory():
                result = task(*inputs)
        except SketchError as error:
            self._send(error=str(error))
            return _Failure(str(error))
        self._report()
        return result

    def reading(self, *labels: str) -> None:
        worker = get_worker()
        state = worker.state.tasks.get(worker.get_current_task())
        if state is not None and state.state == "cancelled":  # Dask cannot stop a thread from outside
            raise Reschedule
        if self.watched:
            _task.labels.update(labels)
            if time.monotonic() > _task.reported + _SECONDS_BETWEEN_REPORTS:
                self._report()

    def _report(self) -> None:
        if _task.labels:
            self._send(labels=list(_task.labels))
        _task.labels, _task.reported = set(), time.monotonic()

    def _send(self, **news: Any) -> None:
        get_worker().log_event(self.topic, {"pass": self.token, **news})


_task = threading.local()  # what the task on this thread has yet to report


class Session:
    """What is kept between the passes on one client."""

    def __init__(self, client: Any) -> None:
        self.preflight, self.topic = Preflight(), f"daskketch-{client.id}"
        self._listeners: dict[str, Callable[[Mapping[str, Any]], None]] = {}
        client.subscribe_topic(self.topic, self._hear)

    def _hear(self, event: tuple[float, Mapping[str, Any]]) -> None:
        if listener := self._listeners.get(event[1]["pass"]):
            listener(event[1])

    def compute(self, client: Any, root: Callable[[], Any], work: Work, bar: Progress) -> Any:
        """The result of the task that `root` gives. It is called once `work` has its link to the driver."""
        token, ended, errors = uuid.uuid4().hex, threading.Event(), []

        def listen(news: Mapping[str, Any]) -> None:
            bar.done(*news.get("labels", ()))
            if "error" in news:
                errors.append(news["error"])
                ended.set()

        work.link, self._listeners[token] = _WorkerLink(self.topic, token, bar.shown), listen
        future = client.compute(root(), optimize_graph=False)
        try:
            future.add_done_callback(lambda _: ended.set())
            with _outside_the_thread_pool():
                checked = time.monotonic()
                while not (ended.wait(0.5) or future.done() or client.status != "running"):
                    # A worker without the package cannot report that it failed to fetch a partial result.
                    if time.monotonic() > checked + _SECONDS_BETWEEN_CHECKS:
                        self.preflight.check_workers(client, client.nthreads(), ", which joined later")
                        checked = time.monotonic()
                result = _Failure(errors[0]) if errors else client.gather(future, direct=_direct(client))
        finally:
            del self._listeners[token]
            future.release()  # after a mistake or Ctrl-C, this cancels all tasks that are left
        if isinstance(result, _Failure):
            raise SketchError(result.message)
        return result


def _direct(client: Any) -> bool | None:
    """A result need not pass through the scheduler where the workers are sure to be within reach."""
    return True if client.direct_to_workers is None and isinstance(client.cluster, LocalCluster) else None


@contextmanager
def _outside_the_thread_pool() -> Iterator[None]:
    """A fit that is itself a Dask task gives up its thread while it waits, or its own tasks might find none."""
    try:
        secede()
    except (ValueError, KeyError, AttributeError):  # this is no task, or it has left the pool already
        seceded = False
    else:
        seceded = True
    try:
        yield
    finally:
        if seceded:
            rejoin()


_sessions: "WeakKeyDictionary[Any, Session]" = WeakKeyDictionary()
_opening = threading.Lock()


def session_of(client: Any) -> Session:
    with _opening:
        if client not in _sessions:
            _sessions[client] = Session(client)
        return _sessions[client]


@contextmanager
def explaining_faults() -> Iterator[None]:
    """Turns the ways in which a cluster fails into errors that say what to do."""
    try:
        yield
    except KilledWorker as error:
        raise SketchError(
            f"{error.allowed_failures + 1} workers died in turn on the same task, the last at "
            f"{error.last_worker.address}. Most often they ran out of memory, as their logs would show. Give "
            f"each more memory or fewer threads, lower m or J, or write smaller row groups. {_RESUME}"
        ) from None
    except (CancelledError, CommClosedError):
        raise SketchError(f"The cluster cancelled the pass, or its scheduler was lost. {_RESUME}") from None
    except ImportError as error:
        if (error.name or "").partition(".")[0] == "daskketch":
            check_version(None, str(error), "a worker that joined later")
        raise
    except SketchError as error:
        raise error.with_traceback(None) from None
