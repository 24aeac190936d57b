from dataclasses import replace

import numpy as np
import pytest
import scipy.sparse
import scipy.stats
from numpy.testing import assert_allclose, assert_array_equal

from daskketch.errors import SketchError
from daskketch.reductions.batch import MatrixSlab
from tests.support.batches import Table, compress, mixed_table, operator_for, spans

N = 400
UNEQUAL = [spans(0, 1, 4), spans(4, 390), spans(390, 399, 400)]
X = np.column_stack([np.ones(N), np.sort(np.random.default_rng(0).lognormal(size=N)), np.arange(N) >= 380])
# Column 1 numbers the rows, and is not scored.
SORTED = Table([np.arange(N), X[:, 1]], [((np.arange(N) >= 380).astype(int), None)])
DESIGN = np.eye(5)[:, [0, 2, 4]]


def drawn(sketch):
    return np.round(sketch.rows[:, 1] / sketch.rows[:, 0]).astype(int)


def scores(method, X):
    influence = np.linalg.pinv(X).T
    h = (X * influence).sum(axis=1)
    ic, pl = np.linalg.norm(influence, axis=1), np.linalg.norm(X, axis=1)
    return {
        "uniform_replace": np.ones(len(X)),
        "leverage": h,
        "shrunk_leverage": 0.9 * h / h.sum() + 0.1 / len(X),
        "root_leverage": np.sqrt(h),
        "inverse_covariance": ic,
        "predictor_length": pl,
        "icnlev": np.sqrt(1 - h) * ic,
        "rlnlev": np.sqrt((1 - h) * h),
        "plnlev": np.sqrt(1 - h) * pl,
    }[method]


@pytest.mark.parametrize("weighted", [False, True])
@pytest.mark.parametrize(
    "method",
    [
        "uniform_replace",
        "leverage",
        "shrunk_leverage",
        "root_leverage",
        "inverse_covariance",
        "predictor_length",
        "icnlev",
        "rlnlev",
        "plnlev",
    ],
)
def test_draws_with_replacement_have_the_stated_probabilities(method, weighted):
    m, J, weight = 20_000, 2, np.linspace(3, 1, N) if weighted else np.ones(N)
    table = replace(SORTED, weight=weight) if weighted else SORTED
    sketch = compress(table, method, m, J, tasks=UNEQUAL, design=DESIGN)
    chance = scores(method, X * np.sqrt(weight[:, None]))
    chance, rows = chance / chance.sum(), drawn(sketch)
    assert_allclose(sketch.scale, 1 / np.sqrt(m * J * chance[rows]))
    assert_allclose(sketch.row_weight, weight[rows])
    assert_allclose(sketch.rows, table.matrix()[rows] * sketch.scale[:, None])
    for each in (rows[:m], rows[m:]):
        # Two-sided: counts that were too even would mean that the draws are not independent.
        assert 1e-5 < scipy.stats.chisquare(np.bincount(each, minlength=N), m * chance).pvalue < 1 - 1e-5


@pytest.mark.parametrize("pooling", ["disjoint", "independent"])
@pytest.mark.parametrize("method", ["uniform", "bernoulli"])
def test_draws_without_replacement_give_every_row_the_same_chance(method, pooling):
    m, trials = 100, 150
    taken = np.zeros((trials, 2, N), int)
    for seed in range(trials):
        sketch = compress(SORTED, method, m, 2, pooling, seed, tasks=UNEQUAL)
        np.add.at(taken[seed], (np.repeat([0, 1], np.diff(sketch.bounds)), drawn(sketch)), 1)
    share = m / N
    assert taken.max() == 1
    assert abs(taken.mean(axis=0) - share).max() < 5 * np.sqrt(share * (1 - share) / trials)

    both = taken.prod(axis=1).mean()
    assert both == pytest.approx(
        0 if pooling == "disjoint" else share**2, rel=5 / (share * np.sqrt(N * trials))
    )
    sizes = taken.sum(axis=2).ravel()
    spread = 0 if method == "uniform" else np.sqrt(m * (1 - share))
    assert abs(sizes.mean() - m) <= 4 * spread / np.sqrt(len(sizes))
    assert sizes.std() == pytest.approx(spread, rel=4 / np.sqrt(2 * len(sizes)))


@pytest.mark.parametrize("method", ["uniform", "bernoulli", "greedy_leverage"])
def test_all_the_rows_can_be_drawn_but_no_more(method):
    assert_array_equal(np.sort(drawn(compress(SORTED, method, N // 2, 2, tasks=UNEQUAL))), np.arange(N))
    with pytest.raises(SketchError, match="402 is more than the 400 rows"):
        compress(SORTED, method, N // 2 + 1, 2)


def test_leverage_does_not_depend_on_collinear_columns_units_or_offsets():
    moved = replace(SORTED, numeric=[np.arange(N), 1e-12 * (X[:, 1] + 1e6)])
    plain = compress(SORTED, "leverage", 500, design=DESIGN)
    other = compress(moved, "leverage", 500, design=np.eye(5)[:, [0, 2, 3, 4, 2]])
    assert_array_equal(drawn(other), drawn(plain))
    assert_allclose(other.scale, plain.scale, rtol=1e-7)


def test_greedy_takes_the_highest_leverages_unscaled():
    sketch = compress(SORTED, "greedy_leverage", 15, 2, tasks=UNEQUAL, design=DESIGN)
    highest = np.argsort(-scores("leverage", X))[:30]
    assert_allclose(sketch.rows, SORTED.matrix()[[*highest[::2], *highest[1::2]]])


def test_greedy_breaks_ties_at_random():
    rows = drawn(compress(SORTED, "greedy_leverage", 200, design=np.eye(5)[:, :1]))
    assert scipy.stats.kstest(rows / N, "uniform").pvalue > 1e-4


def test_greedy_refuses_independent_sketches():
    with pytest.raises(SketchError, match="would all be the same"):
        compress(SORTED, "greedy_leverage", 10, 2, "independent")


@pytest.mark.parametrize("layout", [np.ascontiguousarray, scipy.sparse.csr_array])
def test_a_uniform_sample_streams_matrices_and_exhausts_the_slabs(layout):
    table = Table(mixed_table(N, plain=True).numeric)
    operator, matrix = operator_for(table, "uniform", 5), table.matrix()[:, ::-1]
    state = operator.start()
    for start, stop in spans(*range(0, N + 1, 20)):
        batch = table.batch(start, stop, {})
        slabs = iter(
            [batch.slabs[0], MatrixSlab(np.arange(1, 4), layout(matrix[start:stop]), np.array([2, 1, 0]))]
        )
        operator.absorb(state, replace(batch, slabs=slabs))
        assert next(slabs, None) is None
    sketch = operator.finish(operator.combine([state], [np.arange(4)], 4), table.moments())
    assert_allclose(sketch.rows, compress(table, "uniform", 5).rows)
