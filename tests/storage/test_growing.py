"""Merging and updating equal sketching everything at once, and refuse what would give a wrong sketch."""

import datetime as dt
import os
import shutil

import numpy as np
import pandas as pd
import pyarrow.compute as pc
import pytest
import statsmodels.formula.api as smf
from numpy.testing import assert_allclose

import daskketch as dsk
from tests.support.months import FORMULA, assert_same, month, parts_read, write_months

SIZES = {"m": 400, "J": 2, "seed": 1}
MERGEABLE = [
    *({"method": name} for name in ("countsketch", "rademacher", "sparse", "srht", "srft", "exact")),
    *({"method": name, "weights": "w"} for name in ("uniform", "uniform_replace", "bernoulli")),
    {"method": "uniform", "pooling": "independent"},
    {"pooling": "independent", "weights": "w", "weight_kind": "frequency"},
    {"cluster": "firm"},
]


@pytest.fixture
def eleven(tmp_path):
    return write_months(tmp_path / "data", range(1, 12))


def through_a_file(sketch, folder):
    sketch.save(folder / "sketch.parquet")
    return dsk.load(folder / "sketch.parquet")


@pytest.mark.filterwarnings("ignore::daskketch.SketchWarning")
@pytest.mark.parametrize("options", MERGEABLE, ids=lambda options: "-".join(options.values()))
def test_eleven_months_and_the_twelfth_equal_all_twelve(eleven, tmp_path, options):
    options = SIZES | options
    before = through_a_file(dsk.sketch(eleven, FORMULA, **options), tmp_path)
    write_months(eleven, [12])
    with parts_read() as labels:
        updated = dsk.update(before, eleven)
    assert labels == ["12.parquet"]

    whole, files = dsk.sketch(eleven, FORMULA, **options), sorted(eleven.iterdir())
    merged = dsk.merge(dsk.sketch(files[at::3], FORMULA, **options) for at in range(3))
    cov = "classical" if whole.method == "exact" else None
    for grown in (updated, merged):
        assert_same(grown, whole)
        pd.testing.assert_frame_equal(grown.ols(cov=cov).tidy(), whole.ols(cov=cov).tidy(), rtol=1e-8)
        assert grown.ols(cov=cov).rsquared == pytest.approx(whole.ols(cov=cov).rsquared, rel=1e-9)
        assert dsk.update(grown, eleven) is grown
    assert before.nobs < whole.nobs


@pytest.mark.parametrize("method", ["countsketch", "gaussian", "exact"])
def test_tables_with_other_seeds_and_levels_merge(method):
    tables = [month(1, 3000), month(12, 2000)]
    merged = dsk.merge(
        dsk.sketch(each, FORMULA, method=method, m=2000, seed=at) for at, each in enumerate(tables)
    )
    full = smf.ols(FORMULA, pd.concat(tables, ignore_index=True)).fit()
    fit = merged.ols(cov="classical" if method == "exact" else None)
    assert merged.nobs == full.nobs
    assert (
        abs(fit.params - full.params[fit.params.index]) < (1e-9 if method == "exact" else 4 * fit.bse)
    ).all()


def test_the_first_formula_holds_when_the_responses_differ():
    tables = [month(1), month(2)]
    merged = dsk.merge(
        [dsk.sketch(tables[0], "y ~ x", m=200, seed=1), dsk.sketch(tables[1], "x ~ y", m=200, seed=2)]
    )
    plain = dsk.merge(dsk.sketch(each, "y + x", m=200, seed=at + 1) for at, each in enumerate(tables))
    assert_allclose(merged.ols(estimator="complete").params, plain.ols("y ~ x").params)
    assert merged._record.compressed.totals.cross is None


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"method": "sparse"}, "differ in method"),
        ({"m": 101}, "differ in m"),
        ({"J": 3}, "differ in J"),
        ({"pooling": "independent"}, "differ in pooling"),
        ({"weights": "w"}, "differ in weights"),
        ({"cluster": "firm"}, "differ in cluster"),
        ({"terms": "y ~ x + w"}, "not all have 'w'"),
        ({"seed": 1}, "share their random numbers"),
        ({"data": month(1)}, "count twice"),
        ({"data": month(1)[::-1]}, "count twice"),
        ({"data": month(2).assign(x="text")}, "numbers.*text"),
    ],
)
def test_merge_refuses(change, message):
    options = {"data": month(1), "terms": "y ~ x", "m": 100, "J": 2, "seed": 1}
    other = dsk.sketch(**options | {"data": month(2), "seed": 2} | change)
    with pytest.raises(dsk.SketchError, match=message):
        dsk.merge([dsk.sketch(**options), other])


