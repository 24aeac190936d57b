"""The tasks of a pass, and the tree that sums their results."""

import uuid
from collections.abc import Callable, Iterator, Sequence
from contextlib import AbstractContextManager, nullcontext
from dataclasses import dataclass, replace
from typing import Any

from daskketch.engine.blas import one_blas_thread
from daskketch.operators.fold import Fold, Partial
from daskketch.sources.base import Part, Piece, Reader


class Work:
    """What all tasks of a pass share. It is no dataclass, so that Dask neither looks inside nor prints it."""

    def __init__(self, fold: Fold, reader: Reader, single_use: bool = False) -> None:
        self.fold, self.reader, self.single_use = fold, reader, single_use
        self.on_piece: Callable[[Piece], None] | None = None  # for threads of the driver only

    def __repr__(self) -> str:
        return "<daskketch pass>"

    def read(self, parts: Sequence[Part]) -> Partial:
        def pieces() -> Iterator[Piece]:
            for piece in self.reader.read(parts):
                if self.on_piece:
                    self.on_piece(piece)
                yield piece

        return self.fold.over(pieces, single_use=self.single_use)


@dataclass(frozen=True, repr=False)
class _Read:
    parts: Sequence[Part]

    def __call__(self, work: Work, *blocks: Any) -> Partial:
        filled = [replace(part, address=block) for part, block in zip(self.parts, blocks, strict=False)]
        with _one_blas_thread(work):
            return work.read(filled or self.parts)


def _sum(work: Work, *partials: Partial) -> Partial:
    with _one_blas_thread(work):
        return work.fold.combine(partials)


def build_tree(
    work: Work, groups: Sequence[Sequence[Part]], lazy: bool, fan_in: int
) -> tuple[Any, list[Any]]:
    """The Dask task of the whole result, and the task of each group."""
    from dask import delayed

    token = uuid.uuid4().hex  # random, since a digest of the arguments would be one of the credentials too
    shared = delayed(work, name=f"daskketch-plan-{token}", traverse=False)
    leaves = []
    for number, parts in enumerate(groups):
        blocks = [part.address for part in parts] if lazy else []
        task = _Read([replace(part, address=None) for part in parts] if lazy else parts)
        call = delayed(task, name="daskketch-read", traverse=False)
        leaves.append(call(shared, *blocks, dask_key_name=(f"daskketch-read-{token}", number)))
    level, depth = leaves, 0
    while len(level) > 1 or not depth:
        depth += 1
        level = [
            delayed(_sum)(
                shared, *level[at : at + fan_in], dask_key_name=(f"daskketch-sum-{token}", depth, at)
            )
            for at in range(0, len(level), fan_in)
        ]
    return level[0], leaves


def _one_blas_thread(work: Work) -> AbstractContextManager[None]:
    return one_blas_thread() if work.fold.reduction.whole_rows else nullcontext()
