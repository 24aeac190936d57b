"""What contenders that fit a model hand back, so that they can be compared."""

import os
from collections.abc import Callable, Iterable
from typing import Any, TypeAlias

Run: TypeAlias = Callable[[], Any]

M, J = 2000, 10


def answer(params: Iterable[float], errors: Iterable[float] | None = None) -> dict[str, Any]:
    """The coefficients and standard errors of a dataset's `slopes`."""
    return {
        "params": [float(value) for value in params],
        "errors": None if errors is None else [float(value) for value in errors],
    }


def cores() -> int:
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1
