"""From the tables of the first pass to the effects that the second pass subtracts.

The driver holds vectors as long as the smaller effects. If there are singletons or disconnected groups, it also
holds a few integers for each level of the largest. Everything else stays in partitions.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import partial, reduce
from itertools import combinations, pairwise
from operator import add, attrgetter
from typing import Any

import numpy as np
import scipy.linalg
import scipy.sparse

from daskketch.absorption import components, partitions, singletons, system
from daskketch.absorption.components import Components
from daskketch.absorption.index import Index
from daskketch.absorption.labels import joined_labels
from daskketch.absorption.partitions import Layout
from daskketch.absorption.projection import Coefficients, Projection
from daskketch.absorption.solver import Convergence, Equations, solve
from daskketch.absorption.system import Partition, Shape
from daskketch.absorption.tables import Effect, Levels, Summary, count_variables
from daskketch.absorption.tasks import Graph, Task
from daskketch.errors import SketchError


@dataclass(frozen=True)
class Settings:
    tolerance: float = 1e-8
    max_iterations: int = 10_000
    drop_singletons: bool = True


@dataclass(frozen=True)
class Absorbed:
    """The regressions of all columns on the effects. Its lists follow the order of the model's effects."""

    graph: Graph
    effects: Sequence[Effect]
    nobs: int  # without the singletons
    n_singletons: int
    n_levels: list[int]
    origin: np.ndarray
    cross: np.ndarray  # of all columns less the origin, singletons included
    within: np.ndarray  # of the demeaned columns, as a difference that may have lost digits
    convergence: Convergence
    smaller: list[Coefficients | None]  # None for the largest effect
    largest: list[Task]  # its coefficients, for each partition
    lookups: list[Task]  # its coefficients, for each task of the first pass
    disconnected: list[Components]  # of each pair of effects that has several

    def projections(self) -> list[Task]:
        """For each task of the first pass, a `Projection` that knows the levels in its rows."""
        unlabelled = [each and replace(each, labels=None) for each in self.smaller]
        shared = self.graph.share((self.effects, self.origin, unlabelled))
        return [self.graph.call(_projection, shared, lookup) for lookup in self.lookups]

    def partialled(self, first: int) -> np.ndarray:
        """Combinations of the demeaned columns from `first` on: each, less its fit on the others, up to a factor."""
        norms = np.sqrt(self.cross.diagonal()[count_variables(self.effects) + first :].clip(0))
        norms = np.where(norms > 0, norms, 1)
        return (
            scipy.linalg.pinvh(self.within[first:, first:] / norms / norms[:, None], 1e-10) / norms[:, None]
        )

    def select(self, columns: Sequence[int]) -> "Absorbed":
        """The regressions of only these columns."""
        first, weights = count_variables(self.effects), np.eye(len(self.within))[:, columns]
        places = [*range(first), *(first + at for at in columns)]
        return replace(
            self,
            origin=self.origin[places],
            cross=self.cross[np.ix_(places, places)],
            within=self.within[np.ix_(columns, columns)],
            smaller=[each and _combine(each, weights) for each in self.smaller],
            largest=[self.graph.call(_combine, each, weights) for each in self.largest],
            lookups=[self.graph.call(_combine, each, weights) for each in self.lookups],
        )

    def combined(self, weights: np.ndarray) -> list[Coefficients]:
        """The effects of linear combinations of the columns, such as y − Xβ, for all levels."""
        parts = self.graph.compute(*(self.graph.call(_combine, part, weights) for part in self.largest))
        return [
            Coefficients.joined(*parts) if each is None else _combine(each, weights) for each in self.smaller
        ]


