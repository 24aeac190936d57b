"""A logit on the trips, and a Poisson model and five responses on a panel, with the tools that fit them."""

import pkgutil
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq

from benchmarks import panels
from benchmarks.answers import Run, answer
from benchmarks.workloads import Dataset, written_once

# Without dest, whose level LEX has a single flight, and so separates the outcomes.
NUMBERS, FACTORS = ["dep_delay", "distance", "air_time"], ["carrier", "origin", "month"]
LOGIT = "I(arr_delay > 15) ~ dep_delay + distance + air_time + carrier + origin + C(month)"
POISSON = "count ~ x1 + x2 + x3 | worker + firm"
RESPONSES = ["y", "y2", "y3", "y4", "y5"]


def with_more_responses(panel: Dataset) -> Dataset:
    def fill(folder: Path) -> None:
        for number, file in enumerate(panel.files):
            table, rng = pq.read_table(file), np.random.default_rng([2, number])
            y = table["y"].to_numpy()
            more = {name: rng.normal(y) for name in RESPONSES[1:]} | {"count": rng.poisson(np.exp(y / 4))}
            for name, values in more.items():
                table = table.append_column(name, pa.array(values))
            pq.write_table(table, folder / file.name, row_group_size=panels.FILE_ROWS // 2)

    return replace(panel, folder=written_once(panel.folder.with_name(f"{panel.folder.name}-responses"), fill))


@contextmanager
def warmed(fit: str, data: Dataset, sample: Dataset, **options: Any) -> Iterator[Run]:
    """Imports and compilation happen on the sample, and are not timed. Reading the files is timed."""
    function = pkgutil.resolve_name(f"{__name__}:{fit}")
    function(sample, **options)
    yield lambda: function(data, **options)


def logit_daskketch(data: Dataset) -> dict[str, Any]:
    import daskketch as dsk

    fit = dsk.feglm(LOGIT, str(data.folder), progress=False)
    return answer(fit.params[NUMBERS], fit.bse[NUMBERS]) | {"passes": fit.passes}


def logit_glum(data: Dataset) -> dict[str, Any]:
    from glum import GeneralizedLinearRegressor

    model = GeneralizedLinearRegressor(family="binomial", alpha=0, drop_first=True)
    return answer(model.fit(*_trips(data)).coef_[: len(NUMBERS)])


def logit_dask_glm(data: Dataset) -> dict[str, Any]:
    import dask.array as da
    from dask_glm.algorithms import newton
    from dask_glm.families import Logistic

    x, y = _dense_trips(data)
    return answer(
        newton(da.from_array(x, (500_000, -1)), da.from_array(y, 500_000), family=Logistic)[: len(NUMBERS)]
    )


def logit_statsmodels(data: Dataset) -> dict[str, Any]:
    from statsmodels.api import Logit

    x, y = _dense_trips(data)
    return answer(Logit(y, x, check_rank=False).fit(disp=False).params[: len(NUMBERS)])


def _trips(data: Dataset) -> tuple[Any, np.ndarray]:
    table = pq.read_table(data.folder, columns=["arr_delay", *NUMBERS, *FACTORS], read_dictionary=FACTORS[:2])
    frame = (
        table.to_pandas().dropna().astype(dict.fromkeys(NUMBERS, float) | dict.fromkeys(FACTORS, "category"))
    )
    return frame[NUMBERS + FACTORS], (frame["arr_delay"] > 15).to_numpy(float)


def _dense_trips(data: Dataset) -> tuple[np.ndarray, np.ndarray]:
    import pandas as pd

    frame, y = _trips(data)
    return pd.get_dummies(frame, drop_first=True).assign(constant=1.0).to_numpy(float), y


def poisson_daskketch(data: Dataset) -> dict[str, Any]:
    import daskketch as dsk

    fit = dsk.fepois(POISSON, str(data.folder), panels.VCOV, progress=False)
    return answer(fit.params, fit.bse) | {"passes": fit.passes}


def poisson_fereg(data: Dataset) -> dict[str, Any]:
    import fereg
    import polars

    frame = polars.read_parquet(data.files, columns=["count", *panels.REGRESSORS, "worker", "firm"])
    fit = fereg.fepois(POISSON, frame, panels.VCOV, copy_data=False, store_data=False, lean=True)
    return answer(fit.coef(), fit.se())


def responses(data: Dataset, count: int, absorb: bool) -> None:
    import daskketch as dsk

    right = panels.FORMULA.partition("~")[2] if absorb else " + ".join(panels.REGRESSORS)
    dsk.feols(
        f"{' + '.join(RESPONSES[:count])} ~ {right}",
        str(data.folder),
        panels.VCOV if absorb else None,
        progress=False,
    )
