"""What the first pass gathers from the rows of one task: sums by level, and counts by pair of levels."""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from itertools import combinations

import numpy as np
import pyarrow as pa

from daskketch.absorption.index import Index, scrambled, with_room
from daskketch.absorption.labels import joined_labels, labels_at
from daskketch.absorption.pairs import Entries, compacted
from daskketch.kernels.jit import frozen
from daskketch.kernels.levels import add_rows, count_rows, shift_columns

SAMPLED_KEYS = 4096
_BUFFERED_ENTRIES = 1 << 23
_FEW_LEVELS = 1 << 10


@dataclass(frozen=True)
class Effect:
    """One absorbed effect. Each of its levels has a coefficient on each of `variables`.

    They are positions among a block's columns. Position 0 is the constant, so (0,) is a plain fixed effect,
    (0, 1) adds a varying slope, and (1,) is that slope alone.
    """

    name: str
    variables: tuple[int, ...] = (0,)

    @property
    def has_intercept(self) -> bool:
        return self.variables[0] == 0


def count_variables(effects: Sequence[Effect]) -> int:
    """How many of a block's columns are the constant and the slopes' variables."""
    return 1 + max(max(effect.variables) for effect in effects)


@dataclass(frozen=True)
class Block:
    """Complete rows. Their columns are the constant, then the slopes' variables, then those to demean."""

    words: Sequence[np.ndarray]  # int64, for each effect
    values: np.ndarray  # float64 in C order. Whoever takes the block may overwrite them
    weights: np.ndarray | None = None
    repeats: np.ndarray | None = None  # how many observations each row stands for
    # For each effect, the columns that its words were made from, or None if the words are the identifiers.
    identifiers: Sequence[Sequence[pa.Array] | None] | None = None
    rows: slice | np.ndarray = field(default_factory=lambda: slice(0, None))  # in those columns

    def with_values(self, values: np.ndarray) -> "Block":
        return replace(self, values=values)

    def scale(self, variable: int) -> np.ndarray | None:
        """The weight times one of the variables. None means ones."""
        if variable == 0:
            return frozen(self.weights)
        values = self.values[:, variable]
        return frozen(values.copy() if self.weights is None else values * self.weights)


def cross_products(values: np.ndarray, weights: np.ndarray | None) -> np.ndarray:
    return values.T @ (values if weights is None else values * weights[:, None])


@dataclass(frozen=True)
class Levels:
    """Some levels of one effect."""

    keys: np.ndarray
    counts: np.ndarray
    sums: np.ndarray  # (levels, variables, columns) of weight × variable × column
    labels: pa.Table | None

    def take(self, codes: np.ndarray) -> "Levels":
        labels = None if self.labels is None else self.labels.take(codes)
        return Levels(self.keys[codes], self.counts[codes], self.sums.take(codes, axis=0), labels)


@dataclass(frozen=True)
class Summary:
    """The little that the driver needs to know of one task's tables."""

    nobs: int
    origin: np.ndarray  # what was subtracted from each column, so that sums keep their digits
    cross: np.ndarray
    samples: list[np.ndarray]  # for each effect, the keys with the least hashes
    nbytes: int


@dataclass(frozen=True)
class Head:
    """The part of a task's tables that decides how they are partitioned."""

    summary: Summary
    keys: list[np.ndarray]


@dataclass(frozen=True)
class Tables:
    summary: Summary
    levels: list[Levels]
    pairs: dict[tuple[int, int], list[Entries]]

    @property
    def head(self) -> Head:
        return Head(self.summary, [each.keys for each in self.levels])


def least_hashed(keys: np.ndarray) -> np.ndarray:
    """A uniform sample of distinct keys. The sample of a union is the sample of the samples' union."""
    if len(keys) <= SAMPLED_KEYS:
        return keys
    return keys[np.argpartition(scrambled(keys), SAMPLED_KEYS)[:SAMPLED_KEYS]]


