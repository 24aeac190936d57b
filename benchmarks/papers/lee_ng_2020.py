"""Lee and Ng (2020), Table 3: the average of J fits, tested with their pooled statistic T1."""

from collections.abc import Sequence
from functools import cache
from itertools import product

import numpy as np
import pandas as pd
from scipy.integrate import cumulative_trapezoid

import daskketch as dsk
from benchmarks.papers.experiment import (
    Experiment,
    Outcome,
    Size,
    markdown,
    mean,
    percent,
    regression,
    seed,
    shown,
    titled,
)

GRID = tuple(product((500, 1000, 2000, 5000), (1, 5, 10)))
_ROWS_FOR_EACH_KEPT = 20  # n/mJ in the paper's largest cell

# For each number of regressors and method, a figure for each (m, J) of GRID. Rates are in percent.
PUBLISHED = {
    (3, "uniform"): {
        "error": (46, 21, 14, 32, 14, 10, 21, 10, 7, 14, 6, 5),
        "size": (5.0, 3.5, 3.9, 4.8, 2.4, 4.1, 4.5, 3.4, 4.0, 5.3, 2.6, 4.5),
        "power": (8.1, 11.4, 27.6, 10.1, 22.1, 46.1, 13.6, 43.6, 76.3, 29.8, 83.5, 98.7),
    },
    (3, "srht"): {
        "error": (44, 20, 15, 32, 15, 10, 22, 10, 7, 14, 6, 5),
        "size": (4.0, 2.9, 5.1, 4.4, 4.6, 3.5, 5.2, 2.2, 4.3, 4.6, 1.8, 4.6),
        "power": (6.9, 11.5, 25.8, 10.1, 21.8, 45.4, 14.2, 43.2, 76.1, 32.2, 83.2, 99.3),
    },
    (3, "countsketch"): {
        "error": (45, 20, 15, 31, 15, 10, 22, 10, 7, 14, 6, 4),
        "size": (6.2, 2.1, 5.3, 5.0, 3.2, 4.4, 5.8, 3.5, 3.8, 4.0, 2.6, 3.6),
        "power": (7.1, 12.3, 26.5, 8.5, 23.3, 45.2, 14.7, 45.1, 76.7, 27.5, 82.9, 98.9),
    },
    (3, "leverage"): {
        "error": (39, 18, 12, 26, 12, 8, 19, 8, 6, 12, 5, 4),
        "size": (6.3, 4.5, 3.7, 5.2, 2.3, 4.2, 5.5, 2.5, 5.3, 4.7, 1.9, 5.4),
        "power": (10.4, 18.5, 34.5, 11.3, 32.0, 61.7, 18.9, 54.5, 90.2, 39.9, 93.0, 99.9),
    },
    (9, "uniform"): {
        "error": (46, 21, 14, 32, 14, 10, 22, 10, 7, 14, 6, 5),
        "size": (4.9, 3.8, 3.2, 5.2, 3.6, 3.3, 4.3, 2.5, 4.1, 5.1, 2.1, 3.3),
        "power": (7.6, 12.9, 24.1, 9.9, 21.9, 46.1, 14.3, 41.1, 78.2, 26.0, 83.9, 98.8),
    },
    (9, "countsketch"): {
        "error": (47, 20, 15, 31, 14, 10, 22, 10, 7, 15, 7, 5),
        "size": (6.7, 2.9, 3.9, 4.1, 2.7, 4.2, 5.0, 2.8, 4.4, 5.7, 3.7, 4.4),
        "power": (7.9, 12.0, 26.8, 8.7, 21.4, 48.4, 12.8, 40.0, 77.3, 29.2, 81.3, 99.0),
    },
}


@cache
def regressors(n: int) -> np.ndarray:
    """Nine Pearson variables with mean 0, variance 1, skewness 1 and kurtosis 5, the same in every trial."""
    grid = np.linspace(-10, 40, 20_001)
    # Pearson's equation for the slope of the log density, at those four moments.
    log_density = cumulative_trapezoid(-(grid + 0.4) / (0.85 + 0.4 * grid + 0.05 * grid**2), grid, initial=0)
    below = cumulative_trapezoid(np.exp(log_density - log_density.max()), grid, initial=0)
    return np.interp(np.random.default_rng(0).random((9, n)), below / below[-1], grid)


def trial(random: np.random.Generator, n: int | None, grid: Sequence[tuple[int, int]] = GRID) -> Outcome:
    """Without n, each cell sketches the first 20·mJ rows."""
    rows = {(m, J): n or _ROWS_FOR_EACH_KEPT * m * J for m, J in grid}
    x = regressors(max(rows.values()))
    noise = random.standard_normal(x.shape[1])
    models = {K: regression(x[:K], x[:K].sum(axis=0) + noise) for K in (3, 9)}
    outcome = {}
    for (K, method), (m, J) in product(PUBLISHED, grid):
        formula, data = models[K]
        fit = dsk.ols(
            formula, data[: rows[m, J]], method=method, m=m, J=J, cov="classical", seed=seed(random)
        )
        test = fit.t_test(f"x{K} = 1, x{K} = 0.98", statistic="T1" if J > 1 else None)
        size, power = test.pvalue < 0.05
        figures = {"estimate": test.effect[0], "error": fit.bse[f"x{K}"], "size": size, "power": power}
        outcome |= {(str(K), method, str(m), str(J), name): value for name, value in figures.items()}
    return outcome


def report(trials: pd.DataFrame, n: int | None) -> str:
    def cell(K: int, method: str, at: int, name: str) -> str:
        label, paper = (str(K), method, *map(str, GRID[at])), PUBLISHED[K, method][name][at]
        if name != "error":
            return percent(trials[*label, name], paper)
        spread = trials[*label, "estimate"].std()
        return shown((spread, spread / np.sqrt(2 * len(trials) - 2)), 1, paper, scale=1000)

    def pooled_size(K: int, method: str, J: int) -> str:
        cells = [at for at, each in enumerate(GRID) if each[1] == J]
        rejected = sum(trials[str(K), method, str(GRID[at][0]), str(J), "size"] for at in cells) / len(cells)
        return percent(rejected, np.mean([PUBLISHED[K, method]["size"][at] for at in cells]))

    header = [f"`{method}`, K = {K}" for K, method in PUBLISHED]
    titles = {
        "error": "Spread of the estimate, × 1,000",
        "size": "Size in percent",
        "power": "Power in percent",
    }
    tables = {
        title: markdown(
            ["m", "J", *header],
            ([m, J, *(cell(*each, at, name) for each in PUBLISHED)] for at, (m, J) in enumerate(GRID)),
        )
        for name, title in titles.items()
    }
    tables["Size in percent, averaged over m"] = markdown(
        ["J", *header], ([J, *(pooled_size(*each, J) for each in PUBLISHED)] for J in (1, 5, 10))
    )
    estimates = trials.xs("estimate", axis=1, level=-1).sort_index(axis=1)
    means = [shown(mean(estimates[str(K), method].mean(axis=1)), 4, "1.000") for K, method in PUBLISHED]
    tables["Estimate, averaged over m and J"] = markdown(header, [means])
    return titled(tables)


POOLING = Experiment("pooling", trial, report, Size(200), Size(1000, 10**6))
