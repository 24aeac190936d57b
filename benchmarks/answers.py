"""What contenders that fit a model hand back, so that they can be compared."""

import os
from collections.abc import Callable, Iterable
from typing import Any, TypeAlias

Run: TypeAlias = Callable[[], Any]

M, J = 2000, 10
SLOPES = ("x1", "x2", "x3", "x4", "x5")  # the first regressors of every workload


def answer(params: Iterable[float], errors: Iterable[float] | None = None) -> dict[str, Any]:
    """Coefficients and standard errors, given in an order that starts with `SLOPES`."""
    return {
        "params": [float(value) for value in params][: len(SLOPES)],
        "errors": None if errors is None else [float(value) for value in errors][: len(SLOPES)],
    }


def cores() -> int:
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1