class _LevelSums:
    def __init__(self, effect: Effect) -> None:
        self.variables, self.index = effect.variables, Index()
        self.counts = np.zeros(0, np.int64)
        self.sums = [np.zeros((0, 0)) for _ in effect.variables]
        self.labels: list[tuple[np.ndarray, pa.Table | None]] = []

    def add(self, block: Block, words: np.ndarray, identifiers: Sequence[pa.Array] | None) -> np.ndarray:
        known, codes = self.index.size, frozen(self.index.add(words))
        size, width = self.index.size, block.values.shape[1]
        if size > known:
            labels = None if identifiers is None else labels_at(identifiers, block.rows, codes, known, size)
            self.labels.append((self.index.keys[known:].copy(), labels))
        self.counts = with_room(self.counts, size)
        count_rows(codes, frozen(block.repeats), self.counts)
        for at, variable in enumerate(self.variables):
            sums = self.sums[at]
            if sums.shape[1] < width:
                sums = np.pad(sums, ((0, 0), (0, width - sums.shape[1])))
            self.sums[at] = sums = with_room(sums, size)
            # Large levels are summed block by block, which keeps rounding errors from piling up.
            target = np.zeros((size, width)) if size <= _FEW_LEVELS else sums
            add_rows(codes, frozen(block.values), block.scale(variable), target)
            if target is not sums:
                sums[:size] += target
        return codes

    def finish(self) -> Levels:
        size = self.index.size
        sums = np.stack([each[:size] for each in self.sums], axis=1)
        return Levels(self.index.keys.copy(), self.counts[:size].copy(), sums, joined_labels(self.labels))


class _PairCounts:
    """Entries wait in a list, and are merged whenever the list has doubled."""

    def __init__(self) -> None:
        self.parts: list[Entries] = []
        self.size, self.limit = 0, _BUFFERED_ENTRIES

    def add(self, entries: Entries, shape: tuple[int, int]) -> None:
        cells = shape[0] * shape[1]
        self.parts.append(entries)
        self.size += len(entries.rows)
        if self.size > min(self.limit, max(4 * cells, 1 << 18)):
            merged = compacted(self.parts, shape)
            self.parts, self.size = [merged], len(merged.rows)
            self.limit = max(_BUFFERED_ENTRIES, 2 * self.size)


class Tabulator:
    """Adds blocks of rows to one task's tables. A later block may bring further columns."""

    def __init__(self, effects: Sequence[Effect]) -> None:
        self.effects = effects
        self.nobs, self.origin, self.cross = 0, np.zeros(0), np.zeros((0, 0))
        self.levels = [_LevelSums(effect) for effect in effects]
        self.pairs = {pair: _PairCounts() for pair in combinations(range(len(effects)), 2)}

    def add(self, block: Block) -> None:
        values = block.values
        if not len(values):
            return
        if not self.nobs:
            self.origin = self._choose_origin(values)
        if extra := values.shape[1] - len(self.cross):
            self.cross = np.pad(self.cross, (0, extra))
            self.origin = np.pad(self.origin, (0, values.shape[1] - len(self.origin)))
        shift_columns(frozen(values), 0, frozen(self.origin), values)
        self.nobs += len(values) if block.repeats is None else int(block.repeats.sum())
        self.cross += cross_products(values, block.weights)
        identifiers = block.identifiers or [None] * len(self.effects)
        codes = [
            levels.add(block, words, columns)
            for levels, words, columns in zip(self.levels, block.words, identifiers, strict=True)
        ]
        for (e, f), pairs in self.pairs.items():
            entries = Entries(codes[e], codes[f], block.repeats)
            first, second = self.effects[e].variables, self.effects[f].variables
            if block.weights is not block.repeats or first != (0,) or second != (0,):
                entries = replace(entries, moments=_moments(block, first, second))
            pairs.add(entries, (self.levels[e].index.size, self.levels[f].index.size))

    def _choose_origin(self, values: np.ndarray) -> np.ndarray:
        """A typical value of each column whose shift the effects absorb. Whole numbers stay whole."""
        sample = np.sort(values[:: len(values) // 256 + 1], axis=0)
        origin = sample[len(sample) // 2] * any(effect.has_intercept for effect in self.effects)
        origin[[0, *(v for effect in self.effects if not effect.has_intercept for v in effect.variables)]] = 0
        return origin

    def finish(self) -> Tables:
        levels = [each.finish() for each in self.levels]
        pairs = {pair: each.parts for pair, each in self.pairs.items()}
        nbytes = sum(each.sums.nbytes + 2 * each.keys.nbytes for each in levels) + sum(
            array.nbytes
            for parts in pairs.values()
            for part in parts
            for array in (part.columns, part.counts, part.moments)
            if array is not None
        )
        samples = [least_hashed(each.keys) for each in levels]
        return Tables(Summary(self.nobs, self.origin, self.cross, samples, nbytes), levels, pairs)


def _moments(block: Block, first: Sequence[int], second: Sequence[int]) -> np.ndarray:
    if block.weights is not None and first == second == (0,):
        return block.weights[None, None]
    moments = block.values.T[list(first), None] * block.values.T[None, list(second)]
    return moments if block.weights is None else moments * block.weights
