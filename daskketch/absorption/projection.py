"""Subtracts the fitted effects from rows, in the second pass."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import pyarrow as pa

from daskketch.absorption.index import Index
from daskketch.absorption.labels import joined_labels
from daskketch.absorption.tables import Block, Effect, count_variables
from daskketch.kernels.jit import frozen
from daskketch.kernels.levels import shift_columns, subtract_rows


@dataclass(frozen=True)
class Coefficients:
    """The regression of each column on some levels of one effect."""

    keys: np.ndarray
    values: np.ndarray  # (variables, levels, columns)
    labels: pa.Table | None = None

    def take(self, codes: np.ndarray) -> "Coefficients":
        labels = None if self.labels is None else self.labels.take(codes)
        return Coefficients(self.keys[codes], self.values.take(codes, axis=1), labels)

    @staticmethod
    def joined(*parts: "Coefficients") -> "Coefficients":
        keys, values = np.concatenate([p.keys for p in parts]), np.concatenate([p.values for p in parts], 1)
        return Coefficients(keys, values, joined_labels([(p.keys, p.labels) for p in parts]))


@dataclass(frozen=True)
class Demeaned:
    """The rows of a block whose levels are all known, less their effects."""

    kept: np.ndarray | None  # None if all rows are
    values: np.ndarray  # without the constant and the slopes' variables
    codes: list[np.ndarray]  # positions among each effect's keys


class Projection:
    """Demeans blocks. Levels that were left with singletons alone are unknown to it."""

    def __init__(
        self, effects: Sequence[Effect], origin: np.ndarray, coefficients: Sequence[Coefficients]
    ) -> None:
        self.effects, self.origin, self.coefficients = effects, origin, coefficients

    @cached_property
    def indexes(self) -> list[Index]:
        """They are built by the task that reads the rows, so that they never travel."""
        return [Index.of(each.keys) for each in self.coefficients]

    def demean(self, block: Block) -> Demeaned:
        codes = [index.find(words) for index, words in zip(self.indexes, block.words, strict=True)]
        kept, values = None, block.values
        if any(each.min(initial=0) < 0 for each in codes):
            kept = np.logical_and.reduce([each >= 0 for each in codes])
            codes, values = [each[kept] for each in codes], values.compress(kept, axis=0)
        first = count_variables(self.effects)
        demeaned = np.empty((len(values), values.shape[1] - first))
        shift_columns(frozen(values), first, frozen(self.origin), demeaned)
        for effect, rows, coefficients in zip(self.effects, codes, self.coefficients, strict=True):
            for variable, of_levels in zip(effect.variables, coefficients.values, strict=True):
                scale = frozen(values[:, variable] - self.origin[variable]) if variable else None
                subtract_rows(frozen(rows), frozen(of_levels), scale, demeaned)
        return Demeaned(kept, demeaned, codes)
