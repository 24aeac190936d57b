"""Ma, Zhang, Xing, Ma and Mahoney (2020), Figures 4, 5, 7 and 8: how the scored samplers rank."""

from collections.abc import Sequence
from functools import cache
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
    ratio,
    regression,
    seed,
    shown,
)

SIZES = (100, 200, 500, 700, 1000)
DESIGNS = ("T3", "LN")
MEASURES = ("β", "Xβ")
METHODS = {
    "population": ("inverse_covariance", "root_leverage", "predictor_length", "shrunk_leverage", "leverage"),
    "sample": ("icnlev", "rlnlev", "plnlev", "shrunk_leverage", "leverage"),
}
_BETA = np.array([1, 1, *[0.1] * 6, 1, 1])


def _draw(random: np.random.Generator, design: str, n: int) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    normal = 1 + correlated_normals(random, len(_BETA), n, 0.7)
    x = np.exp(normal) if design == "LN" else normal / np.sqrt(random.chisquare(3, n) / 3)
    return x, _BETA @ x + random.standard_normal(n), _BETA


@cache
def _fixed(design: str, n: int) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    x, y, _ = _draw(np.random.default_rng(0), design, n)
    return x, y, dsk.ols(*regression(x, y), method="exact", cov="classical").params.to_numpy()


def trial(random: np.random.Generator, n: int, sizes: Sequence[int] = SIZES) -> Outcome:
    """The true coefficients are sought in fresh data (section 4.2), and the full fit in fixed data (4.3)."""
    outcome = {}
    for target, design in product(METHODS, DESIGNS):
        x, y, goal = _draw(random, design, n) if target == "population" else _fixed(design, n)
        formula, data = regression(x, y)
        for method, m in product(METHODS[target], sizes):
            fit = dsk.ols(formula, data, method=method, m=m, cov="classical", seed=seed(random))
            error = fit.params.to_numpy() - goal
            for measure, loss in zip(MEASURES, (error @ error, np.sum((error @ x) ** 2)), strict=True):
                outcome[target, design, measure, method, str(m)] = loss
    return outcome


def against_leverage(
    trials: pd.DataFrame, target: str, design: str, measure: str, method: str
) -> tuple[float, float]:
    """A method's squared error over that of `leverage`. Errors fall as 1/m, so each size is weighted by m."""

    def total(name: str) -> pd.Series:
        return sum(
            int(label[-1]) * trials[label]
            for label in trials
            if label[:-1] == (target, design, measure, name)
        )

    return ratio(total(method), total("leverage"))


def report(trials: pd.DataFrame, n: int) -> str:
    columns = list(product(DESIGNS, MEASURES))
    rows = [
        [
            target,
            f"`{method}`",
            *(shown(against_leverage(trials, target, *each, method), 2) for each in columns),
        ]
        for target, methods in METHODS.items()
        for method in methods[:-1]
    ]
    return markdown(["Target", "Squared error over that of `leverage`", *map(", ".join, columns)], rows)


SAMPLERS = Experiment("samplers", trial, report, Size(100, 5000), Size(100, 5000))
