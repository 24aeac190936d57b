"""The full data's fit with robust errors from one pass: its time, its memory, and the other ways to get it."""

from benchmarks import ours
from benchmarks.rivals import DECODE, MOMENTS, WAYS, race
from benchmarks.session import Session
from benchmarks.workloads import MAIN, linked

MOST_OVER_DECODE = {"narrow": 2.4, "wide": 6, "dummies": 4.5, "trips": 4.5}


def run(session: Session) -> None:
    for name in session.settings.workloads:
        results, workload = race(session, name, WAYS), MAIN[name]
        moments = results[MOMENTS]
        over = moments.seconds / results[DECODE].seconds
        session.goal(f"{name}: over bare decode", over, most=MOST_OVER_DECODE[name])
        for tool in WAYS:
            if tool in results:
                session.goal(
                    f"{name}: times faster than {tool}", results[tool].seconds / moments.seconds, least=1
                )

        longer = linked(session.dataset(workload), 10 * workload.files)
        contender = ours.contender(longer, session.sample(workload), fit=True, method="moments")
        (tenfold,) = session.race(f"{name}, ten times the rows", {MOMENTS: contender}, repeats=1).values()
        session.timings(f"{name}, ten times the rows", {"all rows once": moments, "ten times": tenfold})
        session.goal(f"{name}: peak memory, GB", moments.peak_bytes / 1e9, most=1.5)
        growth = tenfold.peak_bytes / moments.peak_bytes
        session.goal(f"{name}: memory at ten times the rows, over that", growth, most=1.25)
