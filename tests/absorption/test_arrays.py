"""The machinery on plain arrays, against regressions on dense dummies."""

from dataclasses import dataclass

import numpy as np
import pandas as pd
import pyarrow as pa
import pytest

from daskketch import SketchError
from daskketch.absorption import scores, solver, tables
from daskketch.absorption.absorber import Settings, absorb
from daskketch.absorption.index import Index
from daskketch.absorption.tables import Block, Effect, Tabulator, count_variables
from daskketch.engine.graph import Graph

GRAPH = Graph("sync", 1)


@dataclass
class Panel:
    effects: list
    words: np.ndarray
    values: np.ndarray
    weights: np.ndarray | None = None
    repeats: np.ndarray | None = None

    def block(self, rows):
        weights = None if self.weights is None else self.weights[rows]
        repeats = None if self.repeats is None else weights
        return Block([words[rows] for words in self.words], self.values[rows], weights, repeats)

    def spans(self, n_tasks=3):
        return np.array_split(np.arange(len(self.values)), n_tasks)

    def absorb(self, start=None, **settings):
        def tabulate(rows):
            tabulator = Tabulator(self.effects)
            for some in np.array_split(rows, 4):
                tabulator.add(self.block(some))
            return tabulator.finish()

        (found,) = GRAPH.persist([GRAPH.call(tabulate, rows) for rows in self.spans()])
        return absorb(GRAPH, self.effects, found, settings=Settings(**settings), start=start)

    def demeaned(self, absorbed):
        out = np.full_like(self.columns, np.nan)
        for rows, projection in zip(self.spans(), GRAPH.compute(*absorbed.projections()), strict=True):
            found = projection.demean(self.block(rows))
            out[rows if found.kept is None else rows[found.kept]] = found.values
        return out

    @property
    def columns(self):
        return self.values[:, count_variables(self.effects) :]

    def survivors(self):
        alive, repeats = np.ones(len(self.values), bool), 1 if self.repeats is None else self.repeats
        while True:
            before = alive.sum()
            for effect, words in zip(self.effects, self.words, strict=True):
                if effect.has_intercept:
                    alive &= pd.Series(alive * repeats).groupby(words).transform("sum").to_numpy() > 1
            if alive.sum() == before:
                return alive

    def by_dummies(self):
        alive, blocks = self.survivors(), []
        for effect, words in zip(self.effects, self.words, strict=True):
            dummies = pd.get_dummies(words[alive]).to_numpy(float)
            for variable in effect.variables:
                values = self.values[alive, variable]
                centre = values.mean() if variable and effect.has_intercept else 0
                blocks.append(dummies * (values - centre)[:, None])
        design, columns = np.hstack(blocks), self.columns[alive]
        if any(effect.has_intercept for effect in self.effects):
            columns = columns - columns[0]
        roots = np.ones((alive.sum(), 1)) if self.weights is None else np.sqrt(self.weights[alive, None])
        out = np.full_like(self.columns, np.nan)
        out[alive] = columns - design @ np.linalg.lstsq(design * roots, columns * roots, rcond=1e-10)[0]
        return out


def panel(variables, weighting="none", n=900, sizes=(25, 200, 6, 11), seed=0):
    rng = np.random.default_rng(seed)
    effects = [Effect(f"f{e}", each) for e, each in enumerate(variables)]
    codes = [(size * rng.random(n) ** 2).astype(int) for size in sizes[: len(effects)]]
    words = np.array([rng.integers(-(2**63), 2**63 - 1, c.max() + 1)[c] for c in codes])
    slopes = rng.integers(0, 9, (n, count_variables(effects) - 1)) + 2000.0
    columns = rng.standard_normal((n, 5)) + np.sin(sum(codes))[:, None] + [0, 1e6, 0, -40, 3]
    weights = {"none": None, "analytic": rng.lognormal(size=n), "frequency": rng.integers(1, 3, n) * 1.0}
    values = np.column_stack([np.ones(n), slopes, columns])
    return Panel(
        effects, words, values, weights[weighting], weights.get(weighting == "frequency" and weighting)
    )


def plain(codes, seed=0, weights=None):
    columns = np.random.default_rng(seed).standard_normal((len(codes[0]), 2))
    effects = [Effect(f"f{e}") for e in range(len(codes))]
    return Panel(effects, np.array(codes), np.column_stack([np.ones(len(columns)), columns]), weights)


