"""The scheduler, the workers, the S3 server and the driver, each on a host of its own. Run with `make hosts`.

Dask keeps its default timeouts. To put a fault in the middle of a pass, the bridge lets a share of the data through
and holds back the rest until the fault is in place.
"""

import json
import select
import subprocess
import sys
import time
from contextlib import contextmanager
from pathlib import Path

import numpy as np
import pytest

from tests.hosts.driver import MODELS, numbers
from tests.hosts.network import SUBNET, Network, why_unavailable
from tests.support.panels import worker_panel, write_files
from tests.support.s3 import KEY, SECRET

pytestmark = pytest.mark.hosts

PATIENCE = 400  # seconds, after which a run counts as hung
OUTAGE = 40  # seconds: longer than a request to S3 may take, and than Dask waits for a silent peer
ROOT = Path(__file__).parents[2]
# Each model with a share of its reading. `feols` reads the data twice, so 0.65 is within its second pass.
MID_PASS = [("countsketch", 0.3), ("moments", 0.3), ("feols", 0.15), ("shuffled feols", 0.65)]


def wait_until(holds, what):
    deadline = time.monotonic() + PATIENCE
    while not holds():
        assert time.monotonic() < deadline, f"Waited in vain for {what}."
        time.sleep(0.5)


class Cluster:
    """Only the S3 server sees the data's folder, and each host has its own temporary folder."""

    def __init__(self, network, folder):
        self.network, self.folder, self.workers, self.nbytes = network, folder, [], {}
        self.s3, self.scheduler, driver = network.add("s3"), self.host("scheduler"), self.host("driver")
        self.address, self.from_s3 = f"tcp://{self.scheduler.address}:8786", f"ip saddr {self.s3.address}"
        serve = [
            "rclone",
            "serve",
            "s3",
            folder / "buckets",
            "--addr",
            f"{self.s3.address}:9000",
            "--config",
            "",
        ]
        self.start(self.s3, *serve, "--auth-key", f"{KEY},{SECRET}", "--etag-hash", "")
        self.dask(self.scheduler, "scheduler")
        wait_until(lambda: ":9000" in self.s3.run("ss", "--listening", "--tcp", "--numeric"), "the S3 server")
        command = [sys.executable, "-m", "tests.hosts.driver", self.address, "s3://panel/"]
        self.driver = self.start(driver, *command, stdin=subprocess.PIPE, stdout=subprocess.PIPE)
        self.busy = False
        self.truth = {name: numbers(fit(folder / "buckets/panel")) for name, fit in MODELS.items()}

    def host(self, name):
        host = self.network.add(name)
        host.hide(self.folder / "buckets")
        host.hide(self.folder / "temporary")
        return host

    def start(self, host, *command, **options):
        variables = {
            "PYTHONPATH": str(ROOT),
            "HOME": str(self.folder / "temporary"),
            "TMPDIR": str(self.folder / "temporary"),
            "AWS_ACCESS_KEY_ID": KEY,
            "AWS_SECRET_ACCESS_KEY": SECRET,
            "AWS_ENDPOINT_URL": f"http://{self.s3.address}:9000",
            "AWS_DEFAULT_REGION": "us-east-1",
            "AWS_EC2_METADATA_DISABLED": "true",
        }
        with open(self.folder / f"{host.name}.log", "w") as log:
            return host.start(*command, env=variables, **{"stdout": log, "stderr": log, **options})

    def dask(self, host, *command):
        listening = ["--host", host.address, "--no-dashboard", "--dashboard-address", f"{host.address}:0"]
        self.start(host, sys.executable, "-m", "dask", *command, *listening)

    def add_worker(self):
        self.workers.append(host := self.host(f"worker{self.network.count}"))
        self.dask(host, "worker", self.address, "--nthreads", 1, "--no-nanny")
        return host

    def resize(self, count):
        while len(self.workers) > count:
            self.workers.pop().close()
        while len(self.workers) < count:
            self.add_worker()

        def joined():
            self.ask("workers")
            return {each.split("//")[1].split(":")[0] for each in self.answer()}

        wait_until(lambda: joined() == {host.address for host in self.workers}, f"{count} workers")

    def ask(self, line):
        self.busy = True
        print(line, file=self.driver.stdin, flush=True)

    def has_answered(self, seconds=0):
        return select.select([self.driver.stdout], [], [], seconds)[0]

    def answer(self):
        answered = self.has_answered(PATIENCE)
        if not (line := answered and self.driver.stdout.readline()):
            log = (self.folder / "driver.log").read_text()[-3000:]
            pytest.fail(
                f"The driver {'failed' if answered else 'hangs'}. The logs are in {self.folder}.\n{log}"
            )
        self.busy = False
        return json.loads(line)

    def check(self, model):
        np.testing.assert_allclose(self.answer(), self.truth[model], rtol=1e-9)

    def run(self, model):
        with self.network.rule(self.from_s3, "continue") as sent:
            self.ask(model)
            self.check(model)
            self.nbytes.setdefault(model, sent())

    def received_by(self, host):
        return self.network.rule(f"{self.from_s3} ip daddr {host.address}", "continue")

    @contextmanager
    def stalled(self, model, share):
        """Starts a run, and holds back its data from the present workers once that share has been read."""
        if model not in self.nbytes:
            self.run(model)
        workers = ", ".join(host.address for host in self.workers)
        beyond = f"quota over {int(share * self.nbytes[model])} bytes"
        with self.holding_back(model, f"{self.from_s3} ip daddr {{ {workers} }} {beyond}"):
            yield

    @contextmanager
    def holding_back(self, model, packets):
        """Starts a run, and waits until some of these packets have been dropped."""
        with self.network.rule(packets) as dropped:
            self.ask(model)
            wait_until(lambda: dropped() or self.has_answered(), "the run to stall")
            yield
            assert not self.has_answered(), f"The run ended before the fault, with {self.answer()}."


