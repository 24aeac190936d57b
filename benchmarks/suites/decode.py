"""How near a countsketch, from files to a fit with robust errors, comes to the speed of decoding."""

from benchmarks import ours
from benchmarks.harness import Contender
from benchmarks.session import Session
from benchmarks.workloads import MAIN

MOST_OVER_DECODE = {"narrow": 1.6, "wide": 2.2, "dummies": 3.2, "trips": 2.3}


def run(session: Session) -> None:
    for name in session.settings.workloads:
        data, sample = session.dataset(MAIN[name]), session.sample(MAIN[name])
        results = session.race(
            name,
            {
                "bare decode": Contender("benchmarks.decoding:local", {"data": data}),
                "daskketch": ours.contender(data, sample, fit=True),
                "daskketch, cluster": ours.contender(data, sample, fit=True, distributed=True),
                "daskketch, the pass alone": ours.contender(data, sample),
                "daskketch, the pass alone, cluster": ours.contender(data, sample, distributed=True),
            },
        )
        session.timings(name, results, "A cluster's memory is the sum over its processes.")
        decode, threads, cluster, alone, alone_on_cluster = (result.seconds for result in results.values())
        session.goal(f"{name}: fit over bare decode", threads / decode, most=MOST_OVER_DECODE[name])
        session.goal(f"{name}: warm cluster over threads", cluster / threads, most=1.25)
        session.goal(f"{name}: the same for the pass alone", alone_on_cluster / alone, most=1.25)
