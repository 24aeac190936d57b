"""The user's `csv=` dict, checked. Whatever it leaves out is worked out from each file."""

import codecs
from collections.abc import Mapping
from dataclasses import dataclass, field, fields
from typing import Any

from daskketch.errors import SketchError, check_choice

TYPES = ("number", "text", "boolean", "date", "timestamp")
COMPRESSIONS = ("none", "gzip", "bz2", "zstd", "xz", "zip")
OTHER_MARK = {".": ",", ",": "."}

# The spellings of a missing value.
# In any letter case, among numbers, dates and booleans. A lone dash is absent: accountants write it for 0.
USUAL_MISSING = frozenset(
    [
        "",
        "na",
        "n/a",
        "n.a.",
        "#n/a",
        "#na",
        "<na>",
        "nan",
        "-nan",
        "nat",
        "null",
        "(null)",
        "none",
        "\\n",
        ".",
        "?",
    ]
)
# Exactly so, among text, where "None", "Na" and "?" can be real levels.
MISSING_AMONG_TEXT = frozenset(["", "NA", "N/A", "n/a", "#N/A", "<NA>", "NaN", "nan", "NULL", "null", "\\N"])


def option(**settings: object) -> str:
    """Settings as the user would type them, for a message."""
    return f"csv={settings!r}"


@dataclass(frozen=True)
class CsvOptions:
    delimiter: str | None = None
    quote: str = '"'
    decimal: str | None = None
    thousands: str | None = None
    encoding: str | None = None
    compression: str | None = None
    skip: int | None = None
    footer: int | None = None
    names: list[str] | None = None
    missing: list[str] | dict[str, list[str]] | None = None
    types: dict[str, str] = field(default_factory=dict)
    date_format: str | None = None
    split: bool = True

    @classmethod
    def parse(cls, given: Mapping[str, Any] | None) -> "CsvOptions":
        if given is None:
            return cls()
        if not isinstance(given, Mapping):
            raise SketchError(f"csv= takes a dict, such as {option(delimiter=';')}, not {given!r}.")
        settings = {}
        for key, value in given.items():
            check_choice("csv option", key, [known.name for known in fields(cls)])
            if value is None:
                continue
            clean, wanted = _RULES[key]
            try:
                settings[key] = clean(value)
            except (TypeError, ValueError, LookupError):
                raise SketchError(f"The csv option {key!r} must be {wanted}, not {value!r}.") from None
        if settings.get("thousands") in OTHER_MARK:
            settings.setdefault("decimal", OTHER_MARK[settings["thousands"]])
        for one, other in (("decimal", "thousands"), ("delimiter", "quote")):
            if one in settings and settings[one] == settings.get(other, getattr(cls, other)):
                raise SketchError(f"The csv options {one!r} and {other!r} must differ.")
        return cls(**settings)

    def missing_in(self, column: str) -> list[str] | None:
        """The stated spellings of missing for a column, or None where the usual ones hold."""
        return self.missing.get(column) if isinstance(self.missing, dict) else self.missing

    def named_columns(self) -> list[str]:
        return [*self.types, *(self.missing if isinstance(self.missing, dict) else ())]


def _valid(value: Any, holds: bool) -> Any:
    if not holds:
        raise ValueError(value)
    return value


def _character(value: Any) -> str:
    value = "\t" if value in ("\\t", "tab") else value
    return _valid(value, ord(value) < 127 and not value.isalnum() and value not in "\0\r\n")


def _count(value: Any) -> int:
    return _valid(value, type(value) is int and value >= 0)


def _encoding(value: Any) -> str:
    "a".encode(value)  # refuses codecs that are not for text, such as base64
    return codecs.lookup(value).name


def _names(value: Any) -> list[str]:
    _valid(value, isinstance(value, list | tuple) and all(isinstance(name, str) for name in value))
    return _valid(list(value), 0 < len(value) == len(set(value)))


def _spellings(value: Any) -> list[str]:
    words = value if isinstance(value, list | tuple | set | frozenset) else [value]
    return sorted(str(_valid(word, type(word) in (str, int, float))).strip() for word in words)


def _missing(value: Any) -> list[str] | dict[str, list[str]]:
    if isinstance(value, Mapping):
        return {column: _spellings(words) for column, words in value.items()}
    return _spellings(value)


def _types(value: Any) -> dict[str, str]:
    return dict(_valid(value, isinstance(value, Mapping) and all(name in TYPES for name in value.values())))


def _one_of(*choices: str) -> tuple[Any, str]:
    return (lambda value: _valid(value, value in choices)), f"one of {', '.join(map(repr, choices))}"


_RULES = {
    "delimiter": (_character, "one ASCII character, such as ';'"),
    "quote": (lambda value: value if value == "" else _character(value), "one ASCII character, or ''"),
    "decimal": _one_of(*OTHER_MARK),
    "thousands": _one_of(*OTHER_MARK, " ", "'", ""),
    "encoding": (_encoding, "the name of an encoding, such as 'cp1250'"),
    "compression": _one_of(*COMPRESSIONS),
    "skip": (_count, "a count of lines"),
    "footer": (_count, "a count of rows"),
    "names": (_names, "a list of distinct column names"),
    "missing": (_missing, "a list of spellings, or a dict of such lists by column"),
    "types": (_types, f"a dict from column names to one of {', '.join(map(repr, TYPES))}"),
    "date_format": (lambda value: _valid(value, "%" in str.strip(value)), "a format such as '%d/%m/%Y'"),
    "split": (lambda value: _valid(value, isinstance(value, bool)), "True or False"),
}
