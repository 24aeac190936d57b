import json
import os
import runpy
import shlex
import signal
import socket
import subprocess
import sys
import sysconfig
from contextlib import contextmanager
from pathlib import Path

import jsonschema
import numpy as np
import pandas as pd
import psutil
import pytest
import yaml
from dask.distributed import Client

import daskketch

DEPLOY = Path(__file__).parents[1] / "deploy"
KEY, SECRET = "test-key", "test-secret"


def run_tool(name, *arguments, text):
    command = [Path(sysconfig.get_path("scripts")) / name, *arguments, "-"]
    return subprocess.run(command, input=text, capture_output=True, text=True, timeout=120)


def load(name):
    return yaml.safe_load((DEPLOY / name).read_text())


def assert_dask_accepts(words):
    from distributed.cli import dask_scheduler, dask_worker

    command = {"scheduler": dask_scheduler.main, "worker": dask_worker.main}[words[0]]
    # Dask hands the options that it does not know to preload scripts.
    context = command.make_context(words[0], list(words[1:]))
    assert not context.params["preload_argv"]


def test_hadolint_passes_the_dockerfile_and_fails_one_that_runs_as_root():
    dockerfile = (DEPLOY / "Dockerfile").read_text()
    result = run_tool("hadolint", text=dockerfile)
    assert result.returncode == 0, result.stdout
    as_root = run_tool("hadolint", text=dockerfile.replace("USER 10001", "USER root"))
    assert as_root.returncode == 1
    assert "DL3002" in as_root.stdout


def test_compose_file_fits_its_schema_and_a_misspelt_one_does_not():
    options = ["--builtin-schema", "vendor.compose-spec", "--default-filetype", "yaml"]
    compose = (DEPLOY / "compose.yaml").read_text()
    result = run_tool("check-jsonschema", *options, text=compose)
    assert result.returncode == 0, result.stdout
    misspelt = run_tool("check-jsonschema", *options, text=compose.replace("read_only:", "readonly:"))
    assert misspelt.returncode == 1
    assert "readonly" in misspelt.stdout


def test_containers_publish_nothing_beyond_loopback():
    services = load("compose.yaml")["services"].values()
    assert {port.split(":")[0] for service in services for port in service.get("ports", [])} == {"127.0.0.1"}
    assert load("daskcluster.yaml")["spec"]["scheduler"]["service"]["type"] == "ClusterIP"


@pytest.mark.parametrize("role", ["scheduler", "worker"])
def test_dask_accepts_the_containers_commands(role):
    assert_dask_accepts(load("compose.yaml")["services"][role]["command"][1:])
    assert_dask_accepts(load("daskcluster.yaml")["spec"][role]["spec"]["containers"][0]["args"][1:])


def refusing_unknown_fields(schema):
    """Kubernetes refuses fields that a schema does not list, where JSON Schema allows them."""
    strict = dict(schema)
    if "properties" in schema:
        strict["properties"] = {name: refusing_unknown_fields(s) for name, s in schema["properties"].items()}
        strict.setdefault("additionalProperties", False)
    if "items" in schema:
        strict["items"] = refusing_unknown_fields(schema["items"])
    return strict


def test_daskcluster_fits_the_operators_schema_and_a_misspelt_one_does_not():
    found = list(Path(sys.prefix, "share", "crds").glob("**/crds/daskcluster.yaml"))
    if not found and not os.environ.get("CI"):
        pytest.skip("`make test` installs the operator's schemas")
    definition = yaml.safe_load(found[0].read_text())["spec"]
    (version,) = definition["versions"]
    validator = jsonschema.Draft4Validator(refusing_unknown_fields(version["schema"]["openAPIV3Schema"]))

    cluster = load("daskcluster.yaml")
    assert cluster.pop("apiVersion") == f"{definition['group']}/{version['name']}"
    assert cluster.pop("kind") == definition["names"]["kind"]
    del cluster["metadata"]  # Kubernetes itself defines these three.
    validator.validate(cluster)
    cluster["spec"]["worker"]["spec"]["containers"][0]["resource"] = {}
    with pytest.raises(jsonschema.ValidationError, match="'resource' was unexpected"):
        validator.validate(cluster)


