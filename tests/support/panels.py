"""An unbalanced panel of workers in firms, with singletons, missing values and a nested region."""

import numpy as np
import pandas as pd


def worker_panel(n_workers=900, n_firms=120, seed=0):
    rng = np.random.default_rng(seed)
    worker, year = np.divmod(np.flatnonzero(rng.random(8 * n_workers) < 0.5), 8)
    n = len(worker)
    firm = np.where(rng.random(n) < 0.3, n_firms * rng.random(n) ** 3, worker % (n_firms // 2)).astype(int)
    level = rng.normal(size=n_workers)[worker] + rng.normal(size=n_firms)[firm]
    x, z, cost, error = rng.normal(size=(4, n))
    price = cost + z / 2 + error / 2 + level
    columns = {
        "y": x / 2 + z / 50 - price / 5 + level + error * (1 + np.abs(x)),
        "x": np.where(rng.random(n) < 0.02, np.nan, x + level),
        "z": z,
        "cost": cost,
        "price": price,
        "w": rng.lognormal(size=n),
        "n": rng.integers(1, 4, n),
        "kind": rng.choice(["a", "b", "c"], n),
        "worker": worker * 1009 - 5000,
        "firm": [f"firm {each}" for each in firm],
        "region": firm % 55,
        "year": 2000 + year,
        "half": year // 4,
    }
    return pd.DataFrame(columns).sample(frac=1, random_state=seed).reset_index(drop=True)


def write_files(data, folder, count=4):
    for at, rows in enumerate(np.array_split(np.arange(len(data)), count)):
        data.iloc[rows].to_parquet(folder / f"{at}.parquet", index=False, row_group_size=len(rows) // 2 + 1)
    return folder
