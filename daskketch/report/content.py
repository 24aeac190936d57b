"""What a summary says, as plain text that each format escapes and lays out in its own way."""

from collections.abc import Sequence
from dataclasses import dataclass
from itertools import zip_longest

Fact = tuple[str, str]  # a label and its value


@dataclass(frozen=True)
class Table:
    """The first column holds names, and the others numbers."""

    header: Sequence[str]
    rows: Sequence[Sequence[str]]
    footer: Sequence[Sequence[str]] = ()  # below a rule: what describes each of several fits


@dataclass(frozen=True)
class Content:
    title: str
    left: Sequence[Fact] = ()  # short facts, in two columns
    right: Sequence[Fact] = ()
    details: Sequence[Fact] = ()  # facts that take a whole line
    tables: Sequence[Table] = ()
    notes: Sequence[str] = ()
    warnings: Sequence[str] = ()

    @property
    def pairs(self) -> list[tuple[Fact, Fact]]:
        return list(zip_longest(self.left, self.right, fillvalue=("", "")))
