import pytest

from tests.support.wages import wages


@pytest.fixture(scope="session")
def frame():
    return wages()


@pytest.fixture(scope="session")
def folder(frame, tmp_path_factory):
    """Two files of 30 row groups each."""
    path = tmp_path_factory.mktemp("wages")
    frame[:6000].to_parquet(path / "a.parquet", row_group_size=200)
    frame[6000:].to_parquet(path / "b.parquet", row_group_size=200)
    return path
