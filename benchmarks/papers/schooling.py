"""Lee and Ng (2022), Tables 4 and 5: the return to schooling in Angrist and Krueger's census extract."""

import os
from functools import cache
from pathlib import Path

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.parquet as pq

import daskketch as dsk
from benchmarks.papers.experiment import (
    Experiment,
    MissingData,
    Outcome,
    Size,
    markdown,
    seed,
    titled,
)

# The estimate, its classical error and its robust error, each from one sketch.
PUBLISHED = {
    "Table 4": {
        "exact": (0.08016, 0.00036, 0.00039),
        "bernoulli": (0.07989, 0.00142, 0.00158),
        "uniform_replace": (0.07931, 0.00146, 0.00163),
        "leverage": (0.07779, 0.00144, 0.00149),
        "countsketch": (0.08105, 0.00143, 0.00147),
        "srht": (0.07975, 0.00142, 0.00143),
        "srft": (0.08296, 0.00143, 0.00143),
    },
    "Table 5": {
        "exact": (0.077, 0.015, 0.015),
        "bernoulli": (0.053, 0.027, 0.028),
        "uniform_replace": (0.094, 0.021, 0.021),
        "countsketch": (0.076, 0.021, 0.023),
        "srht": (0.115, 0.018, 0.018),
        "srft": (0.081, 0.022, 0.022),
    },
}
FIGURES = ("estimate", "classical", "robust")
_MODELS = {
    "Table 4": (dsk.ols, "lwage ~ educ + C(yob)", 15_283),
    "Table 5": (dsk.iv, "lwage ~ C(yob) + [educ ~ C(qob):C(yob)]", 61_132),
}


@cache
def _census() -> pa.Table:
    path = Path(os.environ.get("DASKKETCH_TEST_DATA", ""), "angrist_krueger.parquet")
    if not path.is_file():
        raise MissingData(f"set DASKKETCH_TEST_DATA to a folder with {path.name} (lwage, educ, yob, qob)")
    return pq.read_table(path)


def _figures(table: str, data: object, **options: object) -> tuple[float, float, float]:
    fit, formula, _ = _MODELS[table]
    classical, robust = (fit(formula, data, cov=cov, **options) for cov in FIGURES[1:])
    return classical.params["educ"], classical.bse["educ"], robust.bse["educ"]


@cache
def _full(table: str) -> tuple[float, float, float]:
    return _figures(table, _census(), method="exact")


def trial(random: np.random.Generator, n: None) -> Outcome:
    outcome = {}
    for table, (_, formula, m) in _MODELS.items():
        for method in PUBLISHED[table]:
            if method == "exact":
                figures = _full(table)
            else:
                figures = _figures(
                    table, dsk.sketch(_census(), formula, method=method, m=m, seed=seed(random))
                )
            outcome |= {(table, method, name): value for name, value in zip(FIGURES, figures, strict=True)}
    return outcome


def report(trials: pd.DataFrame, n: None) -> str:
    tables = {}
    for (table, published), digits in zip(PUBLISHED.items(), (5, 3), strict=True):
        rows = []
        for method, figures in published.items():
            cells = []
            for name, paper in zip(FIGURES, figures, strict=True):
                draws = trials[table, method, name]
                spread = "" if method == "exact" else f" ± {draws.std():.{digits}f}"
                cells.append(f"{draws.mean():.{digits}f}{spread} ({paper:.{digits}f})")
            rows.append([f"`{method}`", *cells])
        header = ["Method", "Estimate", "Classical error", "Robust error"]
        tables[f"{table}: mean ± the standard deviation of one draw"] = markdown(header, rows)
    return titled(tables)


SCHOOLING = Experiment("schooling", trial, report, Size(20), Size(20))