def absorb(
    graph: Graph,
    effects: Sequence[Effect],
    tables: list[Task],
    recipes: Sequence[np.ndarray] | None = None,
    *,
    settings: Settings,
    heads: Sequence[Task] | None = None,
    start: Absorbed | None = None,
    report: Callable[[Convergence], None] = lambda _: None,
) -> Absorbed:
    """Regress the columns on the effects.

    `tables` are the persisted results of the first pass, of which some must have rows. The list is emptied,
    so that their memory can be freed. Each of `recipes` turns a task's columns into the model's. `start` is
    an earlier solution for the same effects and columns, perhaps with other weights and rows. `heads` hold the
    `head` of each table apart, which spares reading the tables back from disk.
    """
    heads = heads or graph.persist([graph.call(attrgetter("head"), each) for each in tables])[0]
    summaries = graph.compute(*(graph.call(attrgetter("summary"), each) for each in heads))
    used = [at for at, summary in enumerate(summaries) if summary.nobs]
    n_tasks, summaries = len(summaries), [summaries[at] for at in used]
    tables[:] = [tables[at] for at in used]
    origin, mappings = _common_columns(summaries, recipes and [recipes[at] for at in used])
    cross: Any = sum(m.T @ summary.cross @ m for summary, m in zip(summaries, mappings, strict=True))
    if not np.isfinite(cross).all():
        raise SketchError(
            "The sums of squares of the columns overflow. Scale the largest terms or weights down."
        )
    layout = Layout.choose(effects, summaries, graph.count_partitions(sum(s.nbytes for s in summaries)))
    data = _Partitions(graph, layout, tables, [heads[at] for at in used], mappings)

    n_singletons, alive = data.find_singletons() if settings.drop_singletons else (0, None)
    first = count_variables(effects)
    equations, explained = data.equations(np.diag(cross)[first:])
    initial = None if start is None else data.unknowns_of(start, equations.rhs.shape)
    solution, by_smaller, convergence = solve(
        equations, initial, settings.tolerance, settings.max_iterations, report
    )
    width = len(origin) - first
    within = cross[first:, first:] - (explained + by_smaller)[:width, :width]

    largest, lookups = data.back_substitute(solution, width, alive[0] if alive else None)
    nothing = graph.share(
        Coefficients(np.zeros(0, np.int64), np.zeros((len(layout.effects[0].variables), 0, width)))
    )
    of_task = dict(zip(used, lookups, strict=True))
    smaller = [None, *data.smaller_coefficients(solution[:, :width], alive)]
    n_levels = data.shape.bounds[:, -1] if alive is None else [np.count_nonzero(each) for each in alive]
    ranks = np.argsort(layout.order)
    return Absorbed(
        graph=graph,
        effects=effects,
        nobs=sum(summary.nobs for summary in summaries) - n_singletons,
        n_singletons=n_singletons,
        n_levels=[int(n_levels[rank]) for rank in ranks],
        origin=origin,
        cross=cross,
        within=within,
        convergence=convergence,
        smaller=[smaller[rank] for rank in ranks],
        largest=largest,
        lookups=[of_task.get(at, nothing) for at in range(n_tasks)],
        disconnected=data.find_disconnected(),
    )


def count_parameters(effects: Sequence[Effect], n_levels: Sequence[int], nested: Sequence[bool]) -> int:
    """The degrees of freedom that the effects take, as fixest counts them.

    Each effect with intercepts but the first loses one level to the others. The intercepts of an effect that is
    nested in a cluster count as one. Varying slopes always count.
    """
    slopes = sum(n * (len(e.variables) - e.has_intercept) for e, n in zip(effects, n_levels, strict=True))
    intercepts = [
        1 if is_nested else n
        for effect, n, is_nested in zip(effects, n_levels, nested, strict=True)
        if effect.has_intercept
    ]
    return slopes + sum(intercepts) - max(len(intercepts) - 1, 0)


def _common_columns(
    summaries: Sequence[Summary], recipes: Sequence[np.ndarray] | None
) -> tuple[np.ndarray, list[np.ndarray]]:
    """One origin, and for each task the matrix from its shifted columns to the model's shifted columns."""
    recipes = recipes or [np.eye(len(summary.origin)) for summary in summaries]
    origin = summaries[0].origin @ recipes[0]
    mappings = [recipe.copy() for recipe in recipes]
    for summary, mapping in zip(summaries, mappings, strict=True):
        mapping[0] += summary.origin @ mapping - origin
    return origin, mappings


