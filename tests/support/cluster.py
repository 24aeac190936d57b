"""A Dask cluster of real processes on loopback, and a way to watch its scheduler."""

from contextlib import contextmanager

import dask
from distributed import Client, LocalCluster, SchedulerPlugin

from daskketch.cli.demo import ON_LOOPBACK


@contextmanager
def process_cluster(n_workers=2, **options):
    """A client that is not Dask's default, so that only those who are handed it use it."""
    settings = {"threads_per_worker": 1, "memory_limit": "2GiB", **options}
    with (
        # Otherwise a worker that is killed twice may be given up: Dask looks for it 15 s after the first time.
        dask.config.set({"distributed.deploy.lost-worker-timeout": "1d"}),
        LocalCluster(n_workers=n_workers, **ON_LOOPBACK, **settings) as cluster,
        Client(cluster, set_as_default=False) as client,
    ):
        yield client


class _Watcher(SchedulerPlugin):
    name = "watcher"

    def __init__(self):
        self.keys, self.held, self.most_held, self.assigned = [], set(), 0, {}

    def update_graph(self, scheduler, *, tasks, **others):
        self.scheduler = scheduler
        self.keys += tasks

    def transition(self, key, start, finish, *arguments, **others):
        (self.held.add if finish == "memory" else self.held.discard)(key)
        if finish == "processing":  # where a task was sent first, before any was stolen
            self.assigned.setdefault(key, self.scheduler.tasks[key].processing_on.address)
        self.most_held = max(self.most_held, len(self.held))

    @property
    def passes(self):
        return len({key[0] for key in self.keys if str(key[0]).startswith("daskketch-read")})


@contextmanager
def watching(client):
    """Gives the submitted `keys`, their `assigned` workers, the `passes` among them, and the `most_held` results."""
    scheduler, watcher = client.cluster.scheduler, _Watcher()
    scheduler.add_plugin(watcher)
    try:
        yield watcher
    finally:
        scheduler.remove_plugin(watcher.name)
