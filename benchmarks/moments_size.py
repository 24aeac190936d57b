"""How often 5% tests from `method="moments"` reject a true null, beside those of the full data's sandwich.

python -m benchmarks.moments_size [TRIALS [M]]
"""

import sys
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from scipy import stats

import daskketch as dsk

ROWS = 20_000
Columns = dict[str, np.ndarray]


@dataclass(frozen=True)
class Design:
    """Every coefficient of a regressor x0, x1, ... is zero. With a column z, that instruments x0."""

    draw: Callable[[np.random.Generator], Columns]
    clusters: tuple[str, ...] = ()


def _heteroskedastic(random: np.random.Generator) -> Columns:
    x, e = random.standard_normal((2, ROWS))
    return {"y": e * np.exp(x), "x0": x}


def _sorted(random: np.random.Generator) -> Columns:
    x = np.sort(random.standard_normal(ROWS))
    return {"y": random.standard_normal(ROWS) * np.linspace(0.2, 3, ROWS), "x0": x}


def _clustered(random: np.random.Generator) -> Columns:
    sizes = random.lognormal(size=3000)
    firm = random.choice(len(sizes), ROWS, p=sizes / sizes.sum())
    x, e = random.standard_normal((2, ROWS)) + random.standard_normal((2, len(sizes)))[:, firm]
    return {"y": e, "x0": x, "firm": firm}


def _two_way(random: np.random.Generator) -> Columns:
    firm, day = random.integers(2000, size=ROWS), random.integers(100, size=ROWS)
    x, e = (
        random.standard_normal((2, ROWS))
        + random.standard_normal((2, 2000))[:, firm]
        + 0.3 * random.standard_normal((2, 100))[:, day]
    )
    return {"y": e, "x0": x, "firm": firm, "day": day}


def _instrumented(random: np.random.Generator) -> Columns:
    z, v, e = random.standard_normal((3, ROWS))
    return {"y": (v + e) * np.sqrt(1 + z**2), "x0": 0.3 * z + v, "z": z}


def _joint(random: np.random.Generator) -> Columns:
    x = random.standard_normal((10, ROWS))
    return {"y": random.standard_normal(ROWS) * np.sqrt(1 + x[0] ** 2)} | {
        f"x{at}": x[at] for at in range(10)
    }


DESIGNS = {
    "heteroskedastic": Design(_heteroskedastic),
    "sorted": Design(_sorted),
    "unequal clusters": Design(_clustered, ("firm",)),
    "two-way clusters": Design(_two_way, ("firm", "day")),
    "2SLS": Design(_instrumented),
    "ten restrictions": Design(_joint),
}


def full_sandwich(data: Columns, names: list[str], clusters: tuple[str, ...]) -> tuple[float, float]:
    """The p-value of the joint test, and the width of x0's 95% interval: HC1 or CR1, computed from the rows."""
    X = np.column_stack([np.ones(ROWS), *(data[name] for name in names)])
    Z = np.column_stack([X[:, 0], data["z"]]) if "z" in data else X
    bread, p = np.linalg.inv(Z.T @ X), X.shape[1]
    params = bread @ (Z.T @ data["y"])
    scores = (Z @ bread.T) * (data["y"] - X @ params)[:, None]

    def term(groups: np.ndarray) -> tuple[np.ndarray, int]:
        codes, distinct = pd.factorize(groups)
        sums, count = np.column_stack([np.bincount(codes, each) for each in scores.T]), len(distinct)
        return sums.T @ sums * count / (count - 1) * (ROWS - 1) / (ROWS - p), count - 1

    V, df = term(data[clusters[0]]) if clusters else (scores.T @ scores * ROWS / (ROWS - p), ROWS - p)
    if len(clusters) == 2:
        second, fewer = term(data[clusters[1]])
        V, df = V + second - term(data[clusters[0]] * ROWS + data[clusters[1]])[0], min(df, fewer)
    statistic = params[1:] @ np.linalg.solve(V[1:, 1:], params[1:]) / (p - 1)
    return stats.f.sf(statistic, p - 1, df), 2 * stats.t.ppf(0.975, df) * np.sqrt(V[1, 1])


def simulate(design: Design, trials: int, **options: Any) -> Iterator[tuple[float, float, float]]:
    """For each trial: the p-value from moments, the full sandwich's, and the ratio of their intervals' widths."""
    random = np.random.default_rng(12)
    for seed in range(trials):
        data = design.draw(random)
        names = [name for name in data if name.startswith("x")]
        model, formula = (dsk.iv, "y ~ [x0 ~ z]") if "z" in data else (dsk.ols, f"y ~ {' + '.join(names)}")
        cluster = list(design.clusters) or None
        fit = model(formula, pd.DataFrame(data), method="moments", cluster=cluster, seed=seed, **options)
        pvalue, width = full_sandwich(data, names, design.clusters)
        low, high = fit.conf_int().loc["x0"]
        yield fit.f_test(np.eye(len(names) + 1)[1:]).pvalue, pvalue, (high - low) / width


def main(trials: int = 2000, m: int | None = None) -> None:
    print("| Design | Moments reject | The full sandwich rejects | Width over its width |\n|---|---|---|---|")
    for name, design in DESIGNS.items():
        ours, full, widths = np.array(list(simulate(design, trials, m=m))).T
        rates = f"{np.mean(ours < 0.05):.2%} | {np.mean(full < 0.05):.2%}"
        print(f"| {name} | {rates} | {widths.mean():.3f} ± {widths.std():.3f} |", flush=True)


if __name__ == "__main__":
    main(*map(int, sys.argv[1:]))
