"""The tasks of a pass, and the tree that sums their results."""

import uuid
from collections.abc import Callable, Iterator, Sequence
from contextlib import nullcontext
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

from daskketch.engine.checkpoint import SavedPass
from daskketch.engine.envelope import Envelope
from daskketch.engine.plan import may_share_input
from daskketch.reductions.fold import Fold, Partial, fold_pieces
from daskketch.sources.base import Part, Piece, Reader
from daskketch.threads import one_blas_thread

_MOST_UNREAD = 16 << 20


class Link:
    """A task's line to the driver. This one leads nowhere."""

    def reading(self, *labels: str) -> None:
        """Tell of parts that were reached. It raises if the pass has ended."""

    def run(self, task: Callable[..., Any], *inputs: Any) -> Any:
        return task(*inputs)


@dataclass(frozen=True, repr=False)
class _Unread:
    """Small blocks are batched before sketching, until they are about as large as an accumulator."""

    parts: list[Part]
    nbytes: int

    def __sizeof__(self) -> int:
        return self.nbytes


class Work:
    """What all tasks of a pass share. It is no dataclass, so that Dask neither looks inside nor prints it."""

    def __init__(
        self, folds: Sequence[Fold], reader: Reader, single_use: bool, saved_pass: SavedPass | None
    ) -> None:
        self.folds, self.reader, self.single_use, self.saved_pass = folds, reader, single_use, saved_pass
        self.state_bytes = sum(fold.reduction.nbytes(fold.expected_width) for fold in folds)
        self.link = Link()

    def __repr__(self) -> str:
        return "<daskketch pass>"

    def read(self, parts: Sequence[Part], folds: Sequence[Fold] | None = None) -> list[Partial]:
        def pieces() -> Iterator[Piece]:
            for piece in self.reader.read(parts):
                self.link.reading(piece.part)
                yield piece

        return fold_pieces(folds or self.folds, pieces, self.single_use)

    def combine(self, results: Sequence[list[Partial]]) -> list[Partial]:
        return [fold.combine(each) for fold, each in zip(self.folds, zip(*results, strict=True), strict=True)]

    def take_or_read(self, span: range, parts: Sequence[Part]) -> list[Partial]:
        if self.saved_pass is None:
            return self.read(parts)
        self.saved_pass.check_shared()
        result = self.saved_pass.take(span)
        if result is None:
            result = self.read(parts)
            self.saved_pass.put(span, result)
        self.link.reading(*(part.label for part in parts))
        return result

    def read_block(self, part: Part, block: Any) -> list[Partial] | _Unread:
        from dask.sizeof import sizeof

        unread = _Unread([replace(part, address=block)], sizeof(block))
        return unread if self._may_wait(unread) else self.read(unread.parts)

    def sum(self, last: bool, *results: list[Partial] | _Unread) -> list[Partial] | _Unread:
        partials = [each for each in results if isinstance(each, list)]
        waiting = [each for each in results if isinstance(each, _Unread)]
        if waiting:
            parts = [part for each in waiting for part in each.parts]
            unread = _Unread(parts, sum(each.nbytes for each in waiting))
            if not (partials or last) and self._may_wait(unread):
                return unread
            partials.append(self.read(parts))
        return self.combine(partials) if last or len(partials) > 1 else partials[0]

    def _may_wait(self, unread: _Unread) -> bool:
        return unread.nbytes < min(self.state_bytes, _MOST_UNREAD)


class _Task:
    """A method of `Work` with its first arguments, which Dask neither looks inside nor prints."""

    def __init__(self, method: Callable[..., Any], *arguments: Any) -> None:
        self.method, self.arguments = method, arguments

    def __repr__(self) -> str:
        return self.method.__name__

    def __call__(self, work: Work, *inputs: Any) -> Any:
        with one_blas_thread() if any(fold.reduction.whole_rows for fold in work.folds) else nullcontext():
            return work.link.run(partial(self.method, work, *self.arguments), *inputs)


def build_tree(
    work: Work, parts: Sequence[Part], spans: Sequence[range] | None, threads: int, fan_in: int
) -> Any:
    """The Dask task of the whole result. Without `spans`, each part's address is the task of its block."""
    from dask import delayed

    token = uuid.uuid4().hex  # random, since a digest of the arguments would be one of the credentials too
    shared = Envelope(work, repr(work))
    if may_share_input(spans, threads):
        shared = delayed(shared, name=f"daskketch-plan-{token}", traverse=False)

    def node(kind: str, place: tuple[int, ...], task: _Task, *inputs: Any) -> Any:
        call = delayed(Envelope(task, repr(task)), name=f"daskketch-{kind}", traverse=False)
        return call(shared, *inputs, dask_key_name=(f"daskketch-{kind}-{token}", *place))

    if spans is None:
        # A task with several blocks would hold them all at once, and pull them from other workers.
        level = [
            node("read", (at,), _Task(Work.read_block, replace(part, address=None)), part.address)
            for at, part in enumerate(parts)
        ]
    else:
        level = [
            node("read", (at,), _Task(Work.take_or_read, span, parts[span.start : span.stop]))
            for at, span in enumerate(spans)
        ]
    depth = 0
    while len(level) > 1 or not depth:
        depth, task = depth + 1, _Task(Work.sum, len(level) <= fan_in)
        level = [
            node("sum", (depth, at), task, *level[at : at + fan_in]) for at in range(0, len(level), fan_in)
        ]
    return level[0]
