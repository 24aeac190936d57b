"""A matrix in memory on one thread, against `scipy.linalg.clarkson_woodruff_transform`."""

from collections.abc import Iterator
from contextlib import contextmanager
from functools import partial
from typing import Literal

import numpy as np

from benchmarks.answers import Run
from benchmarks.harness import Contender
from benchmarks.session import Session, duration, figure

BUCKETS = 20_000
ROWS = {20: 4_000_000, 500: 200_000}  # by number of columns
ORDERS = {"C": "row-major", "F": "column-major"}


@contextmanager
def sketching(tool: str, shape: tuple[int, int], order: Literal["C", "F"]) -> Iterator[Run]:
    matrix = np.empty(shape, order=order)
    np.random.default_rng(0).random(out=matrix)
    if tool == "scipy":
        from scipy.linalg import clarkson_woodruff_transform

        sketch = partial(clarkson_woodruff_transform, matrix, BUCKETS, 1)
    else:
        import daskketch as dsk

        sketch = partial(dsk.sketch, matrix, m=BUCKETS, seed=1, progress=False)
    sketch()
    yield lambda: sketch() is not None


def run(session: Session) -> None:
    rows, ratios = [], []
    for width, nrows in ROWS.items():
        shape = (max(round(nrows * session.settings.scale), 2 * BUCKETS), width)
        for order, layout in ORDERS.items():
            title = f"{shape[0]:,} × {width}, {layout}"
            contenders = {
                tool: Contender(
                    f"{__name__}:sketching", {"tool": tool, "shape": shape, "order": order}, cores=1
                )
                for tool in ("scipy", "daskketch")
            }
            scipy, ours = session.race(title, contenders).values()
            ratios.append(scipy.seconds / ours.seconds)
            rows.append([title, duration(scipy), duration(ours), figure(ratios[-1])])
    session.table(f"One core, m = {BUCKETS:,}", ["", "SciPy", "daskketch", "Times faster"], rows)
    session.goal("times faster than SciPy, at the least", min(ratios), least=1)
