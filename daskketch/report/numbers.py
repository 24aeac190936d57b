"""Numbers as people read them."""

import math
from collections.abc import Iterable, Sequence

_LEAST_DECIMALS, _MOST_DECIMALS = 4, 6
_LARGEST_PLAIN = 1e7


def estimates(rows: Iterable[Sequence[float]]) -> list[list[str]]:
    """Rows of (estimate, error, further values in the same unit), with enough digits to show each error.

    They share one count of decimals. A row that is too small or too large for it goes into e-notation.
    """
    scaled = [(row, _exponent(row[1] if row[1] > 0 else row[0])) for row in rows]
    decimals = max([_LEAST_DECIMALS, *(2 - at for _, at in scaled if 2 - at <= _MOST_DECIMALS)])
    lines = []
    for row, at in scaled:
        if at > -decimals and not any(abs(value) >= _LARGEST_PLAIN for value in row):
            lines.append([f"{value:z.{decimals}f}" for value in row])
        elif at <= -decimals and 1e-3 <= abs(row[0]) < _LARGEST_PLAIN and 1 - at > 10:
            # A nearly perfect fit: only the error needs e-notation.
            lines.append([f"{v:.3e}" if k == 1 else f"{v:z.{decimals}f}" for k, v in enumerate(row)])
        else:
            lines.append([f"{value:z.{min(max(_exponent(value) - at + 1, 3), 10)}e}" for value in row])
    return lines


def statistic(value: float) -> str:
    return f"{value:.2e}" if abs(value) >= 1e5 else f"{value:z.3f}"


def probability(value: float) -> str:
    return f"{value:.3f}"


def significant(value: float, digits: int = 3) -> str:
    """A few digits, with e-notation only far from 1."""
    if not math.isfinite(value) or not 1e-4 <= abs(value) < 1e9:
        return f"{value:.{digits}g}"
    return f"{value:,.{max(0, digits - 1 - _exponent(value))}f}"


def degrees(value: float) -> str:
    return f"{value:,.0f}" if value >= 100 or value % 1 == 0 else f"{value:.1f}"


def size(nbytes: float) -> str:
    for power, unit in reversed(list(enumerate(["kB", "MB", "GB", "TB", "PB"], 1))):
        if nbytes >= 1000**power:
            return f"{significant(nbytes / 1000**power)} {unit}"
    return f"{nbytes:.0f} B"


def duration(seconds: float) -> str:
    for length, unit in ((3600, "h"), (60, "min")):
        if seconds >= 2 * length:
            return f"{significant(seconds / length, 2)} {unit}"
    return f"{significant(seconds, 2)} s" if seconds >= 0.1 else "under 0.1 s"


def _exponent(value: float) -> int:
    return math.floor(math.log10(abs(value))) if math.isfinite(value) and value else 0