def test_transforms_are_not_merged_but_keep_their_state_in_an_update(eleven, tmp_path):
    before = through_a_file(dsk.sketch(eleven, "y + center(x)", **SIZES), tmp_path)
    mean = float(pd.read_parquet(eleven)["x"].mean())
    with pytest.raises(dsk.SketchError, match="transform state"):
        dsk.merge([before, dsk.sketch(month(12), "y + center(x)", **SIZES)])
    write_months(eleven, [12])
    with parts_read() as labels:
        updated = dsk.update(before, eleven)
    assert labels == ["12.parquet"]
    assert_allclose(updated.matrices, dsk.sketch(eleven, f"y + I(x - {mean})", **SIZES).matrices, atol=1e-9)


def test_a_file_never_counts_twice(eleven, tmp_path):
    def sketch(data, seed, **options):
        return dsk.sketch(data, FORMULA, m=100, seed=seed, **options)

    first = dsk.merge([sketch(eleven, 1), sketch(month(12), 1)])
    shutil.copy(eleven / "03.parquet", tmp_path / "march.parquet")
    (tmp_path / "link").symlink_to(eleven)
    for again in (
        sketch(eleven / "03.parquet", 2),
        sketch(eleven / "03.parquet", 2, filters=[("x", ">", 0)]),
        sketch([eleven / "03.parquet", write_months(tmp_path / "more", [13])], 2),
        sketch(tmp_path / "march.parquet", 2),
        sketch(tmp_path / "link" / "03.parquet", 2),
        sketch(pd.read_parquet(eleven), 2),
        sketch(month(12), 2),
    ):
        with pytest.raises(dsk.SketchError, match="count twice"):
            dsk.merge([first, again])


def test_files_of_one_name_need_other_seeds(tmp_path):
    for number in (1, 2):
        (tmp_path / str(number)).mkdir()
        month(number)[["x"]].to_parquet(tmp_path / str(number) / "part.parquet", compression=None)
        os.utime(tmp_path / str(number) / "part.parquet", (0, 0))  # so only their bytes tell them apart
    first = dsk.sketch(tmp_path / "1", m=50, seed=1)
    with pytest.raises(dsk.SketchError, match=r"seed=1 under the key 'part\.parquet'"):
        dsk.merge([first, dsk.sketch(tmp_path / "2", m=50, seed=1)])
    assert dsk.merge([first, dsk.sketch(tmp_path / "2", m=50, seed=2)]).nobs == 600


@pytest.mark.parametrize("options", [{"method": "leverage"}, {"method": "haar"}, {"fraction": 0.95}])
def test_what_cannot_grow_says_so_before_any_pass(eleven, options):
    sketch = dsk.sketch(eleven, FORMULA, m=100, **options)
    write_months(eleven, [12])
    with parts_read() as labels:
        with pytest.raises(dsk.SketchError, match="cannot be merged or updated"):
            dsk.update(sketch, eleven)
        with pytest.raises(dsk.SketchError, match="cannot be merged or updated"):
            dsk.merge([sketch, sketch])
    assert not labels


