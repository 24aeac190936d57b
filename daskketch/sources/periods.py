"""pandas periods, which Arrow and Parquet store as ordinals. They are levels, named as they print."""

import json

import pandas as pd
import pyarrow as pa

_EXTENSION = "pandas.period"
PERIODS = pa.dictionary(pa.int32(), pa.string())


def period_frequency(field: pa.Field) -> str | None:
    """The frequency of a column of periods, whether or not pandas has registered its type in this process."""
    if isinstance(field.type, pa.ExtensionType) and field.type.extension_name == _EXTENSION:
        return json.loads(field.type.__arrow_ext_serialize__())["freq"]
    metadata = field.metadata
    if metadata and metadata.get(b"ARROW:extension:name") == _EXTENSION.encode():
        return json.loads(metadata[b"ARROW:extension:metadata"])["freq"]
    return None


def as_periods(column: pa.Array | pa.ChunkedArray, frequency: str) -> pa.DictionaryArray:
    ordinals = column.combine_chunks() if isinstance(column, pa.ChunkedArray) else column
    coded = (ordinals.storage if isinstance(ordinals, pa.ExtensionArray) else ordinals).dictionary_encode()
    periods = pd.PeriodIndex.from_ordinals(coded.dictionary.to_numpy(), freq=frequency)
    return pa.DictionaryArray.from_arrays(coded.indices, pa.array(map(str, periods), pa.string()))
