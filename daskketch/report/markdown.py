"""A summary as Markdown, with the pipe tables that GitHub, Pandoc and Quarto read."""

import re
from collections.abc import Sequence

from daskketch.report.content import Content
from daskketch.report.escape import for_terminal

_MARKS = re.compile(r"[\\`*_{}\[\]<>|&~^$#!@]")


def as_markdown(content: Content) -> str:
    blocks = [f"**{_text(content.title)}**"]
    if facts := [*content.left, *content.right, *content.details]:
        blocks.append(_table(["", ""], facts))
    blocks += [_table(table.header, [*table.rows, *table.footer]) for table in content.tables]
    blocks += [*map(_text, content.notes), *(f"**Warning.** {_text(each)}" for each in content.warnings)]
    return "\n\n".join(blocks) + "\n"


def _table(header: Sequence[str], rows: Sequence[Sequence[str]]) -> str:
    first, *others = ("| " + " | ".join(map(_text, row)) + " |" for row in (header, *rows))
    return "\n".join([first, "|:--|" + "--:|" * (len(header) - 1), *others])


def _text(text: str) -> str:
    return _MARKS.sub(r"\\\g<0>", for_terminal(text))
