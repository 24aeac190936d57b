"""Python values as strict JSON, and back. What JSON lacks is written {"$": kind, "value": ...}."""

import datetime as dt
import hashlib
import json
import math
from collections.abc import Callable, Iterable, Mapping, Set
from decimal import Decimal
from fractions import Fraction
from typing import Any

import numpy as np
import pandas as pd

# The kinds that are written as text: the type, how to write it, and how to read it. Subclasses come first.
_AS_TEXT: dict[str, tuple[type, Callable[[Any], str], Callable[[str], Any]]] = {
    "float": (float, repr, float),
    "bytes": (bytes, bytes.hex, bytes.fromhex),
    "decimal": (Decimal, str, Decimal),
    "fraction": (Fraction, str, lambda text: Fraction(*map(int, text.split("/")))),
    "timestamp": (dt.datetime, lambda value: value.isoformat(), pd.Timestamp),
    "date": (dt.date, dt.date.isoformat, dt.date.fromisoformat),
    "time": (dt.time, dt.time.isoformat, dt.time.fromisoformat),
    "duration": (dt.timedelta, lambda value: pd.Timedelta(value).isoformat(), pd.Timedelta),
}


def tagged(kind: str, value: Any) -> dict[str, Any]:
    return {"$": kind, "value": value}


class Encoder:
    """Subclasses add kinds. Sequences of any type come back as lists."""

    def encode(self, value: Any) -> Any:
        if isinstance(value, np.datetime64 | np.timedelta64):
            value = pd.Index([value])[0]
        elif isinstance(value, np.generic):
            value = value.item()
        if value is None or value is pd.NaT or value is pd.NA:
            return None
        if isinstance(value, int | str) or (isinstance(value, float) and math.isfinite(value)):
            return value
        for kind, (cls, write, _) in _AS_TEXT.items():
            if isinstance(value, cls):
                return tagged(kind, write(value))
        if isinstance(value, Mapping):
            if all(isinstance(key, str) and key != "$" for key in value):
                return {key: self.encode(item) for key, item in value.items()}
            return tagged("pairs", [[self.encode(key), self.encode(item)] for key, item in value.items()])
        if isinstance(value, Set):
            return sorted(map(self.encode, value), key=as_text)
        if isinstance(value, np.ndarray) and value.dtype.kind in "biuf":
            return tagged("array", self.encode(value.tolist()))
        if isinstance(value, Iterable):
            return [self.encode(item) for item in value]
        return self.encode_other(value)

    def encode_other(self, value: Any) -> Any:
        raise TypeError(f"A {type(value).__name__} cannot be written as JSON.")

    def decode(self, node: Any) -> Any:
        if isinstance(node, list):
            return [self.decode(item) for item in node]
        if not isinstance(node, dict):
            return node
        if "$" not in node:
            return {key: self.decode(item) for key, item in node.items()}
        kind, value = node["$"], node["value"]
        if kind in _AS_TEXT:
            return _AS_TEXT[kind][2](value)
        if kind == "pairs":
            return {self.decode(key): self.decode(item) for key, item in value}
        if kind != "array":
            return self.decode_other(kind, value)
        items = self.decode(value)
        if not all(isinstance(item, int | float) for item in np.array(items, object).ravel()):
            raise ValueError("an array holds more than numbers")  # text would be padded to its longest item
        return np.array(items)

    def decode_other(self, kind: str, value: Any) -> Any:
        raise ValueError(f"values of the kind {kind!r} are not known")


encode, decode = Encoder().encode, Encoder().decode


def as_text(node: Any) -> str:
    return json.dumps(node, allow_nan=False, separators=(",", ":"))


def digest(node: Any) -> str:
    """Equal for equal nodes, in whatever order their keys are."""
    return hashlib.sha256(json.dumps(node, sort_keys=True).encode()).hexdigest()
