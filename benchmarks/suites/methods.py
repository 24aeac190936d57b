"""What each method costs on the narrow workload, and how precise it is."""

from dataclasses import replace

from benchmarks import ours
from benchmarks.session import Session, duration, figure, gigabytes
from benchmarks.workloads import NARROW

MOST_OVER_COUNTSKETCH = {"srht": 3, "gaussian": 3, "uniform": 1, "exact": 1.5}
# The other scored samplers cost what "leverage" does. "rademacher" and "sparse" cost O(ndm).
OTHERS = ("srft", "haar", "uniform_replace", "bernoulli", "leverage")


def run(session: Session) -> None:
    data, sample = session.dataset(NARROW), session.sample(NARROW)
    contenders = {
        method: ours.contender(data, sample, fit=True, method=method, cov="classical")
        for method in ("countsketch", *MOST_OVER_COUNTSKETCH, *OTHERS)
    }
    cap = session.settings.time_cap
    named = {f"daskketch {method}": replace(each, time_cap=cap) for method, each in contenders.items()}
    results = dict(zip(contenders, session.race("narrow", named).values(), strict=True))
    base = results["countsketch"].seconds
    rows = [
        [
            method,
            duration(result),
            figure(result.seconds / base),
            gigabytes(result.peak_bytes),
            figure(result.answer["errors"][0]) if result.answer else "",
        ]
        for method, result in results.items()
    ]
    header = ["Method", "Time", "Over countsketch", "Peak memory", "Standard error"]
    session.table("narrow", header, rows, "From files to a fitted table, with classical errors.")
    for method, most in MOST_OVER_COUNTSKETCH.items():
        session.goal(f"{method} over countsketch", results[method].seconds / base, most=most)
