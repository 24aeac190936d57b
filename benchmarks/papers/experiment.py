"""An experiment is one seeded trial, repeated, and a report on the outcomes."""

import warnings
import zlib
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd
import pyarrow as pa
from threadpoolctl import threadpool_limits

import daskketch as dsk

Outcome = dict[tuple[str, ...], float]


class MissingData(Exception):
    """The experiment needs a data set that is not on this machine."""


@dataclass(frozen=True)
class Size:
    trials: int
    n: int | None = None  # None leaves it to the data set, or to the experiment's own rule


@dataclass(frozen=True)
class Experiment:
    name: str
    trial: Callable[..., Outcome]
    report: Callable[[pd.DataFrame, int | None], str]
    default: Size
    paper: Size

    def run(self, numbers: Iterable[int], n: int | None, **options: object) -> pd.DataFrame:
        """A row for each trial. Its number alone seeds it, so a run can be extended."""
        key = zlib.crc32(self.name.encode())
        with warnings.catch_warnings(), threadpool_limits(1):
            warnings.simplefilter("ignore", dsk.SketchWarning)
            rows = [self.trial(np.random.default_rng([key, number]), n, **options) for number in numbers]
        values = [[row[label] for label in rows[0]] for row in rows]
        return pd.DataFrame(values, columns=pd.MultiIndex.from_tuples(rows[0]), dtype=float)


def seed(random: np.random.Generator) -> int:
    return int(random.integers(2**32))


def correlated_normals(random: np.random.Generator, count: int, n: int, rho: float) -> np.ndarray:
    """`count` standard normal variables, one in each row, with correlations rho^|i − j|."""
    values = random.standard_normal((count, n))
    for at in range(1, count):
        values[at] = rho * values[at - 1] + np.sqrt(1 - rho**2) * values[at]
    return values


def names(prefix: str, first: int, last: int) -> list[str]:
    return [f"{prefix}{number}" for number in range(first, last + 1)]


def table_of(variables: np.ndarray, labels: Sequence[str], **others: np.ndarray) -> pa.Table:
    return pa.table({**dict(zip(labels, variables, strict=True)), **others})


def regression(variables: np.ndarray, y: np.ndarray) -> tuple[str, pa.Table]:
    """The formula and data of y on the rows of `variables`, with no constant."""
    labels = names("x", 1, len(variables))
    return f"y ~ 0 + {' + '.join(labels)}", table_of(variables, labels, y=y)


def mean(values: pd.Series) -> tuple[float, float]:
    """The mean over trials, and its Monte Carlo error."""
    return values.mean(), values.sem()


def ratio(top: pd.Series, bottom: pd.Series) -> tuple[float, float]:
    """The ratio of two means over the same trials, and its Monte Carlo error by the delta method."""
    value = top.mean() / bottom.mean()
    return value, (top - value * bottom).sem() / bottom.mean()


def shown(estimate: tuple[float, float], digits: int, paper: object = None, scale: float = 1) -> str:
    ours = f"{scale * estimate[0]:,.{digits}f} ± {scale * estimate[1]:,.{digits}f}"
    return ours if paper is None else f"{ours} ({paper})"


def percent(events: pd.Series, paper: float) -> str:
    return shown(mean(events), 1, f"{paper:.1f}", scale=100)


def markdown(header: Sequence[str], rows: Iterable[Sequence[object]]) -> str:
    lines = [header, ["---"] * len(header), *rows]
    return "\n".join("| " + " | ".join(map(str, line)) + " |" for line in lines)


def titled(tables: Mapping[str, str]) -> str:
    return "\n\n".join(f"**{title}**\n\n{table}" for title, table in tables.items())
