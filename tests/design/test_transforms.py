"""Stateful transforms learn what formulaic learns from the whole table."""

import dask.dataframe as dd
import formulaic
import numpy as np
import pandas as pd
import pytest
from formulaic.transforms import stateful_transform

import daskketch as dsk
from daskketch.engine.dataset import Dataset
from daskketch.estimators import transforms as learning
from tests.support.designs import (
    assert_same_columns,
    exact,
    least_squares,
    matrix,
    people,
    stream,
    write_parts,
)

pytestmark = pytest.mark.usefixtures("small_pieces")

TABLE = people()


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    return write_parts(TABLE, tmp_path_factory.mktemp("people"))


@pytest.fixture
def passes(monkeypatch):
    """The titles of the passes that transforms took."""
    titles, run = [], Dataset.run

    def counting(dataset, *folds, title):
        titles.extend([title] if title.startswith("learning") else [])
        return run(dataset, *folds, title=title)

    monkeypatch.setattr(Dataset, "run", counting)
    return titles


@pytest.mark.parametrize(
    ("terms", "count"),
    [
        ("center(x) + scale(z) + standardize(pos) + poly(x, 3) + bs(v, df=6) + cr(age, df=4)", 1),
        ("scale(x, center=False) + scale(z, center=2.5, ddof=0) + standardize(v, rescale=False)", 1),
        ("poly(pos, 6) + poly(k, 2) + poly(np.log(pos), degree=2):s + center(flag)", 1),
        ("bs(x) + bs(age, df=7, degree=2) + bs(z, knots=[-1, 0.5]) + bs(k, df=3, degree=1)", 1),
        ("bs(x, df=5, include_intercept=True) + bs(z, df=3, degree=0):g", 1),
        ("bs(x, df=5, lower_bound=-1, upper_bound=1, extrapolation='clip')", 1),
        (
            "bs(x, df=5, lower_bound=-2, extrapolation='zero') + bs(z, 5, upper_bound=2, extrapolation='na')",
            1,
        ),
        ("cc(x, df=4) + cs(z, knots=[0, 1]) + cr(v, df=3, lower_bound=-1, upper_bound=1)", 1),
        ("cr(x, df=4, constraints='center') + cc(z, knots=[0, 1], constraints='center')", 2),
        ("cr(x, df=3, constraints='center', upper_bound=1, extrapolation='zero')", 2),
        ("I(center(x) ** 2) + C(scale(z) > 1) + center(x):center(z)", 1),
        ("scale(center(x) ** 2) + poly(scale(np.exp(center(z))), 2)", 3),
        (
            "poly(x, 2, raw=True) + scale(z, center=1.0, scale=2.0) + cr(v, knots=[0], lower_bound=-1, upper_bound=1)",
            0,
        ),
        ("bs(x, knots=[0], lower_bound=-9, upper_bound=9)", 0),
    ],
)
def test_columns_equal_formulaic_in_the_fewest_passes(terms, count, folder, passes):
    formula = f"y ~ {terms}"
    assert_same_columns(dsk.sketch(folder, formula, method="exact"), matrix(formula, TABLE))
    assert len(passes) == count


MIXED = "y ~ scale(x) + poly(z, 3) + bs(v, df=5)"


@pytest.mark.parametrize(
    "data", [lambda: TABLE, lambda: stream(TABLE), lambda: dd.from_pandas(TABLE, npartitions=4)]
)
def test_any_source(data):
    assert_same_columns(dsk.sketch(data(), MIXED, method="exact"), matrix(MIXED, TABLE))


def test_on_a_cluster(folder, cluster_client):
    assert_same_columns(
        dsk.sketch(folder, MIXED, method="exact", client=cluster_client), matrix(MIXED, TABLE)
    )


def test_a_stream_lasts_through_learning_and_robust_errors():
    fit = dsk.ols(MIXED, stream(TABLE), method="exact")
    np.testing.assert_allclose(fit.params, least_squares(MIXED, TABLE))


