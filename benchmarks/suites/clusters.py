"""What clustered errors add to the pass."""

from benchmarks import ours
from benchmarks.session import Session
from benchmarks.workloads import CLUSTERED


def run(session: Session) -> None:
    data, sample = session.dataset(CLUSTERED), session.sample(CLUSTERED)
    contenders = {
        "daskketch": ours.contender(data, sample),
        "daskketch, clustered": ours.contender(data, sample, cluster="firm"),
    }
    results = session.race("narrow", contenders)
    session.timings("narrow", results, f"The key is a shuffled integer with {CLUSTERED.clusters:,} values.")
    plain, clustered = results.values()
    session.goal("clustered over plain", clustered.seconds / plain.seconds, most=1.3)
