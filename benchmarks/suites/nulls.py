"""What listwise deletion costs."""

from benchmarks import ours
from benchmarks.session import Session
from benchmarks.workloads import NARROW, NULLS


def run(session: Session) -> None:
    contenders = {
        name: ours.contender(session.dataset(workload), session.sample(workload))
        for name, workload in {"daskketch, clean": NARROW, "daskketch, 5% nulls": NULLS}.items()
    }
    results = session.race("narrow", contenders)
    session.timings("narrow", results)
    clean, nulls = results.values()
    session.goal("5% nulls in every column over clean", nulls.seconds / clean.seconds, most=2)
