"""The progress bar, in bytes of input. It goes to standard error, or to the notebook."""

import sys
import threading
from collections.abc import Sequence
from typing import Any

from daskketch.sources.base import Part


def wanted(progress: bool | None) -> bool:
    if progress is not None:
        return progress
    return "ipykernel" in sys.modules or bool(sys.stderr and sys.stderr.isatty())


class Progress:
    """Counts each part once, however often it is read."""

    def __init__(self, parts: Sequence[Part], title: str, progress: bool | None) -> None:
        self._left = {part.label: max(part.nbytes, 1) for part in parts}
        self._lock = threading.Lock()
        self._bar: Any = None
        if wanted(progress):
            from tqdm import tqdm

            # Unless it was asked for, a pass that ends within a second shows nothing.
            delay = 0 if progress else 1
            self._bar = tqdm(
                desc=title, total=sum(self._left.values()), unit="B", unit_scale=True, delay=delay
            )

    @property
    def shown(self) -> bool:
        return self._bar is not None

    def done(self, *labels: str) -> None:
        if self._bar is not None:
            with self._lock:
                self._bar.update(sum(self._left.pop(label, 0) for label in labels))

    def __enter__(self) -> "Progress":
        return self

    def __exit__(self, failure: object, *details: object) -> None:
        if failure is None:
            self.done(*self._left)
        if self._bar is not None:
            self._bar.close()


class Iterations:
    """Counts a solver's steps, whose total is not known."""

    def __init__(self, title: str, progress: bool | None) -> None:
        self._bar: Any = None
        if wanted(progress):
            from tqdm import tqdm

            self._bar = tqdm(desc=title, unit=" steps", delay=0 if progress else 1)

    def step(self, state: str) -> None:
        if self._bar is not None:
            self._bar.set_postfix_str(state, refresh=False)
            self._bar.update()

    def __enter__(self) -> "Iterations":
        return self

    def __exit__(self, *details: object) -> None:
        if self._bar is not None:
            self._bar.close()
