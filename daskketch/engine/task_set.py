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
        room = prepared(self.client)[2] if self.client else None
        self.graph = Graph(self.client or local_scheduler(), dataset.threads(), room)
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
        return self.run_several([fold], [given], title=title)[0]

    def run_several(
        self, folds: Sequence[Fold], given: Sequence[Sequence[Delayed] | None], *, title: str
    ) -> list[tuple[list[Tally], list[Delayed], list[Delayed]]]:
        """One pass, which gives each fold what `run_with_heads` does."""
        dataset, graph = self.dataset, self.graph
        work = Work(folds, dataset.source.reader(self.request), False, None)
        shared = graph.share(work) if plan.may_share_input(self.spans, graph.threads) else work
        if self.spans is None:
            inputs = [([replace(part, address=None)], part.address) for part in self.parts]
        else:
            inputs = [(list(self.parts[span.start : span.stop]), None) for span in self.spans]
        tasks = [
            graph.call(_read, shared, *each, *(own[at] if own else None for own in given))
            for at, each in enumerate(inputs)
        ]
        kept: list[list[Delayed]] = []

        def submit() -> Delayed:
            kept.extend(graph.persist(*graph.unzip(tasks, 1 + 2 * len(folds))))
            return graph.call(_listed, *kept[0])

        try:
            with Progress(self.parts, title, dataset.progress) as bar:
                tallies = self._wait(submit, work, bar)
            for tally in tallies:
                if not isinstance(tally, list):
                    raise SketchError(tally.message)
            dataset.count_pass(self.parts)
            return [
                ([each[at] for each in tallies], kept[1 + 2 * at], kept[2 + 2 * at])
                for at in range(len(folds))
            ]
        finally:
            kept.clear()  # after a mistake or Ctrl-C, this cancels the tasks that are left

    def _wait(self, submit: Any, work: Work, bar: Progress) -> list[Any]:
        if self.client is None:
            with local_link(work, bar):
                return self.graph.compute(submit())[0]
        from daskketch.engine.cluster import explaining_faults

        with explaining_faults():
            return prepared(self.client)[0].compute(self.client, submit, work, bar).value


def _read(work: Work, parts: list[Part], block: Any, *given: Any) -> tuple[Any, ...]:
    parts = parts if block is None else [replace(parts[0], address=block)]
    result = work.link.run(partial(_fold, work, given, parts))
    return result if isinstance(result, tuple) else (result, *[None] * 2 * len(given))


def _fold(work: Work, given: Sequence[Any], parts: Sequence[Part]) -> tuple[Any, ...]:
    """The folds' tallies, and then each one's result and its head."""
    reductions = []
    for fold, own in zip(work.folds, given, strict=True):
        assert isinstance(fold.reduction, TaskReduction)
        reductions.append(fold.reduction.with_given(own))
    results = work.read(parts, [replace(f, reduction=r) for f, r in zip(work.folds, reductions, strict=True)])
    finished = [reduction.finish(result.state) for reduction, result in zip(reductions, results, strict=True)]
    pairs = ((each, getattr(each, "head", None)) for each in finished)
    return [result.tally for result in results], *(item for pair in pairs for item in pair)


def _listed(*tallies: Any) -> list[Any]:
    return list(tallies)
