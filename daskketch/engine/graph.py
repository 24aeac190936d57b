"""Dask tasks on values that stay with the workers between passes: map, all-to-all exchange and reduce.

Every value keeps the tasks that made it, so Dask can spill it to disk, and can make it again if a worker dies.
"""

import pickle
import uuid
import warnings
from collections.abc import Callable, Mapping, Sequence
from contextlib import nullcontext
from dataclasses import is_dataclass
from typing import Any

import dask
import numpy as np
import pandas as pd
import pyarrow as pa
from dask.delayed import Delayed

from daskketch.engine.envelope import Envelope
from daskketch.threads import one_blas_thread

_PARTITION_BYTES = 256 << 20
_COPIES_IN_A_MERGE = 3
_WORTH_A_THREAD = 4 << 20
_MOST_ITEM_TASKS = 5000


class _Value:
    """A result that Dask neither looks inside nor prints, and whose size it knows."""

    def __init__(self, value: Any) -> None:
        self.value = value

    def __repr__(self) -> str:
        return "<daskketch result>"

    def __sizeof__(self) -> int:
        return _count_bytes(self.value)


def _count_bytes(value: Any) -> int:
    if isinstance(value, list | tuple):
        return sum(map(_count_bytes, value))
    if isinstance(value, Mapping):
        return _count_bytes(list(value.values()))
    if is_dataclass(value) or hasattr(value, "indptr"):
        return _count_bytes(vars(value))
    return getattr(value, "nbytes", 32)


class _Call:
    def __init__(self, function: Callable[..., Any], arguments: Sequence[Any]) -> None:
        self.function = function
        self.arguments = [(True, None) if isinstance(each, Delayed) else (False, each) for each in arguments]

    def __call__(self, *inputs: Any) -> _Value:
        given = (each.value if isinstance(each, _Value) else each for each in inputs)
        arguments = [next(given) if is_input else each for is_input, each in self.arguments]
        with one_blas_thread():
            return _Value(self.function(*arguments))

    def on_frame(self, frame: pd.DataFrame) -> _Value:
        items = [pickle.loads(item) for item in frame.sort_values("source")["item"]]
        return _Call(self.function, items)()


