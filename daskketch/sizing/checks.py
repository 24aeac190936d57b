"""Checks that the sizing rules share."""

import math
from numbers import Real

from daskketch.errors import SketchError, warn


def _is_finite(value: object) -> bool:
    return isinstance(value, Real) and not isinstance(value, bool) and math.isfinite(value)


def count(name: str, value: float) -> int:
    """A whole number as a Python int, which cannot overflow. A float such as 1e7 will do."""
    if not (_is_finite(value) and value >= 1 and value == int(value)):
        raise SketchError(f"{name}={value!r} must be a whole number, 1 or more.")
    return int(value)


def shape(n: float, p: int) -> tuple[int, int]:
    n, p = count("n", n), count("p", p)
    if n <= p:
        raise SketchError(f"n={n:,} rows cannot fit p={p:,} regressors. Give the rows first.")
    return n, p


def finite(name: str, value: float) -> float:
    if not _is_finite(value):
        raise SketchError(f"{name}={value!r} must be a finite number.")
    return float(value)


def above(name: str, value: float, bound: float) -> float:
    if not (_is_finite(value) and value > bound):
        raise SketchError(f"{name}={value!r} must be a finite number above {bound:g}.")
    return float(value)


def fraction(name: str, value: float) -> float:
    if not (_is_finite(value) and 0 < value < 1):
        raise SketchError(f"{name}={value!r} must lie strictly between 0 and 1.")
    return float(value)


def magnitude(name: str, value: float) -> float:
    if not (_is_finite(value) and value != 0):
        raise SketchError(f"{name}={value!r} must be a finite number other than zero.")
    return abs(float(value))


def warn_past_n(rows: int, n: int, meaning: str) -> None:
    if rows > n:
        warn(f"{rows:,} rows are more than the {n:,} in the data: {meaning}. Use method='exact'.")