@pytest.mark.parametrize("shape", ["normal", "ties", "offset", "magnitudes"])
def test_quantiles_are_exact_with_far_more_values_than_bins(shape, monkeypatch, passes):
    monkeypatch.setattr(learning, "MAX_BINS", 16)
    x = TABLE.x.to_numpy()
    x = {"normal": x, "ties": np.round(x, 1), "offset": x + 1.7e9, "magnitudes": x * 10 ** (20 * TABLE.z)}[
        shape
    ]
    sketch = dsk.sketch(stream(TABLE.assign(x=x)), "bs(x, df=7)", m=20)
    knots = sketch._record.design.states["bs(x, df=7)"]["knots"]
    np.testing.assert_allclose(knots[3:-3], np.quantile(x, np.linspace(0, 1, 6)), rtol=1e-13)
    assert len(passes) > 1


@pytest.mark.parametrize(("factor", "offset"), [(1, 1.7e9), (1e12, 0), (1e-12, 0)])
def test_units_and_offsets_change_nothing(factor, offset):
    moved = TABLE.assign(**{name: TABLE[name] * factor + offset for name in "xzv"}).sort_values("z")
    sketch = dsk.sketch(stream(moved), MIXED, method="exact")
    assert_same_columns(sketch, matrix(MIXED, TABLE), 1e-5 if offset else 1e-9)


def test_an_outlier_leaves_polynomials_orthonormal():
    table = TABLE.assign(x=np.where(TABLE.index == 200, 300, TABLE.x))
    (rows,) = dsk.sketch(stream(table), "poly(x, 3)", method="exact").matrices
    np.testing.assert_allclose(rows.T @ rows, np.diag([len(table), 1, 1, 1]), atol=1e-7)


def test_a_row_counts_wherever_its_own_argument_is_there():
    holes = TABLE.assign(
        z=TABLE.z.mask(TABLE.x > 1), v=TABLE.v.mask(TABLE.k == 1), y=TABLE.y.mask(TABLE.x < -1)
    )
    sketch = dsk.sketch(stream(holes.sort_values("k")), MIXED, method="exact")
    assert_same_columns(sketch, matrix(MIXED, holes))
    sketch = dsk.sketch(holes, "y ~ center(z)", method="exact")
    assert_same_columns(
        sketch, matrix("y ~ z", holes.assign(z=holes.z - holes.z.mean())).rename(columns={"z": "center(z)"})
    )


def test_filtered_rows_do_not_count(folder):
    sketch = dsk.sketch(folder, MIXED, method="exact", filters=[("v", "<", 0.5)])
    assert_same_columns(sketch, matrix(MIXED, TABLE[TABLE.v < 0.5]))


def test_only_frequency_weights_count():
    table = TABLE.assign(w=np.where(TABLE.v > 1, 0, TABLE.k))
    fit = exact(MIXED, stream(table), weights="w", weight_kind="frequency")
    repeated = table.loc[table.index.repeat(table.w)].reset_index(drop=True)
    np.testing.assert_allclose(fit.params, least_squares(MIXED, repeated))
    root, columns = np.sqrt(table.w.to_numpy())[:, None], matrix(MIXED, table)
    truth = np.linalg.lstsq(columns.drop(columns="y") * root, columns[["y"]] * root)[0].ravel()
    np.testing.assert_allclose(exact(MIXED, table, weights="w").params, truth)


def test_times_are_seconds():
    table = TABLE.assign(t=pd.to_datetime(1_700_000_000 + TABLE.index * 3600, unit="s"))
    formula = "y ~ scale(t) + bs(t, df=4, extrapolation='clip')"
    seconds = table.assign(t=1.7e9 + TABLE.index * 3600)
    assert_same_columns(dsk.sketch(stream(table), formula, method="exact"), matrix(formula, seconds))


