import numpy as np
import pytest
import scipy.linalg
import scipy.stats
from numpy.testing import assert_allclose

from daskketch.errors import SketchError
from daskketch.reductions.base import SketchSpec
from daskketch.reductions.methods import make_operator
from tests.support.batches import Table, compress, mixed_table

DENSE = ["gaussian", "rademacher", "sparse", "srht", "srft", "haar"]


def projection(method, nrows, *options):
    """The matrix itself, as the sketch of an identity matrix."""
    table = Table([np.zeros(nrows)], [(np.arange(nrows), None)])
    return compress(table, method, *options).rows[:, 2:]


@pytest.mark.parametrize(("first", "length"), [(0, 2048), (0, 1), (0, 2), (0, 1000), (37, 200), (2000, 48)])
@pytest.mark.parametrize("method", ["srht", "srft"])
def test_fast_transforms_equal_explicit_matrices(method, first, length):
    random, operator = np.random.default_rng(0), make_operator(SketchSpec(method, 50, 2, "disjoint", 0))
    size = operator.block_rows
    panel, signs = random.normal(size=(3, 2, length)), random.choice([-1.0, 1.0], (2, length))
    picks = random.integers(0, size, (2, 50), np.uint64)
    picks[0, :3] = 0, size // 2, size - 1
    if method == "srht":
        matrix = scipy.linalg.hadamard(size, np.int8)[picks]
    else:
        angles = 2 * np.pi * picks[:, :, None] * np.arange(size) / size
        matrix = np.cos(angles) + np.sin(angles)
    expected = np.einsum("jmi,cji->cjm", matrix[:, :, first : first + length], panel * signs)
    assert_allclose(operator.outputs(panel, first, signs, picks), expected, atol=1e-9)


@pytest.mark.parametrize(("method", "zeros"), [("rademacher", 0), ("srht", 0), ("sparse", 2 / 3)])
def test_entries_are_fair_signs(method, zeros):
    entries = projection(method, 300, 100).ravel() * np.sqrt(100 * (1 - zeros))
    assert_allclose(entries, np.round(entries), atol=1e-3)
    for value, share in ((-1, (1 - zeros) / 2), (0, zeros), (1, (1 - zeros) / 2)):
        assert abs(np.mean(np.round(entries) == value) - share) <= 4 * np.sqrt(
            share * (1 - share) / entries.size
        )


@pytest.mark.parametrize("method", ["gaussian", "rademacher", "srht", "srft"])
def test_a_row_feeds_one_disjoint_sketch_and_every_independent_one(method):
    def fed(pooling):
        return abs(projection(method, 120, 20, 4, pooling)).reshape(4, 20, 120).max(axis=1) > 1e-6

    assert fed("independent").all()
    disjoint = fed("disjoint")
    assert (disjoint.sum(axis=0) == 1).all()
    assert (disjoint.sum(axis=1) == 30).all()
    assert disjoint[:, ::4].any(axis=1).all()  # a period of J in the data does not pick the sketch


def test_haar_with_every_row_is_a_rotation():
    table = mixed_table(200, plain=True)
    rows, data = compress(table, "haar", 100, 2).rows, table.matrix()
    assert_allclose(rows.T @ rows, data.T @ data, atol=1e-9)


def test_haar_refuses_more_rows_than_the_data_have():
    with pytest.raises(SketchError, match="Lower m or J"):
        compress(mixed_table(200), "haar", 100, 2)


@pytest.mark.parametrize("nrows", [120, 2049])
@pytest.mark.parametrize("method", DENSE)
def test_the_loss_of_precision_follows_theory_on_sorted_data(method, nrows):
    """Ahfock et al. 2020, eq. 7, and Dobriban and Liu 2019, Theorem 2.2: E‖X(b_sketch - b_full)‖²."""
    m, p, trials = 60, 3, 150
    time = np.linspace(0, 1, nrows)
    X = np.column_stack([np.ones(nrows), time, time > 0.5])
    y = np.random.default_rng(0).normal(size=nrows) + np.sin(20 * time)
    full, (rss,), *_ = np.linalg.lstsq(X, y)
    losses = []
    for seed in range(trials):
        rows = compress(Table([X[:, 1], X[:, 2], y]), method, m, 1, "disjoint", seed).rows
        losses.append(((X @ (np.linalg.lstsq(rows[:, :p], rows[:, p])[0] - full)) ** 2).sum())
    theory = rss * p / (m - p - 1) * ((nrows - m) / (nrows - p) if method == "haar" else 1)
    assert abs(np.mean(losses) - theory) < 4 * scipy.stats.sem(losses)
