"""A dataset that grows by a file a month, and ways to see and to stall the reading of it."""

import os
import time
from contextlib import contextmanager
from pathlib import Path

import numpy as np
import pandas as pd
from numpy.testing import assert_allclose

from daskketch.engine.tasks import Work

FORMULA = "y ~ x + kind"


def month(number, nrows=300):
    """Later months bring levels that earlier ones lack, among them a new base level."""
    random = np.random.default_rng(number)
    data = pd.DataFrame({"x": random.normal(number / 10, size=nrows), "month": float(number)})
    data["kind"] = random.choice(list("cdb" if number < 12 else "adez"), nrows)
    data["w"], data["firm"] = random.integers(1, 4, nrows), random.integers(0, 400, nrows)
    data["y"] = (1 + 2 * data["x"] + random.normal(size=nrows)).mask(random.random(nrows) < 0.05)
    return data


def write_months(folder, numbers=range(1, 13), nrows=300):
    folder.mkdir(parents=True, exist_ok=True)
    for number in numbers:
        month(number, nrows).to_parquet(folder / f"{number:02}.parquet", row_group_size=nrows // 3 + 1)
    return folder


def assert_same(got, wanted):
    """The same sketch to 1e-9. An exact factor is unique only in its cross-products."""
    assert (got.columns, got.nobs, got.n_dropped) == (wanted.columns, wanted.nobs, wanted.n_dropped)
    for one, other in zip(got.matrices, wanted.matrices, strict=True):
        if got.method == "exact":
            one, other = one.T @ one, other.T @ other
        assert_allclose(one, other, rtol=1e-9, atol=1e-9)


@contextmanager
def parts_read():
    """The label of each part that is read in this process, once for each time that it is."""
    labels, read = [], Work.read

    def counting(work, parts):
        labels.extend(part.label for part in parts)
        return read(work, parts)

    Work.read = counting
    try:
        yield labels
    finally:
        Work.read = read


def wait_until(condition, seconds=240):
    deadline = time.monotonic() + seconds
    while not (found := condition()):
        assert time.monotonic() < deadline, "waited in vain"
        time.sleep(0.02)
    return found


class Gate:
    """The term gate(month). In any process, it notes each month, and stalls at the seventh while shut."""

    def __init__(self, folder):
        self.folder = Path(folder)
        self.folder.mkdir(exist_ok=True)

    def __call__(self, months):
        mark = self.folder / f"seen-{int(months.iloc[0])}"
        if (
            (self.folder / "shut").exists()
            and not mark.exists()
            and len(list(self.folder.glob("seen-*"))) > 5
        ):
            (self.folder / f"stalled-{os.getpid()}").touch()
            wait_until(lambda: not (self.folder / "shut").exists())
        mark.touch()
        return months

    def shut(self):
        self.seen()
        (self.folder / "shut").touch()

    def open(self):
        (self.folder / "shut").unlink(missing_ok=True)

    def stalled(self):
        """Waits for a process to stall, and gives its id."""
        return int(wait_until(lambda: list(self.folder.glob("stalled-*")))[0].name.removeprefix("stalled-"))

    def seen(self):
        """The months since the last call."""
        marks = list(self.folder.glob("seen-*"))
        for mark in marks:
            mark.unlink()
        return sorted(int(mark.name.removeprefix("seen-")) for mark in marks)
