"""Other ways to fit the workloads' model. Each goes from files to coefficients with HC1 errors."""

import pkgutil
from collections.abc import Iterator
from contextlib import contextmanager

from benchmarks.answers import Run
from benchmarks.workloads import Dataset


@contextmanager
def warmed(fit: str, data: Dataset, sample: Dataset) -> Iterator[Run]:
    """Imports and compilation happen on the sample, and are not timed."""
    function = pkgutil.resolve_name(f"{__name__}.{fit}")
    function(sample)
    yield lambda: function(data)