class _Partitions:
    """The driver's handle on the partitions."""

    def __init__(
        self,
        graph: Graph,
        layout: Layout,
        tables: list[Task],
        heads: list[Task],
        mappings: Sequence[np.ndarray],
    ) -> None:
        self.graph, self.layout, self.n_tasks = graph, layout, len(tables)
        found = [graph.call(partitions.smaller_keys, layout, each) for each in heads]
        keys = graph.reduce(partitions.unite_keys, found)
        shares = [
            graph.call(partitions.split, layout, *each, keys) for each in zip(mappings, tables, strict=True)
        ]
        merged = graph.shuffle(partitions.merge, shares, layout.n_partitions)
        # The parts are kept apart, so that Dask can spill those that the iterations do not read.
        self.levels, self.pairs, self.codes, outlines = graph.persist(*graph.unzip(merged, 4))
        del tables[:], found, keys, shares, merged
        outlines = graph.compute(*outlines)
        sizes = [[outline.n_largest, *(len(each.keys) for each in outline.smaller)] for outline in outlines]
        self.shape = Shape(layout.effects, np.pad(np.cumsum(sizes, axis=0).T, ((0, 0), (1, 0))))
        self.smaller = [_joined_levels(each) for each in zip(*(o.smaller for o in outlines), strict=True)]
        self.has_singletons = any(outline.has_singletons for outline in outlines)
        inverses = [graph.call(_invert, layout.effects[0], levels) for levels in self.levels]
        (self.inverses,) = graph.persist(inverses)

    def _map(self, method: Callable[..., Any], *arguments: Any) -> list[Task]:
        """Call a method of each `Partition`. An argument that is a list has an item for each."""
        tasks, graph = [], self.graph
        for at, worker in enumerate(graph.locate(self.pairs)):
            arrays = self.inverses[at], self.pairs[at]
            own = [each[at] if isinstance(each, list) else each for each in arguments]
            tasks.append(graph.call(_in_partition, method, self.shape, at, *arrays, *own, worker=worker))
        return tasks

    def _sum(self, method: Callable[..., Any], *arguments: Any) -> Any:
        return self.graph.compute(self.graph.reduce(_add, self._map(method, *arguments)))[0]

    def find_singletons(self) -> tuple[int, list[np.ndarray] | None]:
        """Their number, and which levels of each effect remain. None means all."""
        if not self.has_singletons:
            return 0, None
        graph, bounds = self.graph, self.shape.bounds
        found = [
            graph.call(singletons.sum_partners, bounds, at, pairs) for at, pairs in enumerate(self.pairs)
        ]
        of_largest, of_smaller = graph.unzip(found, 2)
        partners = np.concatenate(graph.compute(*of_largest, graph.reduce(_add, of_smaller)))
        counts = graph.compute(*(graph.call(attrgetter("counts"), levels) for levels in self.levels))
        counts = [np.concatenate(counts), *(levels.counts for levels in self.smaller)]
        return singletons.remove_singletons(self.layout.effects, counts, partners)

    def find_disconnected(self) -> list[Components]:
        graph, layout, found = self.graph, self.layout, []
        wanted = list(combinations([e for e, effect in enumerate(layout.effects) if effect.has_intercept], 2))
        if not wanted:
            return []
        parts = [graph.call(components.of_columns, wanted, pairs) for pairs in self.pairs]
        for (e, f), groups in zip(
            wanted, graph.compute(graph.reduce(components.joined, parts))[0], strict=True
        ):
            if groups.any():
                partners = graph.compute(
                    *(graph.call(components.first_partners, (e, f), p) for p in self.pairs)
                )
                keys, of_larger = [self._keys(e), self._keys(f)], groups[np.concatenate(partners)]
                found.append(Components((layout.order[e], layout.order[f]), keys, [of_larger, groups]))
        return found

    def _keys(self, e: int) -> np.ndarray:
        if e:
            return self.smaller[e - 1].keys
        return np.concatenate(
            self.graph.compute(*(self.graph.call(attrgetter("keys"), p) for p in self.levels))
        )

    def equations(self, total_squares: np.ndarray) -> tuple[Equations, np.ndarray]:
        """The reduced equations, and the cross-products that the largest effect explains."""
        effects, spans = self.layout.effects, list(self.shape.spans.values())
        eliminated, explained, work = self._sum(Partition.eliminate, self.levels)
        total_squares = np.pad(total_squares, (0, len(explained) - len(total_squares)))
        grams = [system.gram_blocks(*each) for each in zip(effects[1:], self.smaller, strict=True)]
        gram = system.block_diagonal(grams)
        sums = [rows for levels in self.smaller for rows in system.right_sides(effects, levels)]

        def multiply(vectors: np.ndarray) -> np.ndarray:
            return self._sum(Partition.multiply, self.graph.share(vectors)) + gram @ vectors

        def assemble(room: int) -> Any:
            parts = self._map(Partition.assemble, room)
            (upper,) = self.graph.compute(self.graph.reduce(partial(_add_matrices, room), parts, 2))
            return None if upper is None else upper + (scipy.sparse.triu(upper, 1, "csr").T + gram)

        equations = Equations(
            multiply=multiply,
            assemble=assemble,
            n_entries=int(work[0]),
            assembly_cost=work[1] / max(4 * work[0], 1),
            diagonal=gram.diagonal(),
            inverse=system.block_diagonal([system.invert_blocks(each) for each in grams]),
            spans=spans,
            rhs=np.concatenate(sums) - eliminated if sums else eliminated,
            squares=total_squares - np.diag(explained),
            total_squares=total_squares,
        )
        return equations, explained

    def unknowns_of(self, earlier: Absorbed, shape: tuple[int, ...]) -> np.ndarray:
        unknowns = np.zeros(shape)
        for (e, a), span in self.shape.spans.items():
            if known := earlier.smaller[self.layout.order[e]]:
                codes = Index.of(known.keys).find(self.smaller[e - 1].keys)
                unknowns[span][codes >= 0, : known.values.shape[2]] = known.values[a, codes[codes >= 0]]
        return unknowns

    def smaller_coefficients(
        self, solution: np.ndarray, alive: list[np.ndarray] | None
    ) -> list[Coefficients]:
        found = []
        for e, levels in enumerate(self.smaller, 1):
            values = np.stack([solution[span] for (f, _), span in self.shape.spans.items() if f == e])
            coefficients = Coefficients(levels.keys, values, levels.labels)
            found.append(coefficients if alive is None else coefficients.take(np.flatnonzero(alive[e])))
        return found

    def back_substitute(
        self, solution: np.ndarray, width: int, alive: np.ndarray | None
    ) -> tuple[list[Task], list[Task]]:
        """The largest effect's coefficients, by partition and by task of the first pass."""
        graph = self.graph
        masks = [None if alive is None else alive[a:b] for a, b in pairwise(self.shape.bounds[0])]
        solved = self._map(_distribute, self.levels, self.codes, masks, graph.share(solution), width)
        largest, shares = graph.unzip(solved, 2)
        largest, lookups = graph.persist(largest, graph.shuffle(Coefficients.joined, shares, self.n_tasks))
        return largest, lookups


