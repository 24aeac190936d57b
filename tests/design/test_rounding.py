import numpy as np
import pandas as pd
import pytest
import scipy.sparse

import daskketch as dsk


def rounding(sketch):
    basis = sketch._record.basis
    return {cell.name: error for cell, error in zip(basis.cells, basis.rounding, strict=True) if error}


def table(n, seed=0):
    rng = np.random.default_rng(seed)
    late = np.where(np.arange(n) == n - 1, 0.1, 0)
    return pd.DataFrame(
        {
            "y": rng.normal(size=n),
            "single": rng.normal(size=n).astype("f4"),
            "half": rng.normal(size=n).astype("f2"),
            "whole": rng.integers(3000, size=n).astype("f4"),
            "large": rng.integers(2**30, size=n).astype("f4"),
            "late": late.astype("f4"),
        }
    )


@pytest.mark.parametrize("n", [500, 50_000])
@pytest.mark.parametrize("stored", [False, True])
def test_each_cell_has_the_rounding_error_of_its_columns(n, stored, tmp_path):
    data = table(n)
    data.to_parquet(tmp_path / "a.parquet")
    formula = "y ~ single + half + whole + large + late + I(single > 0) + np.exp(single) + whole:half"
    found = rounding(dsk.sketch(tmp_path if stored else data, formula, m=100, seed=1))
    assert found == {
        **dict.fromkeys(["single", "large", "late", "np.exp(single)"], 2.0**-24),
        **dict.fromkeys(["half", "half:whole"], 2.0**-11),
    }


@pytest.mark.parametrize("container", [np.asarray, scipy.sparse.csr_array])
def test_a_single_precision_matrix_is_rounded_but_for_its_whole_numbers(container):
    matrix = np.ascontiguousarray(table(100_000)[["y", "single", "whole"]], "f4")
    assert rounding(dsk.sketch(container(matrix), m=100, seed=1)) == {"x0": 2.0**-24, "x1": 2.0**-24}


def test_rounding_survives_saving_and_merging(tmp_path):
    dsk.sketch(table(500), "y ~ single", m=100, seed=1).save(tmp_path / "s")
    double = dsk.sketch(table(500, 1).astype(float), "y ~ single", m=100, seed=2)
    assert rounding(double) == {}
    assert rounding(dsk.merge([double, dsk.load(tmp_path / "s")])) == {"single": 2.0**-24}
