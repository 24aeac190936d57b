"""Hand-made batches, and a small serial engine, for testing operators alone."""

from dataclasses import dataclass, field, replace
from itertools import pairwise

import numpy as np
import scipy.sparse

from daskketch.compressed import ColumnTotals
from daskketch.reductions.base import SketchSpec
from daskketch.reductions.batch import Batch, Slab
from daskketch.reductions.methods import make_operator


@dataclass(frozen=True)
class Table:
    """The constant, the numeric columns, and then one column for each level of each (codes, values)."""

    numeric: list
    coded: list = field(default_factory=list)
    keep: np.ndarray | None = None
    weight: np.ndarray | None = None
    cluster: np.ndarray | None = None
    key: str = "table"

    def __len__(self):
        return len(self.numeric[0])

    @property
    def kept(self):
        return np.ones(len(self), bool) if self.keep is None else self.keep

    @property
    def width(self):
        return 1 + len(self.numeric) + sum(codes.max() + 1 for codes, _ in self.coded)

    def matrix(self, weighted=True):
        """The kept rows, built the plain way."""
        blocks = [np.ones(len(self)), *self.numeric]
        for codes, values in self.coded:
            dummies = np.eye(codes.max() + 1)[codes]
            blocks.append(dummies if values is None else dummies * values[:, None])
        rows = np.column_stack(blocks)[self.kept]
        return rows * np.sqrt(self.weight[self.kept, None]) if weighted and self.weight is not None else rows

    def moments(self):
        """Only the counts of rows and columns are real: operators read nothing else."""
        nrows, blank = int(self.kept.sum()), np.zeros(self.width)
        return ColumnTotals(nrows, nrows, False, blank, blank, None)

    def batch(self, start, stop, found):
        """These rows. `found` maps each column seen so far to its slot, and gains the new levels."""

        def cut(array):
            return None if array is None else array[start:stop]

        def slot(column):
            return found.setdefault(int(column), len(found))

        slabs = [
            Slab(np.array([slot(c)]), cut(values), None) for c, values in enumerate([None, *self.numeric])
        ]
        first = len(slabs)
        for codes, values in self.coded:
            slots = np.full(codes.max() + 1, -1)
            for code in np.unique(cut(codes)[cut(self.kept)])[::-1]:
                slots[code] = slot(first + code)
            slabs.append(Slab(slots, cut(values), cut(codes).astype(np.int32)))
            first += len(slots)
        groups = () if self.cluster is None else (cut(self.cluster),)
        return Batch(self.key, start, stop - start, cut(self.keep), cut(self.weight), groups, slabs)


def mixed_table(nrows, seed=0, plain=False):
    """Several types, sorted and rare levels, an interaction, and unless `plain`, weights and dropped rows."""
    random = np.random.default_rng(seed)
    x = random.normal(size=nrows) + np.linspace(0, 2, nrows)
    numeric = [x, random.integers(0, 5, nrows).astype(np.int8), random.normal(size=nrows).astype(np.float32)]
    levels = np.sort(random.choice(4, nrows, p=[0.5, 0.3, 0.15, 0.05]))
    table = Table(numeric, [(levels, None), (random.integers(0, 2, nrows), x)])
    if plain:
        return table
    keep = random.random(nrows) < 0.8
    x[~keep] = np.nan
    return replace(table, keep=keep, weight=np.where(keep, random.uniform(0.5, 2, nrows), np.nan))


def fold(reduction, table, spans, fixed=False):
    """One task: its state, and the table's column in each of its slots."""
    state = reduction.start()
    found = {c: c for c in range(table.width)} if fixed else {}
    for start, stop in spans:
        reduction.absorb(state, table.batch(start, stop, found))
    return state, np.array(list(found), np.int64)


def reduce(reduction, table, tasks=None, fixed=False):
    """The state for all tasks, each a list of (start, stop), combined two at a time in that order."""
    total = reduction.start()
    for spans in tasks or [[(0, len(table))]]:
        state, slots = fold(reduction, table, spans, fixed)
        total = reduction.combine([total, state], [np.arange(table.width), slots], table.width)
    return total


def operator_for(table, method, m=1, J=1, pooling="disjoint", seed=0, tasks=None, design=None, factor=None):
    operator = make_operator(SketchSpec(method, m, J, pooling, seed))
    if not getattr(operator, "needs_factor", False):
        return operator
    design = np.eye(table.width) if design is None else design
    return operator.scored(factor or compress(table, "exact", tasks=tasks), scipy.sparse.csc_array(design))


def compress(table, method, *sizes, tasks=None, **options):
    operator = operator_for(table, method, *sizes, tasks=tasks, **options)
    fixed = getattr(operator, "needs_factor", False)
    return operator.finish(reduce(operator, table, tasks, fixed), table.moments())


def spans(*edges):
    return list(pairwise(edges))
