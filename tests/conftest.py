import os
import signal
from pathlib import Path

import pytest

os.environ["AWS_EC2_METADATA_DISABLED"] = "true"
# A shell's background job ignores Ctrl-C, and would hand that on to the processes that the tests interrupt.
signal.signal(signal.SIGINT, signal.default_int_handler)


@pytest.fixture(scope="session")
def test_data():
    """The folder of outside data that the repository does not ship."""
    folder = os.environ.get("DASKKETCH_TEST_DATA")
    if not folder:
        pytest.skip("DASKKETCH_TEST_DATA is not set")
    return Path(folder)


@pytest.fixture(scope="session")
def cluster_client():
    """Two worker processes for the whole run. Pass it as `client=`: it is not Dask's default client."""
    from tests.support.cluster import process_cluster

    with process_cluster() as client:
        yield client
