"""A summary for a terminal, laid out as statsmodels does."""

import textwrap
from collections.abc import Sequence

from daskketch.report.content import Content, Fact, Table
from daskketch.report.escape import for_terminal, width

_LEAST_WIDTH = 78
_GAP = 3


def as_text(content: Content) -> str:
    grids = [_cells(table) for table in content.tables]
    pairs = [[_fact(fact) for fact in pair] for pair in content.pairs]
    halves = [max((width(" ".join(pair[side])) for pair in pairs), default=0) for side in (0, 1)]
    total = max(
        _LEAST_WIDTH, sum(halves) + _GAP, *(sum(_widths(grid)) + 2 * (len(grid[0]) - 1) for grid in grids)
    )
    left = min(max(halves[0], (total - _GAP) // 2), total - _GAP - halves[1])
    lines = [for_terminal(content.title).center(total), "=" * total]
    lines += [_spread(a, left) + " " * _GAP + _spread(b, total - _GAP - left) for a, b in pairs]
    if pairs and content.details:
        lines.append("-" * total)
    details = [_fact(fact) for fact in content.details]
    indent = max((width(label) for label, _ in details), default=0) + 2
    for label, value in details:
        lines += _wrapped(label.ljust(indent), value, total)
    if pairs or details:
        lines.append("=" * total)
    for table, grid in zip(content.tables, grids, strict=True):
        header, *rows = _aligned(grid, total)
        if table.rows and table.footer:
            rows.insert(len(table.rows), "-" * total)
        lines += [header, "-" * total, *rows, "=" * total]
    for heading, messages in (("Notes:", content.notes), ("Warnings:", content.warnings)):
        lines += ["", heading] if messages else []
        for number, message in enumerate(messages, 1):
            lines += _wrapped(f"[{number}] ", for_terminal(message), total)
    return "\n".join(line.rstrip() for line in lines)


def _fact(fact: Fact) -> Fact:
    return (fact[0] and for_terminal(fact[0]) + ":", for_terminal(fact[1]))


def _spread(fact: Fact, total: int) -> str:
    return fact[0] + " " * (total - width(fact[0]) - width(fact[1])) + fact[1]


def _wrapped(lead: str, text: str, total: int) -> list[str]:
    hang = " " * len(lead)
    wrapper = textwrap.TextWrapper(total, lead, hang, break_long_words=False, break_on_hyphens=False)
    return wrapper.wrap(text)


def _cells(table: Table) -> list[list[str]]:
    grid = [[for_terminal(cell) for cell in row] for row in (table.header, *table.rows, *table.footer)]
    if not table.footer:
        return grid
    # Stars and closing parentheses hang to the right, so that the digits of a column line up.
    for column in range(1, len(table.header)):
        marks = [len(row[column]) - len(row[column].rstrip("*)")) for row in table.rows]
        most = max(marks, default=0)
        for row, own in zip(grid, [0, *marks, *[0] * len(table.footer)], strict=True):
            row[column] += " " * (most - own)
    return grid


def _widths(grid: Sequence[Sequence[str]]) -> list[int]:
    return [max(map(width, column)) for column in zip(*grid, strict=True)]


def _aligned(grid: Sequence[Sequence[str]], total: int) -> list[str]:
    first, *others = _widths(grid)
    gap = min((total - first - sum(others)) // max(len(others), 1), 6)
    lines = []
    for name, *cells in grid:
        rest = "".join(_spread(("", cell), room + gap) for cell, room in zip(cells, others, strict=True))
        lines.append(_spread((name, rest), total))
    return lines
