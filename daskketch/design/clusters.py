"""Gives each cluster a 64-bit word that depends on its value alone, so that no table of clusters is needed."""

import numpy as np
import pyarrow as pa

from daskketch.design import values
from daskketch.jit import kernel
from daskketch.sources.base import Kind

_SIGNIFICAND = 2.0**53


def cluster_words(column: pa.Array | np.ndarray) -> tuple[np.ndarray, np.ndarray | None]:
    """The words, equal for 7 and 7.0 and for text however it is stored, and which rows are missing."""
    missing = values.nulls(column)
    if isinstance(column, pa.DictionaryArray):
        if not len(column.dictionary):
            return np.zeros(len(column), np.uint64), missing
        words, void = cluster_words(column.dictionary)
        codes = values.numbers(column.indices.fill_null(0))
        return words[codes], values.either(missing, None if void is None else void[codes])
    if isinstance(column, pa.Array) and values.kind_of_values(column) is Kind.LEVELS:
        text = column.cast(pa.large_binary())
        _, ends, letters = text.buffers()
        bounds = np.frombuffer(ends, np.int64, len(text) + 1, 8 * text.offset)
        return _hash_text(np.frombuffer(letters or b"", np.uint8), bounds), missing
    if isinstance(column, pa.Array) and pa.types.is_decimal(column.type) and column.type.scale == 0:
        column = column.cast(pa.int64(), safe=False)  # as floats, long identifiers would run together
    numbers = values.numbers(column)
    if numbers.dtype.kind != "f":
        return numbers.astype(np.int64, copy=False).view(np.uint64), missing
    numbers = numbers.astype(np.float64, copy=False)
    with np.errstate(invalid="ignore"):
        whole = (numbers == np.floor(numbers)) & (np.abs(numbers) <= _SIGNIFICAND)
        words = np.where(whole, numbers.astype(np.int64), numbers.view(np.int64))
    return words.view(np.uint64), values.either(missing, values.nans(numbers))


@kernel
def _hash_text(letters: np.ndarray, bounds: np.ndarray) -> np.ndarray:
    """64-bit FNV-1a of each string."""
    words = np.empty(len(bounds) - 1, np.uint64)
    for row in range(len(words)):
        word = np.uint64(0xCBF29CE484222325)
        for at in range(bounds[row], bounds[row + 1]):
            word = (word ^ np.uint64(letters[at])) * np.uint64(0x100000001B3)
        words[row] = word
    return words
