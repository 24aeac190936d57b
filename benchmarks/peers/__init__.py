"""Other ways to fit the workloads' model. Each module's `fit(data)` goes from files to an answer."""

import pkgutil
from collections.abc import Iterator
from contextlib import contextmanager

from benchmarks.answers import Run
from benchmarks.workloads import Dataset


@contextmanager
def warmed(fit: str, data: Dataset, sample: Dataset) -> Iterator[Run]:
    """Imports, compilation and the start of a JVM happen on the sample, and are not timed."""
    function = pkgutil.resolve_name(f"{__name__}.{fit}")
    function(sample)
    yield lambda: function(data)
