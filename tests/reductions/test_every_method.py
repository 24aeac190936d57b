import pickle
from dataclasses import replace

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from daskketch.errors import SketchError
from daskketch.reductions.methods import METHODS
from tests.support.batches import compress, fold, mixed_table, operator_for, spans

SKETCHES = [method for method in METHODS if method != "moments"]  # which tests/moments covers
RANDOM = [method for method in SKETCHES if method not in ("exact", "greedy_leverage")]
MERGEABLE = ["rademacher", "sparse", "srht", "srft", "uniform", "uniform_replace", "bernoulli"]
POOLINGS = ["disjoint", "independent"]


def cross(rows):
    return rows.T @ rows


@pytest.mark.parametrize("pooling", POOLINGS)
@pytest.mark.parametrize("method", RANDOM)
def test_cross_products_are_unbiased(method, pooling):
    table, trials = mixed_table(150), 60
    truth, factor = cross(table.matrix()), compress(table, "exact")
    draws = []
    for seed in range(trials):
        sketch = compress(table, method, 40, 2, pooling, seed, factor=factor)
        draws += [cross(sketch.rows), 2 * cross(sketch.rows[: sketch.bounds[1]])]
    for each in (np.array(draws[::2]), np.array(draws[1::2])):  # all J stacked, and the first alone
        # Five standard errors, since some thousands of entries are compared in all.
        assert (abs(each.mean(0) - truth) <= 5 * each.std(0, ddof=1) / np.sqrt(trials) + 1e-9).all()


@pytest.mark.parametrize("pooling", POOLINGS)
@pytest.mark.parametrize("method", SKETCHES)
def test_batches_tasks_and_their_order_change_nothing(method, pooling):
    if (method, pooling) == ("greedy_leverage", "independent"):
        pooling = "disjoint"
    table = mixed_table(9000)
    whole = compress(table, method, 30, 3, pooling, 7)
    tasks = [spans(8990, 9000), [], spans(0, 1, 1, 700, 701) + spans(6500, 8990), spans(701, 6200, 6500)]
    pieces = compress(table, method, 30, 3, pooling, 7, tasks=tasks)
    if method == "exact":
        assert_allclose(cross(pieces.rows), cross(whole.rows), rtol=1e-11, atol=1e-9)
        return
    assert_array_equal(pieces.bounds, whole.bounds)
    assert_allclose(pieces.rows, whole.rows, rtol=1e-9, atol=1e-9)
    if whole.auxiliary_sketch is not None:
        assert_allclose(pieces.auxiliary_sketch, whole.auxiliary_sketch, rtol=1e-9, atol=1e-9)


@pytest.mark.parametrize("method", SKETCHES)
def test_combine_and_finish_leave_their_inputs_alone(method):
    table = mixed_table(900)
    operator = pickle.loads(pickle.dumps(operator_for(table, method, 20, 2)))
    fixed = getattr(operator, "needs_factor", False)
    states, slots = zip(*(fold(operator, table, [span], fixed) for span in spans(0, 500, 900)), strict=True)
    before = pickle.dumps(states)
    total = operator.combine(states, slots, table.width)
    combined = pickle.dumps(total)
    operator.finish(total, table.moments())
    assert pickle.dumps(total) == combined
    assert pickle.dumps(states) == before


def merged(method, parts, moments, *options):
    operator = operator_for(parts[0], method, *options)
    states = [operator.resume(compress(part, method, *options)) for part in parts]
    width = parts[0].width
    return operator.finish(operator.combine(states, [np.arange(width)] * len(parts), width), moments)


def halves(table):
    early = np.arange(len(table)) < len(table) // 3
    return [replace(table, keep=table.kept & half) for half in (early, ~early)]


@pytest.mark.parametrize("pooling", POOLINGS)
@pytest.mark.parametrize("method", MERGEABLE)
def test_merging_finished_sketches_equals_sketching_all(method, pooling):
    table, options = mixed_table(900), (25, 3, pooling, 5)
    whole, joined = (
        compress(table, method, *options),
        merged(method, halves(table), table.moments(), *options),
    )
    assert_array_equal(joined.bounds, whole.bounds)
    assert_allclose(joined.rows, whole.rows, atol=1e-10)


def test_merged_exact_factors_have_all_the_cross_products():
    table = mixed_table(900)
    joined = merged("exact", halves(table), table.moments())
    assert_allclose(cross(joined.rows), cross(table.matrix()), atol=1e-9)


def test_merged_gaussian_sketches_with_one_seed_have_no_cross_terms():
    table, m = mixed_table(300), 20_000
    twin = replace(table, key="copy")  # the same draws for both would give 4·A'A
    joined = merged("gaussian", [table, twin], table.moments(), m)
    assert_allclose(
        cross(joined.rows).diagonal(), 2 * cross(table.matrix()).diagonal(), rtol=5 * np.sqrt(2 / m)
    )


@pytest.mark.parametrize("method", ["haar", "leverage", "greedy_leverage"])
def test_a_method_that_cannot_merge_says_so(method):
    table = mixed_table(300)
    with pytest.raises(SketchError, match="cannot be merged"):
        merged(method, [table], table.moments(), 20)


def test_an_unknown_method_is_refused_with_the_nearest_name():
    with pytest.raises(SketchError, match="Did you mean 'gaussian'"):
        compress(mixed_table(10), "gausian")
