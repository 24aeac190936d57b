"""The kernels against an explicit sparse Π times A."""

import numpy as np
import pandas as pd
import pytest
import scipy.sparse
from hypothesis import given, settings
from hypothesis import strategies as st

import daskketch as dsk
from daskketch.design import rows as design_rows
from daskketch.kernels.hashing import row_bits, stream_key


def projection(n, m, seed, stream=0):
    bits = row_bits(stream_key(seed, "countsketch", stream, "rows"), 0, n).tolist()
    buckets, signs = [(word >> 32) * m >> 32 for word in bits], [-1.0 if word & 1 else 1.0 for word in bits]
    return scipy.sparse.csr_array((signs, (buckets, np.arange(n))), shape=(m, n))


@settings(derandomize=True, deadline=None, max_examples=60)
@given(
    n=st.integers(1, 300),
    m=st.integers(1, 40),
    J=st.integers(1, 4),
    seed=st.integers(0, 2**70),
    dtype=st.sampled_from(["float64", "float32", "int64", "uint8", "bool"]),
    independent=st.booleans(),
    holes=st.booleans(),
    weighted=st.booleans(),
)
def test_numbers_levels_and_interactions(n, m, J, seed, dtype, independent, holes, weighted):
    rng = np.random.default_rng(seed)
    table = pd.DataFrame({"x": rng.uniform(0, 200, n).astype(dtype), "s": rng.choice(list("abc"), n)})
    table = table.assign(z=rng.normal(size=n), w=rng.uniform(0.1, 3, n) if weighted else 1.0)
    table.loc[(rng.random(n) < 0.3 * holes) & (table.index > 0), "z"] = np.nan
    pooling = "independent" if independent else "disjoint"
    options = {"m": m, "J": J, "seed": seed, "pooling": pooling, "weights": "w" if weighted else None}
    sketch = dsk.sketch(table, "0 + x + s + z:s", **options)

    kept = table.z.notna().to_numpy()
    dummies = np.column_stack([table.s == level for level in sorted(set(table.s[kept]))])
    A = np.column_stack([np.ones(n), table.x, dummies, dummies * table.z.to_numpy()[:, None]])
    A = np.where(kept[:, None], A * np.sqrt(table.w.to_numpy())[:, None], 0)
    if independent:
        expected = [projection(n, m, seed, j) @ A for j in range(J)]
    else:
        expected = np.split(np.sqrt(J) * (projection(n, m * J, seed) @ A), J)
    np.testing.assert_allclose(sketch.matrices, expected, atol=1e-9)
    assert (sketch.nobs, sketch.n_dropped) == (kept.sum(), n - kept.sum())


@pytest.mark.parametrize("layout", [np.ascontiguousarray, np.asfortranarray, scipy.sparse.csr_array])
@pytest.mark.parametrize("picked", [[0, 1, 2, 3, 4], [1, 2], [4, 0, 2]])
@pytest.mark.parametrize("late_nan", [False, True])
def test_streamed_layouts(monkeypatch, layout, picked, late_nan):
    monkeypatch.setattr(design_rows, "_SMALL_PIECE", 0)  # this small table takes the paths of a large one
    A = np.random.default_rng(0).normal(size=(500, 5))
    A[400, 2] = np.nan if late_nan else 0
    sketch = dsk.sketch(layout(A), [f"x{at}" for at in picked], m=30, seed=7)
    whole = np.column_stack([np.ones(len(A)), A[:, picked]])
    whole[400] = 0 if late_nan else whole[400]
    np.testing.assert_allclose(sketch.matrices[0], projection(len(A), 30, 7) @ whole, atol=1e-12)
    assert sketch.n_dropped == late_nan


@pytest.mark.parametrize("dtype", [np.float64, np.float32, np.int8])
def test_long_rows_of_an_array(monkeypatch, dtype):
    monkeypatch.setattr(design_rows, "_SMALL_PIECE", 0)
    A = np.random.default_rng(0).uniform(-120, 120, size=(503, 72)).astype(dtype)
    formula = "x0 ~ " + " + ".join(f"x{at}" for at in range(2, 71))
    by_rows, by_columns = (dsk.sketch(each, formula, m=300, seed=7) for each in (A, np.asfortranarray(A)))
    np.testing.assert_allclose(by_rows.matrices, by_columns.matrices, atol=1e-9)
    # The partial estimator rests on the exact totals, which the same kernel gathers.
    fits = [each.ols(formula, estimator="partial") for each in (by_rows, by_columns)]
    np.testing.assert_allclose(fits[0].params, fits[1].params, atol=1e-9)


def test_a_cluster_stays_within_one_disjoint_sketch():
    table = pd.DataFrame({"firm": np.random.default_rng(0).integers(0, 50, 5000)})
    sketch = dsk.sketch(table, "0 + C(firm)", cluster="firm", m=200, J=5, seed=1)
    present = np.array([np.abs(matrix[:, 1:]).sum(axis=0) > 0 for matrix in sketch.matrices])
    assert (present.sum(axis=0) == 1).all()
    assert present.any(axis=1).all()


@pytest.mark.parametrize("stored", [float, "int16", "category"])
def test_a_cluster_is_known_by_its_value(stored):
    table = pd.DataFrame({"firm": np.arange(500) % 37, "x": np.arange(500.0)})
    sketches = [
        dsk.sketch(t, "x", cluster="firm", m=200, seed=1) for t in (table, table.astype({"firm": stored}))
    ]
    np.testing.assert_array_equal(*(sketch.matrices for sketch in sketches))


def test_dummies_move_to_wider_sums_before_they_could_overflow(monkeypatch, tmp_path):
    table = pd.DataFrame({"s": np.random.default_rng(0).choice(list("abc"), 1000)})
    table.to_parquet(tmp_path / "rows.parquet", row_group_size=100)
    expected = dsk.sketch(tmp_path, "s", m=5, seed=1).matrices
    monkeypatch.setattr("daskketch.reductions.sketches.buckets._MOST_SIGNS", 250)
    np.testing.assert_array_equal(dsk.sketch(tmp_path, "s", m=5, seed=1).matrices, expected)
