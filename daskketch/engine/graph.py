"""Dask tasks on values that stay with the workers between passes: map, all-to-all exchange and reduce.

Every value keeps the tasks that made it, so Dask can spill it to disk, and can make it again if a worker dies.
"""

import uuid
import warnings
from collections.abc import Callable, Mapping, Sequence
from dataclasses import is_dataclass
from operator import itemgetter
from typing import Any

import dask
from dask.delayed import Delayed

from daskketch.engine.blas import one_blas_thread



class _Value:
    """A result that Dask neither looks inside nor prints, and whose size it knows."""

    def __init__(self, value: Any) -> None:
        self.value = value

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

    def __call__(self, *inputs: _Value) -> _Value:
        given = iter(inputs)
        arguments = [next(given).value if is_input else each for is_input, each in self.arguments]
        with one_blas_thread():
            return _Value(self.function(*arguments))


class Graph:
    """Builds and runs tasks on a scheduler: a Dask client, or the name of a local one."""

    def __init__(self, scheduler: Any, threads: int) -> None:
        self.scheduler, self.threads = scheduler, threads

    def call(self, function: Callable[..., Any], *arguments: Any) -> Delayed:
        """A task. Arguments that are tasks are replaced by their results."""
        name = "daskketch-" + getattr(function, "__name__", "step").strip("_").replace("_", "-")
        inputs = [each for each in arguments if isinstance(each, Delayed)]
        task = dask.delayed(_Call(function, arguments), name=name, traverse=False)
        return task(*inputs, dask_key_name=f"{name}-{uuid.uuid4().hex}")

    def share(self, value: Any) -> Delayed:
        """A large argument of many tasks, which is sent to the cluster once."""
        return self.call(_shared, value)

    def select(self, task: Delayed, position: int) -> Delayed:
        return self.call(itemgetter(position), task)

    def exchange(self, tasks: Sequence[Delayed], n_targets: int) -> list[list[Delayed]]:
        """Each task gives a list with an item for each target. Returns each target's items."""
        return [[self.select(task, target) for task in tasks] for target in range(n_targets)]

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
        with warnings.catch_warnings():
            # Scattering would avoid this warning, but scattered data are lost with their worker.
            warnings.filterwarnings("ignore", "Sending large graph")
            return method(*tasks, scheduler=self.scheduler, optimize_graph=False, traverse=False)


def _shared(value: Any) -> Any:
    return value
