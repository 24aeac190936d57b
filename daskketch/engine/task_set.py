"""Passes whose results stay on the workers, one for each task, as the input of further work."""

from collections.abc import Sequence
from dataclasses import replace
from functools import partial
from typing import Any

from dask.delayed import Delayed

from daskketch.engine import plan
from daskketch.engine.dataset import Dataset, local_link, local_scheduler, prepared
from daskketch.engine.graph import Graph
from daskketch.engine.progress import Progress
from daskketch.engine.tasks import Work
from daskketch.errors import SketchError
from daskketch.reductions.effects import TaskReduction
from daskketch.reductions.fold import Fold
from daskketch.reductions.tally import Tally
from daskketch.sources.base import Part, Request


class TaskSet:
    """A dataset cut into tasks once, so that the same task meets the same rows in every pass."""

    def __init__(self, dataset: Dataset, request: Request) -> None:
        dataset.allow_rereading()
        self.dataset, self.request, self.client = dataset, request, dataset.active_client()
        self.graph = Graph(self.client or local_scheduler(), dataset.threads())
        self.parts = parts = dataset.parts_for(request)
        self.spans = None if dataset.source.lazy else plan.cut(parts, self.graph.threads, 0)

    def run(
        self, fold: Fold, given: Sequence[Delayed] | None = None, *, title: str
    ) -> tuple[list[Tally], list[Delayed]]:
        """One pass of a `TaskReduction`. Returns each task's tally, and the task that holds its result."""
        return self.run_with_heads(fold, given, title=title)[:2]

    def run_with_heads(
        self, fold: Fold, given: Sequence[Delayed] | None = None, *, title: str
    ) -> tuple[list[Tally], list[Delayed], list[Delayed]]:
        """As `run`, and each result's `head`, which can be read while the result lies on disk."""
        dataset, graph = self.dataset, self.graph
        work = Work([fold], dataset.source.reader(self.request), False, None)
        shared = graph.share(work)
        if self.spans is None:
            inputs = [([replace(part, address=None)], part.address) for part in self.parts]
        else:
            inputs = [(list(self.parts[span.start : span.stop]), None) for span in self.spans]
        tasks = [
            graph.call(_read, shared, own, *each)
            for own, each in zip(given or [None] * len(inputs), inputs, strict=True)
        ]
        kept: list[list[Delayed]] = []

        def submit() -> Delayed:
            kept.extend(graph.persist(*graph.unzip(tasks, 3)))
            return graph.call(_listed, *kept[0])

        try:
            with Progress(self.parts, title, dataset.progress) as bar:
                tallies = self._wait(submit, work, bar)
            for tally in tallies:
                if not isinstance(tally, Tally):
                    raise SketchError(tally.message)
            dataset.count_pass(self.parts)
            return tallies, kept[1], kept[2]
        finally:
            kept.clear()  # after a mistake or Ctrl-C, this cancels the tasks that are left

    def _wait(self, submit: Any, work: Work, bar: Progress) -> list[Any]:
        if self.client is None:
            with local_link(work, bar):
                return self.graph.compute(submit())[0]
        from daskketch.engine.cluster import explaining_faults

        with explaining_faults():
            return prepared(self.client)[0].compute(self.client, submit, work, bar).value


def _read(work: Work, given: Any, parts: list[Part], block: Any) -> tuple[Any, Any, Any]:
    parts = parts if block is None else [replace(parts[0], address=block)]
    result = work.link.run(partial(_fold, work, given, parts))
    return result if isinstance(result, tuple) else (result, None, None)


def _fold(work: Work, given: Any, parts: Sequence[Part]) -> tuple[Tally, Any, Any]:
    (fold,) = work.folds
    assert isinstance(fold.reduction, TaskReduction)
    reduction = fold.reduction.with_given(given)
    (result,) = work.read(parts, [replace(fold, reduction=reduction)])
    finished = reduction.finish(result.state)
    return result.tally, finished, getattr(finished, "head", None)


def _listed(*tallies: Any) -> list[Any]:
    return list(tallies)
