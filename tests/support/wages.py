"""A small table with a column for each option."""

import numpy as np
import pandas as pd


def wages(n=12_000, seed=0):
    rng = np.random.default_rng(seed)
    x, z, hidden, noise = rng.standard_normal((4, n))
    educ = z + hidden
    return pd.DataFrame(
        {
            "y": 1 + 0.5 * x + 0.2 * educ + 0.5 * hidden + noise,
            "x": x,
            "z": z,
            "educ": educ,
            "state": rng.choice(["CA", "NJ", "New York"], n),
            "code": rng.choice(["007", "7"], n),
            "year": rng.integers(2018, 2022, n),
            "firm": rng.integers(400, size=n),
            "w": rng.integers(1, 4, n),
        }
    )
