"""Reads the values of flags that are more than a word or a number."""

import csv
import json
import re
from collections.abc import Iterable, Iterator, Sequence
from typing import Any

import click

from daskketch.errors import listing, warn

_FILTER = re.compile(
    r"\s*(?:`([^`]+)`|(.+?))\s*(<=|>=|==|!=|=|<|>|(?<=\s)not\s+in\b|(?<=\s)in\b)\s*(.+?)\s*", re.DOTALL
)
# These stay text even if they are all digits.
CREDENTIAL = re.compile(r"key|secret|token|password|user|account|profile|credential", re.IGNORECASE)
_MAY_BE_SECRET = ("checkpoint", "output", "scheduler")  # these take URLs


def last(context: click.Context, flag: click.Parameter, given: Sequence[Any]) -> Any:
    """The last of a flag's values, as is usual. For a column, the user more likely meant them all."""
    if len(set(given)) > 1:
        if flag.metavar == "COLUMN":
            raise click.BadParameter(f"It takes one column, but was given {listing(given)}. Keep one.")
        _tell_repeated(flag, "is given" + ("" if flag.name in _MAY_BE_SECRET else f" ({listing(given)})"))
    return given[-1] if given else None


def clusters(context: click.Context, flag: click.Parameter, given: Sequence[str]) -> list[str] | None:
    return list(dict.fromkeys(given)) or None


def _tell_repeated(flag: click.Parameter, what: str) -> None:
    warn(f"{max(flag.opts, key=len)} {what} more than once. Only the last value is used.")


def _by_key(pairs: Iterable[tuple[str, Any]], flag: click.Parameter) -> dict[str, Any]:
    found: dict[str, Any] = {}
    for key, value in pairs:
        if found.pop(key, value) != value:
            _tell_repeated(flag, f"sets {key!r}")  # without the values, which may be secrets
        found[key] = value
    return found


def csv_options(context: click.Context, flag: click.Parameter, given: Sequence[str]) -> Any:
    pairs = [(key, _json_or_text(value)) for key, value in _pairs(given)]
    latest = dict(pairs)
    for key, value in pairs:
        # These would be meant to add up, and a code for missing values that was lost would be read as data.
        if value != latest[key] and (key == "missing" or isinstance(value, list | dict)):
            raise click.BadParameter(
                f'{key!r} is given more than once. Give all its values together, as in missing=["-99","-98"].'
            )
    options = _by_key(pairs, flag)
    if options.get("delimiter") == r"\t":  # a tab is hard to type
        options["delimiter"] = "\t"
    return options or None


def storage_options(context: click.Context, flag: click.Parameter, given: Sequence[str]) -> Any:
    options: dict[str, Any] = {}
    for key, text in _by_key(_pairs(given), flag).items():
        *outer, name = key.split(".")
        inner = options
        for part in outer:
            inner = inner.setdefault(part, {})
            if not isinstance(inner, dict):
                raise click.BadParameter(f"{part!r} is given both a value and keys of its own.")
        if name in inner:
            _tell_repeated(flag, f"sets {key!r}")
        inner[name] = text if CREDENTIAL.search(name) and not text.startswith("{") else _json_or_text(text)
    return options or None


def precision(context: click.Context, flag: click.Parameter, given: Sequence[str]) -> Any:
    goals = _by_key(_named_numbers(given, flag), flag)
    return {term: click.FLOAT(text, flag, context) for term, text in goals.items()} or None


def levels(context: click.Context, flag: click.Parameter, given: Sequence[str]) -> Any:
    counts = _by_key(_named_numbers(given, flag), flag)
    return {name: click.IntRange(1)(text, flag, context) for name, text in counts.items()}


def _named_numbers(given: Sequence[str], flag: click.Parameter) -> Iterator[tuple[str, str]]:
    for text in given:
        name, _, number = text.rpartition("=")  # a name may hold "=", and a number cannot
        if not name.strip():
            raise click.BadParameter(f"{text!r} is not of the form {flag.metavar}.")
        yield name.strip(), number


def filters(context: click.Context, flag: click.Parameter, given: Sequence[str]) -> Any:
    """Values stay text: each is read in its column's type, so the code 007 is not taken for 7."""
    conditions = []
    for text in given:
        found = _FILTER.fullmatch(text)
        if not found or found[4][0] in "<>=":
            raise click.BadParameter(f"Cannot read {text!r}. Write 'year >= 2020' or 'state in NY,NJ'.")
        sign = " ".join(found[3].split())
        value = _list(found[4]) if sign.endswith("in") else _single(found[4], "[<>=,]")
        conditions.append((found[1] or found[2], sign, value))
    return conditions or None


def _single(text: str, marks: str = "[<>=]") -> str:
    if re.fullmatch(r"""(['"])(?:(?!\1).)*\1""", text):
        return text[1:-1]
    if re.search(marks, text):  # it would match no row, or with != every row
        raise click.BadParameter(
            f"{text!r} looks like more than one value. Give each condition its own --filter, list values after "
            "'in' or 'not in', or quote the value."
        )
    return text


def _list(text: str) -> list[str]:
    if text[0] + text[-1] in ("[]", "()", "{}"):
        text = text[1:-1].strip()
    quote = "'" if re.search(r"(^|,)\s*'", text) else '"'
    return [
        _single(value.strip()) for value in next(csv.reader([text], quotechar=quote, skipinitialspace=True))
    ]


def _pairs(given: Sequence[str]) -> Iterator[tuple[str, str]]:
    for text in given:
        key, mark, value = text.partition("=")
        if not key or not mark:
            raise click.BadParameter("Write it as KEY=VALUE.")  # without the text, which may be a secret
        yield key.strip(), value


def _json_or_text(text: str) -> Any:
    try:
        return json.loads({"True": "true", "False": "false", "None": "null"}.get(text, text))
    except ValueError:
        return text
