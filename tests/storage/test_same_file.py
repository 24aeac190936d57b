"""Files that their names, sizes and times do not give away."""

import os

import dask.dataframe as dd
import numpy as np
import pandas as pd
import pytest

import daskketch as dsk


def frame(seed):
    return pd.DataFrame(np.random.default_rng(seed).integers(10, 99, (500, 2)), columns=["y", "x"])


@pytest.mark.parametrize("copied", [False, True])
@pytest.mark.parametrize("listed", ["", "new.csv"])
def test_update_notices_a_file_rewritten_with_its_size_and_time_kept(tmp_path, listed, copied):
    (folder := tmp_path / "data").mkdir()
    frame(0).to_csv(old := folder / "old.csv", index=False)
    dsk.sketch(folder, "y ~ x", m=50, seed=0).save(tmp_path / "saved")
    frame(1).to_csv(folder / "new.csv", index=False)
    assert dsk.update(dsk.load(tmp_path / "saved"), folder / listed).nobs == 1000

    before = old.stat()
    frame(2).to_csv(old, index=False)
    os.utime(old, ns=(before.st_atime_ns, before.st_mtime_ns))
    assert old.stat().st_size == before.st_size
    with pytest.raises(dsk.SketchError, match=r"old\.csv has changed since it was sketched"):
        dsk.update(dsk.load(tmp_path / "saved"), folder / listed, copied=copied)


@pytest.mark.parametrize("library", [dd, pd])
@pytest.mark.parametrize("kind", ["parquet", "csv"])
def test_save_spares_the_file_behind_a_frame(tmp_path, library, kind):
    getattr(frame(0), f"to_{kind}")(path := tmp_path / f"data.{kind}", index=False)
    content = path.read_bytes()
    sketch = dsk.sketch(getattr(library, f"read_{kind}")(path), "y ~ x", m=50, seed=0)
    with pytest.raises(dsk.SketchError, match="holds data with the sketched columns"):
        sketch.save(path)
    assert path.read_bytes() == content


def test_a_sketch_of_a_frame_replaces_other_files(tmp_path):
    sketch = dsk.sketch(frame(0), "y ~ x", m=50, seed=0)
    (tmp_path / "empty").touch()
    pd.DataFrame({"other": [1]}).to_parquet(tmp_path / "other.parquet")
    for name in ("empty", "other.parquet", "other.parquet"):
        sketch.save(tmp_path / name)
        assert dsk.load(tmp_path / name).nobs == 500
