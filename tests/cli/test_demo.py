import json
import os
import signal
import subprocess
import sys
import time

import psutil
import pytest

pytestmark = pytest.mark.skipif(os.name != "posix", reason="uses process groups")


def start(scratch, *flags):
    return subprocess.Popen(
        [sys.executable, "-m", "daskketch", "demo", "--rows", "200000", *flags],
        env={**os.environ, "TMPDIR": str(scratch)},
        stdout=subprocess.PIPE,
        stderr=subprocess.PIPE,
        text=True,
        start_new_session=True,
        # A shell starts its background jobs deaf to Ctrl-C.
        preexec_fn=lambda: signal.signal(signal.SIGINT, signal.SIG_DFL),
    )


def family_once_sketching(demo):
    for line in demo.stderr:
        if line.startswith("Sketching"):
            break
    parent = psutil.Process(demo.pid)
    return [parent, *parent.children(recursive=True)]


def assert_all_gone(family, scratch):
    def alive(process):
        try:
            return process.status() != psutil.STATUS_ZOMBIE
        except psutil.NoSuchProcess:
            return False

    deadline = time.monotonic() + 30
    while any(map(alive, family)) and time.monotonic() < deadline:
        time.sleep(0.1)
    assert not any(map(alive, family))
    assert list(scratch.iterdir()) == []


def test_the_demo_finds_the_truth_on_loopback_and_cleans_up(tmp_path):
    demo = start(tmp_path, "--json")
    family = family_once_sketching(demo)
    listening = [c.laddr.ip for each in family for c in each.net_connections() if c.status == "LISTEN"]
    output, errors = demo.communicate()
    assert (demo.returncode, errors) == (0, "")
    assert set(listening) == {"127.0.0.1"}
    assert len(family) >= 3
    assert_all_gone(family, tmp_path)

    found = json.loads(output)
    distances = {
        name: max(abs(b - found["truth"][term]) / fit["bse"][term] for term, b in fit["params"].items())
        for name, fit in found["fits"].items()
    }
    assert max(distances["OLS"], distances["2SLS"]) < 4 < distances["Naive OLS"]


def test_ctrl_c_cleans_up(tmp_path):
    demo = start(tmp_path)
    family = family_once_sketching(demo)
    os.killpg(demo.pid, signal.SIGINT)
    output, errors = demo.communicate()
    assert errors.strip() == "Interrupted.", errors
    assert (demo.returncode, output) == (130, "")
    assert_all_gone(family, tmp_path)