@pytest.mark.parametrize("only_the_new", [False, True])
def test_covered_files_must_be_as_they_were(eleven, only_the_new):
    before = dsk.sketch(eleven, FORMULA, **SIZES)
    data = write_months(eleven, [12]) / ("12.parquet" if only_the_new else "")
    whole = dsk.sketch(eleven, FORMULA, **SIZES)
    assert_same(dsk.update(before, data), whole)
    os.utime(eleven / "04.parquet", (0, 0))
    with pytest.raises(dsk.SketchError, match=r"04\.parquet has changed.*copied=True"):
        dsk.update(before, data)
    assert_same(dsk.update(before, data, copied=True), whole)
    write_months(eleven, [4], nrows=200)
    with pytest.raises(dsk.SketchError, match=r"04\.parquet has changed"):
        dsk.update(before, data, copied=True)
    (eleven / "04.parquet").unlink()
    with pytest.raises(dsk.SketchError, match=r"04\.parquet, which the sketch covers, is gone"):
        dsk.update(before, data)


@pytest.mark.parametrize(
    "carry", [shutil.move, lambda *paths: shutil.copytree(*paths, copy_function=shutil.copy)]
)
def test_a_dataset_may_move(eleven, tmp_path, carry):
    before = dsk.sketch(eleven, FORMULA, **SIZES)
    carry(eleven, tmp_path / "elsewhere")
    moved = write_months(tmp_path / "elsewhere", [12])
    updated = dsk.update(before, moved)
    assert_same(updated, dsk.sketch(moved, FORMULA, **SIZES))
    assert dsk.update(updated, moved) is updated
    (moved / "05.parquet").unlink()
    with pytest.raises(dsk.SketchError, match=r"05\.parquet is gone"):
        dsk.update(before, moved)


def test_update_reads_as_the_first_pass_did(tmp_path):
    def write(number):
        (folder := tmp_path / "data" / f"number={number}").mkdir(parents=True)
        data = month(number).assign(day=[dt.date(2024, number, 1 + at % 28) for at in range(300)])
        data.fillna(-99).to_csv(folder / "part.csv", index=False)

    filters = [("day", ">", dt.date(2024, 1, 9)), ("kind", "not in", np.array(["b"])), ("x", "<", np.inf)]
    options = {"terms": "y ~ x + number", "csv": {"missing": ["-99.0"]}, "filters": filters, **SIZES}
    write(1)
    write(2)
    before = through_a_file(dsk.sketch(tmp_path / "data", **options), tmp_path)
    write(3)
    assert_same(dsk.update(before, tmp_path / "data"), dsk.sketch(tmp_path / "data", **options))
    with pytest.raises(dsk.SketchError, match="keeps the sketch's own filters"):
        dsk.update(before, tmp_path / "data", filters=filters[:1])


def test_functions_and_expressions_must_be_given_again(eleven, tmp_path):
    def doubled(values):
        return 2 * values

    terms, filters = "y ~ doubled(x)", pc.field("x") > 0
    before = through_a_file(dsk.sketch(eleven, terms, filters=filters, **SIZES), tmp_path)
    write_months(eleven, [12])
    for given, message in [
        ({"terms": terms}, "Pass it again as filters="),
        ({"filters": filters}, "is not run from a file"),
        ({"filters": filters, "terms": "y ~ x"}, "must be those that were sketched"),
    ]:
        with pytest.raises(dsk.SketchError, match=message):
            dsk.update(before, eleven, **given)
    assert_same(
        dsk.update(before, eleven, terms, filters=filters),
        dsk.sketch(eleven, terms, filters=filters, **SIZES),
    )


def test_one_table_is_known_again_under_another_response():
    sketches = [dsk.sketch(month(1), formula, m=50, seed=at) for at, formula in enumerate(["y ~ x", "x ~ y"])]
    with pytest.raises(dsk.SketchError, match="same totals"):
        dsk.merge(sketches)


def test_other_terms_are_refused_even_if_no_file_is_new(eleven):
    with pytest.raises(dsk.SketchError, match="differ in 'kind'"):
        dsk.update(dsk.sketch(eleven, FORMULA, **SIZES), eleven, "y ~ x")