@pytest.fixture(scope="module")
def running(tmp_path_factory):
    if reason := why_unavailable():
        pytest.skip(reason)
    folder = tmp_path_factory.mktemp("hosts")
    for name in ("buckets/panel", "temporary"):
        (folder / name).mkdir(parents=True)
    write_files(worker_panel(30_000, 600), folder / "buckets/panel", 12)
    with Network() as network:
        yield Cluster(network, folder)


@pytest.fixture
def cluster(running):
    assert not running.busy, "The driver never answered an earlier test."
    running.resize(2)
    return running


def test_the_hosts_share_no_folder_and_have_no_route_outside(cluster):
    first, second = cluster.workers
    first.run("touch", mark := cluster.folder / "temporary/mark")
    assert "mark" not in second.run("ls", mark.parent).split()
    assert not first.run("ls", cluster.folder / "buckets")
    assert [route["dst"] for route in json.loads(first.run("ip", "--json", "route"))] == [f"{SUBNET}.0/24"]
    assert not json.loads(cluster.network.switch.run("ip", "--json", "route"))


@pytest.mark.parametrize("model", MODELS)
def test_two_workers_give_the_result_of_one_machine(cluster, model):
    with cluster.received_by(cluster.workers[0]) as first, cluster.received_by(cluster.workers[1]) as second:
        cluster.run(model)
        assert first()
        assert second()


@pytest.mark.parametrize("model", MODELS)
def test_a_tenth_of_the_packets_to_and_from_s3_are_lost(cluster, model):
    network, tenth = cluster.network, "numgen random mod 10 0"
    with (
        network.rule(f"ip daddr {cluster.s3.address} {tenth}") as requests,
        network.rule(f"{cluster.from_s3} {tenth}") as replies,
    ):
        cluster.ask(model)
        cluster.check(model)
        assert requests()
        assert replies()


@pytest.mark.parametrize(("model", "share"), MID_PASS)
def test_s3_is_out_of_reach_for_longer_than_a_request_waits(cluster, model, share):
    with cluster.stalled(model, share), cluster.network.rule(f"ip daddr {cluster.s3.address}"):
        time.sleep(OUTAGE)
    cluster.check(model)


@pytest.mark.parametrize("model", ["feols", "shuffled feols"])
def test_a_worker_is_cut_off_while_the_workers_exchange_tables(cluster, model):
    both = ", ".join(host.address for host in cluster.workers)
    with cluster.holding_back(model, f"ip saddr {{ {both} }} ip daddr {{ {both} }} quota over 100 kbytes"):
        cluster.network.cut(cluster.workers[-1])
    cluster.check(model)
    cluster.resize(1)


@pytest.mark.parametrize(("model", "share"), MID_PASS)
def test_a_worker_is_cut_off_and_another_joins_late(cluster, model, share):
    with cluster.stalled(model, share):
        cluster.network.cut(cluster.workers[-1])
    cluster.check(model)

    cluster.resize(1)
    with cluster.stalled(model, share), cluster.received_by(cluster.add_worker()) as received:
        wait_until(received, "the late worker to read")
    cluster.check(model)
