import os
from pathlib import Path

import pytest

os.environ["AWS_EC2_METADATA_DISABLED"] = "true"


@pytest.fixture(scope="session")
def test_data():
    """The folder of outside data that the repository does not ship."""
    folder = os.environ.get("DASKKETCH_TEST_DATA")
    if not folder:
        pytest.skip("DASKKETCH_TEST_DATA is not set")
    return Path(folder)
