"""`load`, `merge` and `update`: sketches that outlast their pass."""

from collections.abc import Iterable, Mapping, Sequence
from typing import Any

from daskketch.api.signatures import takes_options
from daskketch.api.sketches import Sketch
from daskketch.errors import SketchError
from daskketch.estimators import update as updating
from daskketch.estimators.options import OPTIONS
from daskketch.storage import file, merging
from daskketch.storage.record import Record


def load(url: Any, storage_options: Mapping[str, Any] | None = None) -> Sketch:
    """Read a sketch that `Sketch.save` wrote.

    Parameters
    ----------
    url : path or fsspec URL
    storage_options : dict, optional
        Passed to fsspec.

    Returns
    -------
    Sketch

    Examples
    --------
    >>> import numpy as np, daskketch as dsk
    >>> data = np.random.default_rng(0).normal(size=(10_000, 2))
    >>> dsk.sketch(data, m=500, seed=1).save("example.sketch.parquet")
    >>> dsk.load("example.sketch.parquet").columns
    ['Intercept', 'x0', 'x1']
    """
    return Sketch(file.load(url, storage_options))


def merge(sketches: Iterable[Sketch]) -> Sketch:
    """The sketch of all the rows of these sketches.

    Parameters
    ----------
    sketches : list of Sketch
        They must share their method, sizes and terms, and no rows. Their seeds and levels may differ.

    Returns
    -------
    Sketch
        It has the first one's formula and seed.

    Examples
    --------
    >>> import numpy as np, daskketch as dsk
    >>> north, south = np.random.default_rng(0).normal(size=(2, 10_000, 2))
    >>> dsk.merge([dsk.sketch(north, m=500, seed=1), dsk.sketch(south, m=500, seed=2)]).nobs
    20000
    """
    if isinstance(sketches, str) or not isinstance(sketches, Iterable):
        raise SketchError(f"merge takes a list of sketches, not a {type(sketches).__name__}.")
    records = [_record_of(each) for each in sketches]
    if not records:
        raise SketchError("There are no sketches to merge.")
    return Sketch(merging.merge(records))


@takes_options()
def update(
    sketch: Sketch,
    data: Any,
    terms: str | Sequence[str] | None = None,
    *,
    copied: bool = False,
    filters: Any = None,
    version: int | None = None,
    as_of: Any = None,
    csv: Mapping[str, Any] | None = None,
    storage_options: Mapping[str, Any] | None = None,
    client: Any = None,
    progress: bool | None = None,
    checkpoint: Any = None,
    method: str | None = None,
    m: int | None = None,
    J: int | None = None,
    pooling: str | None = None,
    seed: int | None = None,
    missing: str | None = None,
    weights: str | None = None,
    weight_kind: str | None = None,
    cluster: str | Sequence[str] | None = None,
    fraction: float | None = None,
    names: Sequence[str] | None = None,
) -> Sketch:
    """A sketch that also covers those files of `data` that are new. Only they are read.

    The terms, the transforms' constants and every option that decides the sketch are the sketch's own. Such an
    option may be given again, but only as it was. It is an error if a covered file has changed or is gone.

    Parameters
    ----------
    sketch : Sketch
    data : path, URL or list of them
        The new files, with or without those that the sketch covers. Or the Delta or Iceberg table that was
        sketched, of which only the appended rows are read.
    terms : str or list of str, optional
        The sketched terms again. They are needed only if the sketch was loaded and they call your own functions.
    copied : bool, default False
        Trust that a file with the size of a covered one, and its path below the root, is that file.
    {options}

    Returns
    -------
    Sketch

    Examples
    --------
    >>> import os, numpy as np, pandas as pd, daskketch as dsk
    >>> days = [pd.DataFrame(np.random.default_rng(day).normal(size=(5000, 2)), columns=["y", "x"]) for day in (1, 2)]
    >>> os.mkdir("days")
    >>> days[0].to_parquet("days/1.parquet")
    >>> sketch = dsk.sketch("days", "y ~ x", m=500, seed=1)
    >>> days[1].to_parquet("days/2.parquet")
    >>> dsk.update(sketch, "days").nobs
    10000
    """
    options = {name: value for name, value in locals().items() if name in OPTIONS}
    record = updating.update(_record_of(sketch), data, terms, copied, options)
    return sketch if record is sketch._record else Sketch(record)


def _record_of(sketch: Any) -> Record:
    if not isinstance(sketch, Sketch):
        raise SketchError(
            f"A Sketch is needed here, not a {type(sketch).__name__}. Read a saved one with load()."
        )
    return sketch._record
