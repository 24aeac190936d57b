"""Which data a sketch has read, and how they were read."""

import hashlib
import pickle
from collections.abc import Iterable
from dataclasses import dataclass
from typing import Any

import pyarrow as pa

from daskketch.compressed import ColumnTotals
from daskketch.errors import SketchError
from daskketch.json_values import Encoder, tagged
from daskketch.sources.base import Input, Snapshot
from daskketch.sources.catalog.formats import spread

_TOTALS = 16


@dataclass(frozen=True)
class Provenance:
    """The data that one pass read."""

    seed: int
    root: str | None = None
    inputs: tuple[Input, ...] = ()  # empty for data that were not files
    filters: Any = None  # as `written_option` gives it
    csv: Any = None
    totals: tuple[float, ...] = ()  # by which the same rows are known again, wherever they come from
    snapshot: Snapshot | None = None  # if the files were those of a Delta or Iceberg table


def totals_of(totals: ColumnTotals) -> tuple[float, ...]:
    columns = [totals.sums] if totals.cross is None else [totals.sums, totals.cross]
    return (totals.nrows, *(total for each in columns for total in spread(each.tolist(), _TOTALS)))


class _Options(Encoder):
    """A pyarrow expression has no stable form but its text, which can be compared and not run."""

    def encode_other(self, value: Any) -> Any:
        if isinstance(value, pa.Scalar):
            return self.encode(value.as_py())
        text = str(value)
        if "..." in text:  # Arrow cuts long lists short
            text += f" #{hashlib.sha256(pickle.dumps(value)).hexdigest()[:16]}"
        return tagged("opaque", text)

    def decode_other(self, kind: str, value: Any) -> Any:
        raise SketchError(
            f"The sketch was made with the filter {value}, which is kept only as text. Pass it again as filters=."
        )


def written_option(option: Any) -> Any:
    """`filters=` or `csv=` as JSON, which later changes to the caller's list cannot reach."""
    written = _Options().encode(option)
    return None if isinstance(option, Iterable) and not written else written


def usable_option(written: Any) -> Any:
    return _Options().decode(written)