def check(data, atol=1e-6, **settings):
    absorbed, truth, alive = data.absorb(**settings), data.by_dummies(), data.survivors()
    np.testing.assert_allclose(data.demeaned(absorbed), truth, atol=atol)
    weights = np.ones(len(alive)) if data.weights is None else data.weights
    within = truth[alive].T @ (truth * weights[:, None])[alive]
    np.testing.assert_allclose(absorbed.within, within, atol=atol * within.max())
    assert absorbed.n_singletons == (~alive).sum()
    assert absorbed.nobs == (alive.sum() if data.repeats is None else data.repeats[alive].sum())
    assert absorbed.n_levels == [len(set(words[alive])) for words in data.words]
    return absorbed


@pytest.fixture(params=["one partition", "many partitions"])
def partitioned(request, monkeypatch):
    if request.param == "many partitions":
        monkeypatch.setattr(Graph, "count_partitions", lambda *_: 7)
        monkeypatch.setattr(tables, "_BUFFERED_ENTRIES", 100)


@pytest.mark.usefixtures("partitioned")
@pytest.mark.parametrize("weighting", ["none", "analytic", "frequency"])
@pytest.mark.parametrize(
    "variables",
    [
        [(0,)],
        [(0,), (0,)],
        [(0,), (0,), (0,), (0,)],
        [(0, 1, 2)],
        [(0,), (0, 1), (0,)],
        [(0, 1), (0,), (0, 1, 2)],
        [(1,), (0,)],
    ],
    ids=str,
)
def test_residuals_and_counts_match_dense_dummies(variables, weighting):
    check(panel(variables, weighting), atol=2e-6)


def test_slopes_without_any_intercept_leave_the_means_in():
    data = panel([(1,), (2,)])
    data.values[:, 1:3] -= 2004
    data.values[:, 4] -= 1e6
    check(data)


@pytest.mark.parametrize("variables", [[(0,), (0,), (0,)], [(0, 1), (0, 2), (0, 1)]], ids=str)
@pytest.mark.parametrize("stage", ["multigrid", "factorisation"])
@pytest.mark.usefixtures("partitioned")
def test_every_preconditioner_reaches_the_same_residuals(variables, stage, monkeypatch):
    monkeypatch.setattr(solver, "_DIAGONAL_PATIENCE", -1e9)
    monkeypatch.setattr(solver, "_MULTIGRID_PATIENCE", np.inf if stage == "multigrid" else -1e9)
    assert check(panel(variables, "analytic"), atol=2e-6).convergence.preconditioner == stage


