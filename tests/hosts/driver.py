"""The driver's host runs this: it reads the name of a model on each line, and answers with its fit as JSON."""

import json
import sys
from unittest.mock import patch

from distributed import Client

import daskketch as dsk
from daskketch.engine import graph, plan

FORMULA, PANEL = "y ~ x + z + C(kind)", "y ~ x + z | worker + firm + year"


def _shuffled(data, **options):
    """As for a panel of terabytes, whose tables the workers exchange through their own disks."""
    with (
        patch.object(graph, "_MOST_ITEM_TASKS", 0),
        patch.object(graph.Graph, "count_partitions", lambda *_: 3),
    ):
        return MODELS["feols"](data, **options)


def _demeaned(data, **options):
    return dsk.sketch(
        data, FORMULA, absorb="worker + firm", method="moments", cluster="worker", **options
    ).ols()


MODELS = {
    "countsketch": lambda data, **options: dsk.ols(FORMULA, data, m=1000, J=4, seed=1, **options),
    "moments": lambda data, **options: dsk.ols(FORMULA, data, method="moments", cluster="worker", **options),
    "feols": lambda data, **options: dsk.feols(PANEL, data, cluster="worker", **options),
    "shuffled feols": _shuffled,
    "demeaned moments": _demeaned,
}


def numbers(fit):
    return [fit.nobs, fit.n_dropped, fit.rsquared, *fit.params, *fit.bse]


def serve(scheduler, url):
    # A task for each file, since data this small would make one for each worker, and none for a late one.
    plan.cut = lambda parts, *_: [range(at, at + 1) for at in range(len(parts))]
    with Client(scheduler, timeout=300) as client:
        for line in sys.stdin:
            if line.strip() == "workers":
                answer = sorted(client.nthreads())
            else:
                answer = numbers(MODELS[line.strip()](url, client=client))
            print(json.dumps(answer), flush=True)


if __name__ == "__main__":
    serve(*sys.argv[1:])
