"""A checkpoint that the release wrote either resumes or says that it cannot."""

import shutil
import warnings

import pytest

import daskketch as dsk
from tests.release.observing import assert_kept, expected, plain
from tests.release.resuming import CHECKPOINT, run


def test_reading_the_files_again_would_show():
    recorded = expected()["checkpoint"]["sketch"]
    assert_kept(plain(run(None)), recorded)
    with pytest.raises(AssertionError, match="projections"):
        assert_kept(plain(run(None, altered=True)), recorded)


@pytest.mark.parametrize("kept", ["the finished pass", "the finished tasks"])
def test_it_is_never_ignored_silently(tmp_path, kept):
    folder = shutil.copytree(CHECKPOINT, tmp_path / "kept")
    removed = list(folder.glob("*/*-*.npz" if kept == "the finished pass" else "*/all.npz"))
    assert removed
    for path in removed:
        path.unlink()

    sketch, refusals = None, []
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        try:
            sketch = run(folder, altered=True)
        except dsk.SketchError as error:
            refusals.append(error)
    messages = [*refusals, *(each.message for each in caught if issubclass(each.category, dsk.SketchWarning))]
    if not any("checkpoint" in str(each).replace(str(folder), "").lower() for each in messages):
        assert not refusals
        assert_kept(plain(sketch), expected()["checkpoint"]["sketch"], "The checkpoint was ignored: sketch")