class Graph:
    """Builds and runs tasks on a scheduler: a Dask client, or the name of a local one."""

    def __init__(self, scheduler: Any, threads: int, room: int | None = None) -> None:
        """`room` is the bytes that a task's result may take on the smallest worker, if there is a limit."""
        self.scheduler, self.threads = scheduler, threads
        self._partition_bytes = (
            min(_PARTITION_BYTES, room // _COPIES_IN_A_MERGE) if room else _PARTITION_BYTES
        )

    def call(self, function: Callable[..., Any], *arguments: Any, worker: str | None = None) -> Delayed:
        """A task. Arguments that are tasks are replaced by their results. `worker` is a wish, not a rule."""
        name = "daskketch-" + getattr(function, "__name__", "step").strip("_").replace("_", "-")
        inputs = [each for each in arguments if isinstance(each, Delayed)]
        task = dask.delayed(Envelope(_Call(function, arguments), name), name=name, traverse=False)
        with dask.annotate(workers=[worker], allow_other_workers=True) if worker else nullcontext():
            return task(*inputs, dask_key_name=f"{name}-{uuid.uuid4().hex}")

    def locate(self, tasks: Sequence[Delayed]) -> list[str | None]:
        """A worker that holds each persisted result, if one does by now.

        Left to itself, Dask evens out the queues as it assigns each task, and so moves large inputs about.
        """
        if isinstance(self.scheduler, str):
            return [None] * len(tasks)
        holders = self.scheduler.who_has(tasks)
        return [min(holders.get(task.key, ()), default=None) for task in tasks]

    def share(self, value: Any) -> Delayed:
        """A large argument of many tasks, which is sent to the cluster once."""
        return self.call(_shared, value)

    def unzip(self, tasks: Sequence[Delayed], n_items: int) -> list[list[Delayed]]:
        """Each task gives a sequence. Returns the tasks of all first items, of all second items, and so on."""
        # A whole result that waited for its items to be wanted would be spilled, and read back for each.
        with dask.annotate(priority=1):
            return [[self.call(_item, task, at) for task in tasks] for at in range(n_items)]

    def shuffle(
        self, function: Callable[..., Any], tasks: Sequence[Delayed], n_targets: int
    ) -> list[Delayed]:
        """Each task gives an item for each target. Each target calls `function` on its items, in their order.

        As in Dask's own collections, a small shuffle is a task for each item, and a large one is peer-to-peer.
        That copies the items more often, but its graph does not grow with the square of the data.
        """
        if isinstance(self.scheduler, str) or len(tasks) * n_targets <= _MOST_ITEM_TASKS:
            targets = zip(self.unzip(tasks, n_targets), self._deal(n_targets), strict=True)
            return [self.call(function, *items, worker=worker) for items, worker in targets]
        from dask.dataframe import from_delayed

        frames = [dask.delayed(_packed)(source, task) for source, task in enumerate(tasks)]
        items = from_delayed(frames, meta=_packed(0, _Value([])), verify_meta=False)
        shuffled = items.set_index("target", divisions=list(range(n_targets + 1)), shuffle_method="p2p")
        return [dask.delayed(_Call(function, ()).on_frame)(frame) for frame in shuffled.to_delayed()]

    def _deal(self, n_tasks: int) -> list[str | None]:
        """A worker for each task, in equal runs, so that neighbours can be summed where they lie."""
        threads = {} if isinstance(self.scheduler, str) else self.scheduler.nthreads()
        slots = [worker for worker in sorted(threads) for _ in range(threads[worker])] or [None]
        return [slots[at * len(slots) // n_tasks] for at in range(n_tasks)]

    def count_partitions(self, nbytes: int) -> int:
        """Enough that each is small beside a worker's memory, and that no thread is idle."""
        needed = max(1, -(-nbytes // self._partition_bytes))
        return max(needed, min(-(-needed // self.threads) * self.threads, nbytes // _WORTH_A_THREAD))

    def count_bytes(self, tasks: Sequence[Delayed]) -> int:
        return sum(self.compute(*(self.call(_count_bytes, task) for task in tasks)))

    def reduce(self, function: Callable[..., Any], tasks: Sequence[Delayed], fan_in: int = 4) -> Delayed:
        """Combine results in a tree, with a function that takes any number of them."""
        while True:
            tasks = [self.call(function, *tasks[at : at + fan_in]) for at in range(0, len(tasks), fan_in)]
            if len(tasks) == 1:
                return tasks[0]

    def persist(self, *groups: Sequence[Delayed]) -> list[list[Delayed]]:
        """Run the tasks, and keep their results where they are."""
        kept = iter(self._run(dask.persist, [task for group in groups for task in group]))
        return [[next(kept) for _ in group] for group in groups]

    def compute(self, *tasks: Delayed) -> list[Any]:
        return [result.value for result in self._run(dask.compute, tasks)]

    def _run(self, method: Callable[..., Any], tasks: Sequence[Delayed]) -> Any:
        faults: Any = nullcontext
        if not isinstance(self.scheduler, str):
            from daskketch.engine.cluster import explaining_faults as faults
        with faults(), warnings.catch_warnings():
            # Scattering would avoid this warning, but scattered data are lost with their worker.
            warnings.filterwarnings("ignore", "Sending large graph")
            return method(*tasks, scheduler=self.scheduler, optimize_graph=False, traverse=False)


def _shared(value: Any) -> Any:
    return value


def _item(items: Sequence[Any], at: int) -> Any:
    return items[at]


def _packed(source: int, items: _Value) -> pd.DataFrame:
    packed = pa.array([pickle.dumps(item, protocol=5) for item in items.value], pa.large_binary())
    columns = {
        "target": np.arange(len(packed)),
        "source": source,
        "item": pd.arrays.ArrowExtensionArray(packed),
    }
    return pd.DataFrame(columns)