def test_slurm_job_script_is_valid_shell_that_starts_workers():
    from dask_jobqueue.slurm import SLURMJob

    slurm = runpy.run_path(str(DEPLOY / "slurm.py"))
    options = slurm["job_options"](slurm["parse_arguments"](["y ~ x", "data", "--queue", "batch"]))
    script = SLURMJob("tls://127.0.0.1:8786", name="job", **options).job_script()
    assert {"#SBATCH -p batch", "#SBATCH --cpus-per-task=16", "#SBATCH --mem=32G"} <= set(script.splitlines())
    assert subprocess.run(["bash", "-n"], input=script, text=True).returncode == 0
    assert subprocess.run(["bash", "-n"], input=script.replace("' EXIT", " EXIT"), text=True).returncode != 0
    words = shlex.split(script.strip().splitlines()[-1])
    assert words[1:3] == ["-m", "distributed.cli.dask_worker"]
    assert_dask_accepts(["worker", *words[3:]])


@contextmanager
def local_cluster(folder, *flags):
    command = [
        sys.executable,
        DEPLOY / "local_cluster.py",
        folder,
        "--scheduler-port=0",
        "--s3-port=0",
        *flags,
    ]
    environment = os.environ | {"S3_KEY": KEY, "S3_SECRET": SECRET}
    with subprocess.Popen(command, env=environment, stdout=subprocess.PIPE, text=True) as script:
        try:
            yield script
        finally:
            script.terminate()


def test_plain_processes_fit_a_model_from_s3_and_stop_cleanly(tmp_path):
    x, noise = np.random.default_rng(0).standard_normal((2, 20_000))
    frame = pd.DataFrame({"x": x, "y": 1 + 2 * x + noise})
    (tmp_path / "bucket").mkdir()
    for part in range(4):
        frame.iloc[part::4].to_parquet(tmp_path / "bucket" / f"{part}.parquet")

    with local_cluster(tmp_path, "--threads=1") as script:
        addresses = json.loads(script.stdout.readline())
        children = psutil.Process(script.pid).children(recursive=True)
        sockets = [connection for child in children for connection in child.net_connections()]
        assert {each.laddr.ip for each in sockets if each.status == psutil.CONN_LISTEN} == {"127.0.0.1"}
        assert not any(SECRET in word for child in children for word in child.cmdline())

        s3 = {"key": KEY, "secret": SECRET, "endpoint_url": addresses["endpoint_url"]}
        s3["client_kwargs"] = {"region_name": "us-east-1"}
        with Client(addresses["scheduler"], set_as_default=False) as client:
            assert len(client.nthreads()) == 2
            fit = daskketch.ols("y ~ x", "s3://bucket", m=1_000, seed=1, storage_options=s3, client=client)
            assert sum(client.run(lambda dask_worker: dask_worker.state.executed_count).values()) > 0

        script.send_signal(signal.SIGINT)
        assert script.wait(60) == 0
    _, lingering = psutil.wait_procs(children, timeout=1)
    assert all(child.status() == psutil.STATUS_ZOMBIE for child in lingering)
    assert fit.nobs == len(frame)
    assert abs(fit.params["x"] - 2) < 4 * fit.bse["x"] < 0.2


def test_a_busy_port_is_named_and_the_started_services_stop(tmp_path, capfd):
    with (
        socket.create_server(("127.0.0.1", 0)) as busy,
        local_cluster(tmp_path, f"--scheduler-port={busy.getsockname()[1]}") as script,
    ):
        assert script.wait(60) == 1
    assert "Choose another with --scheduler-port" in capfd.readouterr().err
    assert not any(str(tmp_path) in (each.info["cmdline"] or []) for each in psutil.process_iter(["cmdline"]))
