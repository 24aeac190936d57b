"""A table with every kind of column, and a comparison of sketched columns with formulaic's."""

import re

import formulaic
import numpy as np
import pandas as pd
import pyarrow as pa

import daskketch as dsk


def people(n=300, seed=0):
    rng = np.random.default_rng(seed)
    table = pd.DataFrame({name: rng.normal(size=n) for name in ("x", "z", "v")})
    table["pos"] = rng.lognormal(size=n)
    table["age"] = rng.integers(18, 70, n).astype(np.int8)
    table["k"] = rng.choice([1, 2, 10], n)
    table["s"] = rng.choice(["a", "b", "c"], n)
    table["g"] = rng.choice(["north", "south"], n)
    table["flag"] = rng.random(n) < 0.4
    table["size"] = pd.Categorical(rng.choice(["S", "M", "L"], n), ["S", "M", "L"], ordered=True)
    table["y"] = 1 + table.x - table.z + (table.s == "b") + rng.normal(size=n)
    return table


def write_parts(table, folder, by=("s", "k", "x"), files=3, rows=50):
    """Sorted, so that no piece looks like the whole."""
    ordered = table.sort_values(list(by))
    for at, part in enumerate(np.array_split(np.arange(len(table)), files)):
        ordered.iloc[part].to_parquet(folder / f"{at}.parquet", index=False, row_group_size=rows)
    return folder


def stream(table):
    return pa.Table.from_pandas(table, preserve_index=False).to_reader()


def matrix(formula, table, **context):
    """formulaic's columns in the order of a sketch's: the constant, the response, the rest."""
    y, X = formulaic.model_matrix(formula, table, context=context)
    rest = pd.DataFrame(X).drop(columns="Intercept", errors="ignore")
    return (
        pd.concat([pd.DataFrame(y), rest], axis=1)
        .astype(float)
        .assign(Intercept=1.0)[["Intercept", *y, *rest]]
    )


def assert_same_columns(sketch, expected, tolerance=1e-9):
    """Equal cross-products, with a random response among the columns, mean equal values."""
    assert sketch.columns == list(expected.columns)
    assert sketch.nobs == len(expected)
    (rows,), truth = sketch.matrices, expected.to_numpy()
    lengths = np.linalg.norm(truth, axis=0)
    lengths[lengths == 0] = 1
    rows, truth = rows / lengths, truth / lengths
    np.testing.assert_allclose(rows.T @ rows, truth.T @ truth, atol=tolerance, rtol=0)


def exact(formula, data, **options):
    fit = dsk.iv if re.sub("`.*?`", "", formula).count("~") > 1 else dsk.ols
    return fit(formula, data, method="exact", cov="classical", **options)


def assert_same_params(fit, truth, rtol=1e-8):
    assert sorted(fit.params.index) == sorted(truth.index)
    np.testing.assert_allclose(fit.params[truth.index], truth, rtol=rtol, atol=1e-11)


def least_squares(formula, table):
    y, X = formulaic.model_matrix(formula, table)
    return pd.Series(np.linalg.lstsq(X.to_numpy(float), y.to_numpy(float))[0].ravel(), X.columns)