def _in_partition(
    method: Callable[..., Any], shape: Shape, at: int, inverse: np.ndarray, pairs: Any, *arguments: Any
) -> Any:
    return method(Partition(shape, at, inverse, pairs), *arguments)


def _invert(effect: Effect, levels: Levels) -> np.ndarray:
    return system.invert_blocks(system.gram_blocks(effect, levels))


def _distribute(
    partition: Partition,
    levels: Levels,
    codes_in_tasks: Sequence[np.ndarray],
    alive: np.ndarray | None,
    solution: np.ndarray,
    width: int,
) -> tuple[Coefficients, list[Coefficients]]:
    values = np.ascontiguousarray(partition.back_substitute(levels, solution)[:, :, :width])
    unlabelled, labelled = Coefficients(levels.keys, values), Coefficients(levels.keys, values, levels.labels)
    if alive is not None:
        labelled, codes_in_tasks = labelled.take(np.flatnonzero(alive)), [c[alive[c]] for c in codes_in_tasks]
    return labelled, [unlabelled.take(codes) for codes in codes_in_tasks]


def _projection(shared: tuple[Any, ...], largest: Coefficients) -> Projection:
    effects, origin, smaller = shared
    return Projection(effects, origin, [each or largest for each in smaller])


def _combine(coefficients: Coefficients, weights: np.ndarray) -> Coefficients:
    return replace(coefficients, values=coefficients.values @ weights)


def _joined_levels(parts: Sequence[Levels]) -> Levels:
    keys, counts, sums = (
        np.concatenate([getattr(p, name) for p in parts]) for name in ("keys", "counts", "sums")
    )
    return Levels(keys, counts, sums, joined_labels([(p.keys, p.labels) for p in parts]))


def _add(*terms: Any) -> Any:
    if isinstance(terms[0], tuple):
        return tuple(_add(*each) for each in zip(*terms, strict=True))
    return reduce(add, terms)


def _add_matrices(room: int, *matrices: Any) -> Any:
    if any(each is None for each in matrices):
        return None
    total = reduce(add, matrices)
    return total if total.nnz <= room else None
