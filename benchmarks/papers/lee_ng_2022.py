"""Lee and Ng (2022), Tables 1 to 3: the size and power of tests on a sketch of 500 rows."""

from collections.abc import Sequence
from functools import partial
from itertools import product

import numpy as np
import pandas as pd

import daskketch as dsk
from benchmarks.papers.experiment import (
    Experiment,
    Outcome,
    Size,
    correlated_normals,
    markdown,
    names,
    percent,
    seed,
    table_of,
    titled,
)

M = 500
DESIGNS = ("homoskedastic", "heteroskedastic")
COVARIANCES = ("classical", "robust")
COLUMNS = tuple(product(("size", "power"), COVARIANCES))

# Rejections in percent: the four COLUMNS for each of the two DESIGNS. "Uniform" is taken to replace.
PUBLISHED = {
    "Table 1": {
        "bernoulli": ((4.6, 5.0, 49.0, 49.6), (31.0, 4.7, 71.3, 43.6)),
        "uniform_replace": ((4.7, 5.2, 48.9, 49.0), (30.1, 5.3, 71.9, 43.5)),
        "leverage": ((4.5, 5.3, 48.3, 51.3), (18.3, 5.1, 72.7, 52.9)),
        "countsketch": ((4.9, 5.1, 47.9, 48.9), (5.4, 5.7, 81.3, 81.2)),
        "srht": ((5.6, 6.1, 49.2, 49.8), (5.4, 5.6, 80.4, 80.9)),
        "srft": ((5.5, 5.7, 48.4, 48.9), (5.0, 5.2, 79.9, 80.6)),
    },
    "Table 2": {
        "bernoulli": ((4.7, 6.3, 100, 99.9), (35.0, 3.3, 91.4, 84.3)),
        "uniform_replace": ((4.9, 6.3, 99.7, 99.9), (33.8, 2.4, 90.0, 82.8)),
        "countsketch": ((4.0, 5.8, 100, 99.9), (4.5, 6.0, 87.9, 88.3)),
        "srht": ((4.8, 5.1, 99.9, 99.8), (3.8, 5.2, 89.7, 89.5)),
        "srft": ((5.0, 5.2, 100, 99.9), (5.0, 5.9, 89.0, 88.8)),
    },
    "Table 3": {
        "bernoulli": ((6.5, 6.7, 68.7, 69.5), (27.4, 5.0, 84.4, 64.8)),
        "uniform_replace": ((5.6, 5.7, 68.6, 69.3), (29.1, 4.6, 86.4, 65.4)),
        "countsketch": ((5.5, 6.0, 69.8, 70.5), (4.2, 4.7, 93.0, 93.0)),
        "srht": ((4.3, 4.6, 71.0, 71.4), (5.2, 5.6, 94.1, 94.4)),
        "srft": ((6.1, 6.8, 70.4, 70.3), (5.5, 5.5, 93.3, 94.2)),
    },
}


def ols_trial(
    random: np.random.Generator, n: int, methods: Sequence[str] = tuple(PUBLISHED["Table 1"])
) -> Outcome:
    """Section 6.1. One sketch holds the responses of both designs."""
    labels, x = names("x", 2, 6), correlated_normals(random, 5, n, 0.5)
    signal, noise = x.sum(axis=0), random.standard_normal(n)
    data = table_of(x, labels, homoskedastic=signal + noise, heteroskedastic=signal + np.exp(x[-1]) * noise)
    seeds, outcome = {method: seed(random) for method in PUBLISHED["Table 1"]}, {}
    for method in methods:
        draw = partial(dsk.sketch, data, method=method, m=M, seed=seeds[method])
        # Without a formula, the leverage sampler would score the responses along with the regressors.
        shared = None if method == "leverage" else draw()
        for design, false in zip(DESIGNS, (1.1, 1.4), strict=True):
            formula = f"{design} ~ {' + '.join(labels)}"
            sketch = shared or draw(formula)
            for cov in COVARIANCES:
                pvalues = sketch.ols(formula, cov=cov).t_test(f"x6 = 1, x6 = {false}").pvalue
                outcome |= _rejections("Table 1", design, method, cov, *pvalues)
    return outcome


def iv_trial(random: np.random.Generator, n: int) -> Outcome:
    """Section 6.2. One sketch holds the first stages of Table 2 and the models of Table 3."""
    labels, z = names("z", 2, 21), correlated_normals(random, 20, n, 0.5)
    eta, epsilon = random.standard_normal((2, n))
    included, excluded = z[:4].sum(axis=0), z[4:].sum(axis=0)
    x = 0.1 * included + 0.5 * excluded + eta
    columns = {"x": x}
    for design, scale in zip(DESIGNS, (1, np.exp(5 / 21 * np.abs(z).sum(axis=0)) / 100), strict=True):
        columns[f"x_{design}"] = 0.1 * included + scale * eta
        columns[f"y_{design}"] = included + x + scale * (eta + epsilon)
    data, tested = table_of(z, labels, **columns), np.eye(21)[5:]
    exogenous, instruments = " + ".join(labels[:4]), " + ".join(labels[4:])
    outcome = {}
    for method in PUBLISHED["Table 2"]:
        sketch = dsk.sketch(data, method=method, m=M, seed=seed(random))
        for (design, false), cov in product(zip(DESIGNS, (1.05, 1.1), strict=True), COVARIANCES):
            stage = sketch.ols(f"x_{design} ~ {exogenous} + {instruments}", cov=cov)
            # Testing −0.1 where the truth is 0 gives the same statistic as testing 0 where it is 0.1.
            pvalues = [stage.f_test(tested, value).pvalue for value in (0, -0.1)]
            outcome |= _rejections("Table 2", design, method, cov, *pvalues)
            fit = sketch.iv(f"y_{design} ~ {exogenous} + [x ~ {instruments}]", cov=cov)
            outcome |= _rejections("Table 3", design, method, cov, *fit.t_test(f"x = 1, x = {false}").pvalue)
    return outcome


def _rejections(table: str, design: str, method: str, cov: str, true: float, false: float) -> Outcome:
    return {
        (table, design, method, "size", cov): true < 0.05,
        (table, design, method, "power", cov): false < 0.05,
    }


def report(trials: pd.DataFrame, n: int | None) -> str:
    header = ["Errors", "Method", *(f"{kind.capitalize()}, {cov}" for kind, cov in COLUMNS)]
    tables = {}
    for table in trials.columns.unique(0):
        rows = []
        for (at, design), (method, published) in product(enumerate(DESIGNS), PUBLISHED[table].items()):
            pairs = zip(COLUMNS, published[at], strict=True)
            cells = [percent(trials[table, design, method, *column], paper) for column, paper in pairs]
            rows.append([design, f"`{method}`", *cells])
        tables[f"{table}: rejections in percent"] = markdown(header, rows)
    return titled(tables)


OLS = Experiment("ols-tests", ols_trial, report, Size(2000, 50_000), Size(5000, 10**6))
IV = Experiment("iv-tests", iv_trial, report, Size(1000, 50_000), Size(1000, 10**6))
