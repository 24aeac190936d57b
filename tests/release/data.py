"""The seeded rows behind the pinned numbers, as a table and as files."""

from dataclasses import dataclass
from pathlib import Path

import numpy as np
import pandas as pd

ROWS = 24_000


@dataclass(frozen=True)
class Data:
    frame: pd.DataFrame
    parquet: Path  # a folder of two files, with 30 row groups in each
    csv: Path
    scratch: Path

    @classmethod
    def write(cls, folder):
        data = cls(table(), folder / "rows", folder / "rows.csv", folder / "scratch")
        data.parquet.mkdir()
        data.scratch.mkdir()
        for name, half in (("a", data.frame[: ROWS // 2]), ("b", data.frame[ROWS // 2 :])):
            half.to_parquet(data.parquet / f"{name}.parquet", index=False, row_group_size=400)
        data.frame.to_csv(data.csv, index=False, lineterminator="\n")
        return data

    def arrays(self, *names):
        return self.frame[list(names)].to_numpy()


def table():
    random = np.random.RandomState(0)  # NumPy promises that this generator's stream never changes
    x, z1, z2, v, e = random.standard_normal((5, ROWS))
    firm, kind = random.randint(600, size=ROWS), random.randint(3, size=ROWS)
    d = 0.8 * z1 + 0.6 * z2 + 0.3 * x + v
    error = 0.5 * v + e * np.sqrt(0.5 + 0.5 * x**2) + 0.3 * random.standard_normal(600)[firm]
    columns = {
        "y": 1 + 0.5 * x + 0.2 * d + 0.3 * kind + error,
        "x": x,
        "d": d,
        "z1": z1,
        "z2": z2,
        "u": random.uniform(1, 3, ROWS),
        "gappy": np.where(np.arange(ROWS) % 50, random.standard_normal(ROWS), np.nan),
        "count": random.randint(1, 4, size=ROWS),
        "firm": firm,
        "kind": np.array(["a", "b", "c"])[kind],
    }
    return pd.DataFrame(columns).round(5)
