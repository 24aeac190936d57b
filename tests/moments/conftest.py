import numpy as np
import pandas as pd
import pytest


@pytest.fixture(scope="session")
def panel():
    """Forty unequal states over twelve years, with firms inside the states and heteroskedastic errors."""
    random, nrows = np.random.default_rng(5), 6000
    state = random.choice(40, nrows, p=np.arange(10, 50) / np.arange(10, 50).sum())
    data = pd.DataFrame({"state": state, "year": random.integers(2010, 2022, nrows)})
    data["firm"] = 3 * state + random.integers(3, size=nrows)
    data["kind"], data["size"] = random.choice(list("abcd"), nrows), random.choice(["big", "small"], nrows)
    for name in ("x", "z1", "z2", "z3", "v"):
        data[name] = random.normal(size=nrows) + 0.5 * random.normal(size=40)[state]
    data["w"], data["count"] = random.uniform(0.5, 3, nrows), random.integers(1, 6, nrows)
    data["price"] = data.z1 + 0.5 * data.z2 - 0.5 * data.z3 + data.v
    shocks = random.normal(size=40)[state] + random.normal(size=12)[data.year - 2010] * (1 + data.x)
    data["y"] = data.x - data.price + data.v + shocks + random.normal(size=nrows) * np.exp(data.x / 2)
    return data
