"""A summary for a notebook or a web page. It takes its colours from the page, so it suits dark themes too."""

import re
from collections.abc import Sequence

from daskketch.report.content import Content, Fact, Table
from daskketch.report.escape import for_html

_SIGN = re.compile(r"^-(?=\d|inf)|(?<=\de)-(?=\d)")
_STYLE = """<style>
.dsk {display: inline-block; max-width: 100%; overflow-x: auto; font-variant-numeric: tabular-nums}
.dsk .dsk-title {font-weight: bold; text-align: center; padding: .4em 0; border-bottom: 2px solid}
div.dsk table {width: 100%; margin: 0; border: 0; border-bottom: 1px solid; border-collapse: collapse;
  table-layout: auto; font-size: inherit; color: inherit}
div.dsk table:last-of-type {border-bottom: 2px solid}
div.dsk table tbody + tbody {border-top: 1px solid #8888}
div.dsk table tbody tr:nth-child(n) {background: none}
div.dsk table :is(th, td) {padding: .15em .6em; border: 0; font-weight: normal; text-align: right;
  vertical-align: top; white-space: pre}
div.dsk table tr:first-child > * {padding-top: .4em}
div.dsk table tr:last-child > * {padding-bottom: .4em}
div.dsk table thead th {border-bottom: 1px solid #8888; font-weight: bold}
div.dsk table :is(tbody th, th:first-child) {text-align: left}
div.dsk .dsk-facts th:nth-child(3) {padding-left: 2.5em}
div.dsk :is(.dsk-facts, .dsk-details) th {opacity: .75}
div.dsk .dsk-details td {width: 100%; max-width: 0; min-width: 28em; text-align: left; white-space: pre-wrap;
  overflow-wrap: anywhere}
div.dsk p {width: 0; min-width: 100%; box-sizing: border-box; margin: .4em 0 0; padding: 0 .6em;
  font-size: 90%; text-align: left}
div.dsk .dsk-warning {border-left: 3px solid #d55e00}
</style>"""


def as_html(content: Content) -> str:
    # The two further classes keep a notebook's MathJax away from dollars in names.
    parts = ['<div class="dsk tex2jax_ignore mathjax_ignore">', _STYLE]
    parts.append(f'<div class="dsk-title">{for_html(content.title)}</div>')
    parts += _facts("dsk-facts", content.pairs)
    parts += _facts("dsk-details", [(fact,) for fact in content.details])
    parts += map(_table, content.tables)
    parts += [f"<p>{for_html(note)}</p>" for note in content.notes]
    parts += [f'<p class="dsk-warning"><b>Warning.</b> {for_html(each)}</p>' for each in content.warnings]
    return "\n".join([*parts, "</div>"])


def _facts(kind: str, lines: Sequence[Sequence[Fact]]) -> list[str]:
    rows = ["<tr>" + "".join(map(_row_cells, line)) + "</tr>" for line in lines]
    return [f'<table class="{kind}"><tbody>', *rows, "</tbody></table>"] if rows else []


def _row_cells(cells: Sequence[str]) -> str:
    name, *values = map(for_html, cells)
    return f'<th scope="row">{name}</th>' + "".join(f"<td>{value}</td>" for value in values)


def _table(table: Table) -> str:
    header = "".join(f'<th scope="col">{for_html(cell)}</th>' for cell in table.header)
    bodies = "".join(_body(rows) for rows in (table.rows, table.footer) if rows)
    return f"<table><thead><tr>{header}</tr></thead>{bodies}</table>"


def _body(rows: Sequence[Sequence[str]]) -> str:
    signed = [(name, *(_SIGN.sub("−", cell) for cell in cells)) for name, *cells in rows]
    return "\n".join(["<tbody>", *(f"<tr>{_row_cells(row)}</tr>" for row in signed), "</tbody>"])