def rings(n_firms=300):
    """Two separate rings of firms, each linked to its neighbours alone, and firms that nobody leaves."""
    worker = np.repeat(np.arange(2 * n_firms + 20), 3)
    firm = (worker + np.tile([0, 0, 1], len(worker) // 3)) % n_firms + worker // n_firms * n_firms
    return worker, np.where(worker < 2 * n_firms, firm, worker)


def test_a_stalled_solver_escalates_on_disconnected_rings_with_a_nested_effect():
    worker, firm = rings()
    convergence = check(plain([worker, firm, firm // 50])).convergence
    assert convergence.preconditioner == "multigrid"
    assert convergence.iterations < 40


def test_a_system_too_large_to_assemble_is_still_solved(monkeypatch):
    monkeypatch.setattr(solver, "_MOST_ASSEMBLED", 100)
    convergence = check(plain(rings())).convergence
    assert convergence.preconditioner == "diagonal"
    assert convergence.iterations > 100


def test_a_solver_that_fails_states_its_residual():
    with pytest.raises(SketchError, match=r"did not converge in 3 iterations.*residual is \d\.\de-0[12]"):
        plain(rings()).absorb(max_iterations=3)


def test_columns_that_the_effects_absorb_vanish():
    worker, firm = rings()
    data = plain([worker, firm], weights=np.random.default_rng(1).lognormal(0, 2, len(firm)))
    data.values[:, 1], data.values[:, 2] = np.sin(firm / 90) + 0.1 * worker, 5.1
    assert np.abs(data.demeaned(data.absorb())).max() < 1e-6


@pytest.mark.usefixtures("partitioned")
def test_a_chain_of_singletons_unravels_to_its_anchor():
    step = np.arange(400)
    worker, firm = np.r_[step // 2, 200, 200, 201, 201], np.r_[(step + 1) // 2, 200, 201, 200, 201]
    order = np.random.default_rng(2).permutation(len(worker))
    absorbed = check(plain([worker[order], firm[order]]))
    assert (absorbed.n_singletons, absorbed.n_levels) == (400, [2, 2])


def test_a_warm_start_saves_iterations_under_new_weights():
    data = panel([(0,), (0,), (0,)], "analytic")
    first = data.absorb(drop_singletons=False)
    data.weights *= 1 + 1e-5 * np.random.default_rng(3).random(len(data.weights))
    assert check(data, start=first).convergence.iterations <= check(data).convergence.iterations * 0.6


@pytest.mark.usefixtures("partitioned")
@pytest.mark.parametrize("weighting", ["none", "analytic", "frequency"])
@pytest.mark.parametrize("n_ways", [0, 1, 2])
def test_meats_and_nesting_match_sums_over_rows(n_ways, weighting):
    data = panel([(0,), (0,), (0,)], weighting)
    alive, absorbed = data.survivors(), data.absorb()
    # The first effect is nested in the first cluster only once the singletons are gone.
    clusters = [np.where(alive, data.words[0] % 7, 99), np.arange(len(alive)) // 300][:n_ways]
    residuals = np.random.default_rng(4).standard_normal((5, 1 + n_ways % 2))

    def gather(rows, projection):
        gatherer = scores.ScoreGatherer(projection, residuals, n_ways, np.zeros((3, n_ways), bool))
        gatherer.add(data.block(rows), [each[rows] for each in clusters])
        return gatherer.finish()

    partials = [GRAPH.call(gather, *each) for each in zip(data.spans(), absorbed.projections(), strict=True)]
    found = scores.complete(GRAPH, partials)

    rows = np.repeat(np.flatnonzero(alive), 1 if data.repeats is None else data.repeats[alive].astype(int))
    values = data.by_dummies()[rows]
    weighted = values * (data.weights[rows, None] if weighting == "analytic" else 1)
    table = pd.DataFrame(np.hstack([weighted * errors[:, None] for errors in (values @ residuals).T]))
    sums = [table.groupby(each[rows]).sum() for each in clusters]
    for meats, truth in zip(found.meats, sums or [table], strict=True):
        blocks = np.split(truth.to_numpy(), len(meats), axis=1)
        wanted = [np.pad(each[:, 1:].T @ each[:, 1:], (1, 0)) for each in blocks]  # but for the response
        np.testing.assert_allclose(meats, wanted, atol=1e-6 * meats.max())
    assert (found.nobs, list(found.n_clusters)) == (len(rows), [len(each) for each in sums])
    assert np.argwhere(found.nested).tolist() == [[0, 0]][:n_ways]


@pytest.mark.usefixtures("partitioned")
def test_labels_follow_their_levels():
    codes = np.random.default_rng(5).integers(0, [[40], [5]], (2, 600))

    def tabulate(rows):
        tabulator = Tabulator([Effect("a"), Effect("b")])
        names = [[pa.array([f"id{c}" for c in each[rows]]).dictionary_encode()] for each in codes]
        tabulator.add(Block(list(-codes[:, rows]), np.ones((len(rows), 2)), identifiers=names))
        return tabulator.finish()

    (found,) = GRAPH.persist([GRAPH.call(tabulate, rows) for rows in np.split(np.arange(600), [0, 30, 90])])
    absorbed = absorb(GRAPH, [Effect("a"), Effect("b")], found, settings=Settings())
    for coefficients, size in zip(absorbed.combined(np.ones((1, 1))), [40, 5], strict=True):
        assert coefficients.keys.tolist() == list(range(1 - size, 1))
        assert coefficients.labels.column(0).to_pylist() == [f"id{-key}" for key in coefficients.keys]


@pytest.mark.parametrize("stride", [1, 1 << 20, 1 << 44, -977])
def test_the_index_numbers_words_as_pandas_does(stride):
    words = np.random.default_rng(6).integers(0, 30_000, 100_000) * stride
    index, (codes, keys) = Index(), pd.factorize(words)
    np.testing.assert_array_equal(np.concatenate([index.add(part) for part in np.split(words, 4)]), codes)
    np.testing.assert_array_equal(index.keys, keys)
    assert index.find(np.array([keys[5], -stride])).tolist() == [5, -1]
