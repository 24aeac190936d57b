"""A Dask cluster of real processes on loopback."""

from contextlib import contextmanager

from distributed import Client, LocalCluster


@contextmanager
def process_cluster(n_workers=2, **options):
    """A client that is not Dask's default, so that only those who are handed it use it."""
    settings = {"threads_per_worker": 1, "memory_limit": "2GiB", **options}
    with (
        LocalCluster(
            n_workers=n_workers, processes=True, host="127.0.0.1", dashboard_address=None, **settings
        ) as cluster,
        Client(cluster, set_as_default=False) as client,
    ):
        yield client
