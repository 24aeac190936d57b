"""How near the pass comes to the speed of decoding."""

from benchmarks import ours
from benchmarks.answers import J, M
from benchmarks.harness import Contender
from benchmarks.session import Session
from benchmarks.workloads import MAIN

MOST_OVER_DECODE = {"narrow": 1.4, "wide": 1.3, "dummies": 2.5}


def run(session: Session) -> None:
    for name in session.settings.workloads:
        data, sample = session.dataset(MAIN[name]), session.sample(MAIN[name])
        results = session.race(
            name,
            {
                "bare decode": Contender("benchmarks.decoding:local", {"data": data}),
                "daskketch": ours.contender(data, sample),
                "daskketch, cluster": ours.contender(data, sample, distributed=True),
                "daskketch, one core": ours.contender(data, sample, cores=1),
                "bare decode, one core": Contender("benchmarks.decoding:local", {"data": data}, cores=1),
                "daskketch, J = 1": ours.contender(data, sample, m=M * J, J=1),
            },
        )
        session.timings(name, results, "A cluster's memory is the sum over its processes.")
        decode, threads, cluster, one_core, _, single = (result.seconds for result in results.values())
        session.goal(f"{name}: pass over bare decode", threads / decode, most=MOST_OVER_DECODE[name])
        session.goal(f"{name}: peak memory, GB", results["daskketch"].peak_bytes / 1e9, most=0.7)
        session.goal(f"{name}: warm cluster over threads", cluster / threads, most=1.25)
        session.goal(f"{name}: one core over {session.settings.cores}", one_core / threads, least=1.7)
        session.goal(f"{name}: J = {J} over one sketch of mJ rows", threads / single, most=1.05)
