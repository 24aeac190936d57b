"""Fit one OLS model on workers that SLURM starts. Needs dask-jobqueue and cryptography.

python deploy/slurm.py "y ~ x" /scratch/data --jobs 8 --queue batch --interface ib0
"""

import argparse
from typing import Any

from dask.distributed import Client
from dask_jobqueue import SLURMCluster

import daskketch


def job_options(arguments: argparse.Namespace) -> dict[str, Any]:
    """What each SLURM job asks for. Adapt it to your site."""
    return {
        "job_name": "daskketch",
        "queue": arguments.queue,
        "account": arguments.account,
        "walltime": arguments.walltime,
        "interface": arguments.interface,
        "cores": 16,
        "processes": 4,
        "memory": "32GiB",
        # TLS does not cover the workers' status pages, so they stay on each node's loopback.
        "worker_extra_args": ["--no-dashboard", "--dashboard-address", "127.0.0.1:0"],
        # Compiled kernels go to the node's own disk, since a home folder may be read-only there.
        "job_script_prologue": [
            'export NUMBA_CACHE_DIR="$(mktemp -d)"',
            "trap 'rm -rf \"$NUMBA_CACHE_DIR\"' EXIT",
        ],
    }


def parse_arguments(words: list[str] | None = None) -> argparse.Namespace:
    parser = argparse.ArgumentParser(description="Fit one OLS model on workers that SLURM starts.")
    parser.add_argument("formula")
    parser.add_argument("data", help="a path or URL that every node can read")
    parser.add_argument("-m", type=int, help="rows in each sketch")
    parser.add_argument("-J", type=int, default=1, help="number of sketches")
    parser.add_argument("--seed", type=int)
    parser.add_argument("--jobs", type=int, default=4, help="SLURM jobs, of 16 cores each")
    parser.add_argument("--queue")
    parser.add_argument("--account")
    parser.add_argument("--walltime", default="01:00:00")
    parser.add_argument("--interface", help="the network between the nodes, such as ib0")
    return parser.parse_args(words)


def main() -> None:
    arguments = parse_arguments()
    # Other users can reach the scheduler's port, so it demands a certificate made for this run.
    cluster = SLURMCluster(
        security=True,
        shared_temp_directory=".",
        scheduler_options={"dashboard_address": "127.0.0.1:0"},
        **job_options(arguments),
    )
    with cluster, Client(cluster) as client:
        cluster.scale(jobs=arguments.jobs)
        client.wait_for_workers(1)
        fit = daskketch.ols(
            arguments.formula,
            arguments.data,
            m=arguments.m,
            J=arguments.J,
            seed=arguments.seed,
            client=client,
        )
    print(fit.summary())


if __name__ == "__main__":
    main()
