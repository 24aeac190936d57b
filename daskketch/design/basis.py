"""The columns that a sketch stores. Every level is kept, so that any coding can be derived later."""

import re
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field
from decimal import Decimal
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from daskketch.design.values import Level
from daskketch.errors import SketchError
from daskketch.sources.base import Kind
from daskketch.sources.numerals import EXACT_IN_FLOAT

Suffix = int | str | None  # which column of a factor such as poly(x, 2); None if it has one
Signature = tuple[frozenset[str], frozenset[str]]  # the code of a term's numeric and categorical factors


class Cell(NamedTuple):
    """A product of numeric factors, in the rows that have certain levels. Both are sorted by code."""

    numbers: tuple[tuple[str, Suffix], ...] = ()
    levels: tuple[tuple[str, Level], ...] = ()

    @property
    def signature(self) -> Signature:
        return frozenset(code for code, _ in self.numbers), frozenset(code for code, _ in self.levels)

    @property
    def name(self) -> str:
        numbers = [code if suffix is None else f"{code}[{suffix}]" for code, suffix in self.numbers]
        return ":".join(numbers + [f"C({code})[{level}]" for code, level in self.levels]) or "Intercept"

    def sort_key(self) -> tuple[Any, ...]:
        parts = self.numbers + self.levels
        labels = [(isinstance(label, str), 0 if label is None else label) for _, label in parts]
        return len(self.levels), len(parts), [code for code, _ in parts], labels


# Integers, floats and booleans are all numbers, and 1 and 1.0 are one level. Other styles do not mix.
_NUMERIC_LEVELS = {"integer levels", "decimal levels", "true or false"}
ROUNDING = {"float32": 2.0**-24, "float16": 2.0**-11}  # the relative error of a stored value


@dataclass
class Observed:
    """What the pieces held. Files that disagree about a column are caught here."""

    styles: dict[str, dict[str, str]] = field(default_factory=dict)  # code -> style -> where it was seen
    orders: dict[str, tuple[Level, ...] | None] = field(default_factory=dict)  # None: sort the levels
    examined: set[str] = field(default_factory=set, compare=False)  # spares a task from asking twice

    def note_style(self, code: str, style: str, origin: str) -> None:
        seen = self.styles.setdefault(code, {})
        if style in seen:
            return
        for other, place in seen.items():
            if not {style, other} <= _NUMERIC_LEVELS:
                raise SketchError(
                    f"{code} holds {other} in {place} but {style} in {origin}. Store it as one type everywhere."
                )
        seen[style] = origin

    def note_fact(self, code: str, fact: str, origin: str) -> None:
        """Record something that holds for the data if it holds in any piece. Facts never conflict."""
        self.note_style(f"{fact}: {code}", fact, origin)

    def has_fact(self, code: str, fact: str) -> bool:
        return f"{fact}: {code}" in self.styles

    def counts(self, code: str, fact: str) -> dict[int, str]:
        """The counts that were recorded after `fact`, each with where it was seen."""
        keys = (re.fullmatch(rf"({fact} (\d+)): {re.escape(code)}", key) for key in self.styles)
        return {int(key[2]): self.styles[key[0]][key[1]] for key in keys if key}

    def note_order(self, code: str, order: tuple[Level, ...] | None) -> None:
        if self.orders.setdefault(code, order) != order:
            self.orders[code] = None

    @classmethod
    def union(cls, parts: Iterable["Observed"]) -> "Observed":
        whole = cls()
        for part in parts:
            for code, styles in part.styles.items():
                for style, origin in styles.items():
                    whole.note_style(code, style, origin)
            for code, order in part.orders.items():
                whole.note_order(code, order)
        return whole


@dataclass(frozen=True)
class Basis:
    """The cells of a sketch, in the order of its columns. The constant comes first."""

    cells: tuple[Cell, ...]
    observed: Observed

    @cached_property
    def position(self) -> Mapping[Cell, int]:
        return {cell: at for at, cell in enumerate(self.cells)}

    @cached_property
    def families(self) -> Mapping[Signature, list[int]]:
        """The cells of each sketched term."""
        families: dict[Signature, list[int]] = {}
        for at, cell in enumerate(self.cells):
            families.setdefault(cell.signature, []).append(at)
        return families

    @cached_property
    def levels(self) -> Mapping[str, list[Level]]:
        """The levels that kept rows have: sorted, unless all the data agree on an order."""
        found: dict[str, set[Any]] = {}
        for cell in self.cells:
            for code, level in cell.levels:
                found.setdefault(code, set()).add(level)
        return {code: self._arranged(code, levels) for code, levels in found.items()}

    @cached_property
    def suffixes(self) -> Mapping[str, list[Suffix]]:
        found: dict[str, dict[Suffix, None]] = {}
        for cell in self.cells:
            for code, suffix in cell.numbers:
                found.setdefault(code, {})[suffix] = None
        return {code: list(suffixes) for code, suffixes in found.items()}

    @cached_property
    def rounding(self) -> np.ndarray:
        """For each cell, the relative rounding error of its stored values. Double precision counts as 0."""
        errors = {
            code: max(error * self.observed.has_fact(code, name) for name, error in ROUNDING.items())
            for code in self.suffixes
        }
        return np.array([max((errors[code] for code, _ in cell.numbers), default=0.0) for cell in self.cells])

    def holds_levels(self, code: str) -> bool:
        """Whether the code gives levels by itself, and not only inside C()."""
        styles = self.observed.styles.get(code, {Kind.LEVELS.value})
        return code in self.levels and code not in self.suffixes and Kind.LEVELS.value in styles

    def _arranged(self, code: str, levels: set[Any]) -> list[Level]:
        order = self.observed.orders.get(code)
        arranged: list[Any] = [level for level in order if level in levels] if order else sorted(levels)
        styles = set(self.observed.styles.get(f"C({code})", ()))
        if not styles <= _NUMERIC_LEVELS or styles == {"true or false"}:
            return arranged
        # Which of 1 and 1.0 was seen first must not show in a name.
        long = [isinstance(level, int) and abs(level) >= EXACT_IN_FLOAT for level in arranged]
        if ("integer levels" in styles or any(long)) and all(map(_is_whole, arranged)):
            return [int(level) for level in arranged]
        return [
            level if is_long or isinstance(level, Decimal) else float(level) + 0.0
            for level, is_long in zip(arranged, long, strict=True)
        ]


def _is_whole(level: Any) -> bool:
    return isinstance(level, int) or (isinstance(level, float) and level.is_integer())