def test_the_state_outlasts_saving_updating_and_refining(tmp_path, passes):
    formula = "y ~ scale(x) + poly(z, 2) + cr(v, df=3, constraints='center')"
    (data := tmp_path / "data").mkdir()
    TABLE[:200].to_parquet(data / "0.parquet")
    dsk.sketch(data, formula, method="exact").save(tmp_path / "saved.parquet")
    TABLE[200:].to_parquet(data / "1.parquet")
    fit = dsk.update(dsk.load(tmp_path / "saved.parquet"), data).ols(cov="classical")
    X = formulaic.model_matrix(formula, TABLE[:200]).rhs.model_spec.get_model_matrix(TABLE)
    truth = np.linalg.lstsq(X, TABLE.y)[0]
    np.testing.assert_allclose(fit.params, truth)
    np.testing.assert_allclose(fit.predict(TABLE[:3]), X[:3] @ truth)
    np.testing.assert_allclose(dsk.refine(fit, data, tol=0.01).params, truth)
    assert len(passes) == 2


def test_a_checkpoint_gives_the_same_state_again(folder, tmp_path):
    first, again = (dsk.sketch(folder, MIXED, m=50, checkpoint=tmp_path / "kept") for _ in range(2))
    assert first._record.design.states == again._record.design.states
    np.testing.assert_array_equal(first.matrices, again.matrices)


def test_a_share_of_the_row_groups_teaches_only_its_own_rows(tmp_path, passes):
    write_parts(TABLE, tmp_path, by=["x"], files=1, rows=5)
    sketch = dsk.sketch(tmp_path, "y ~ center(x)", method="exact", fraction=0.5, seed=0)
    (rows,) = sketch.matrices
    assert sketch.nobs == 150
    assert abs(rows[:, 0] @ rows[:, 2]) < 1e-9


def test_later_rounds_go_beyond_the_first_round_s_spline(tmp_path, passes):
    write_parts(TABLE, tmp_path, by=["x"], files=1, rows=6)
    with pytest.warns(dsk.SketchWarning):
        fit = dsk.ols("y ~ z + bs(x)", tmp_path, precision={"z": 1e-9}, seed=0)
    assert len(passes) == 1
    assert fit.params["z"] == pytest.approx(least_squares("y ~ z + bs(x)", TABLE)["z"])


@stateful_transform
def rescaled(x, _state=None):
    return x / _state.setdefault("top", 2.0)


@pytest.mark.parametrize(
    ("term", "message"),
    [
        ("rescaled(x)", "stateful transform that cannot be learned"),
        ("formulaic.transforms.scale(x)", "stateful transform that cannot be learned"),
        ("I(x.pipe(scale))", "has not learned"),
        ("hashed(s, levels=4)", "levels come from text"),
        ("scale(s)", "one column of numbers"),
        ("scale(poly(x, 2))", "one column of numbers"),
        ("scale(x * 0 + 0.1)", "does not vary"),
        ("poly(k, 3)", "only 3 distinct values"),
        ("poly(x, 2.5)", "degree must be a whole number"),
        ("poly(x, power=2)", "options of 'poly"),
        ("bs(x, df=2)", "df must be a whole number from 3"),
        ("bs(x, knots=[50])", "knots lie outside"),
        ("bs(x, lower_bound=z)", "must be constants"),
        ("bs(x, lower_bound=0, upper_bound=1)", "outside the spline's bounds"),
        ("cr(x)", "give df= or knots="),
        ("center(x / 0)", "is infinite"),
        ("center(np.log(-pos))", "No rows are left"),
    ],
)
def test_refusals(term, message):
    with pytest.raises(dsk.SketchError, match=message):
        dsk.sketch(stream(TABLE), term, m=20)


def test_cubic_splines_refuse_more_distinct_values_than_bins(monkeypatch):
    monkeypatch.setattr(learning, "MAX_BINS", 64)
    with pytest.raises(dsk.SketchError, match="Give knots= instead"):
        dsk.sketch(TABLE, "cr(x, df=4)")
