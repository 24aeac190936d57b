"""A summary for a paper, as booktabs tables that span the line."""

import re
from collections.abc import Iterable

from daskketch.report.content import Content, Table
from daskketch.report.escape import for_latex

_NUMBER = re.compile(r"(\(?-?\d[\d.,]*)(?:e([+-]\d+))?(\)?)(\**)")


def as_latex(content: Content, title: bool = True) -> str:
    blocks = []
    if content.pairs:
        blocks.append(("lrlr", [_row(map(for_latex, (*a, *b))) for a, b in content.pairs]))
    if content.details:
        blocks.append((r"lp{0.7\linewidth}", [_row(map(for_latex, fact)) for fact in content.details]))
    blocks += map(_table, content.tables)
    lines = [r"\begin{flushleft}\small\setlength{\tabcolsep}{3pt}"]
    if title:
        lines += [rf"{{\centering\textbf{{{for_latex(content.title)}}}\par}}\nopagebreak\smallskip"]
    for number, (columns, rows) in enumerate(blocks, 1):
        lines += [rf"\begin{{tabular*}}{{\linewidth}}{{@{{\extracolsep{{\fill}}}}{columns}@{{}}}}"]
        lines += [r"\toprule" if number == 1 else r"\midrule", *rows]
        lines += [r"\bottomrule"] if number == len(blocks) else []
        lines += [r"\end{tabular*}\par"]
    lines += [r"\smallskip\footnotesize", *(rf"{for_latex(note)}\par" for note in content.notes)]
    lines += [rf"\textbf{{Warning.}} {for_latex(warning)}\par" for warning in content.warnings]
    return "\n".join([*lines, r"\end{flushleft}", ""])


def _table(table: Table) -> tuple[str, list[str]]:
    lines = [_row(map(for_latex, table.header))]
    for rows in filter(None, (table.rows, table.footer)):
        lines += [r"\midrule", *(_row([for_latex(name), *map(_number, cells)]) for name, *cells in rows)]
    return "l" + ("c" if table.footer else "r") * (len(table.header) - 1), lines


def _number(cell: str) -> str:
    found = _NUMBER.fullmatch(cell)
    if not found:
        return for_latex(cell)
    power = rf"{{\times}}10^{{{int(found[2])}}}" if found[2] else ""
    stars = f"{'{}' * bool(power)}^{{{found[4]}}}" if found[4] else ""
    digits = found[1].replace(",", "{,}")  # a bare comma takes a space after it
    return f"${digits}{power}{found[3]}{stars}$"


def _row(cells: Iterable[str]) -> str:
    return " & ".join(cells) + r" \\"
