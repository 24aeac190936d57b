"""`feols` on a panel whose tables outgrow the workers' memory, and on a tenth of it."""

from benchmarks import panels
from benchmarks.harness import Contender
from benchmarks.session import Session, duration, gigabytes
from benchmarks.suites.panels import SAMPLE_ROWS

ROWS, WORKER_MEMORY = 200_000_000, "3GB"


def run(session: Session) -> None:
    settings, rows = session.settings, []
    for design in panels.DESIGNS:
        sample, results = panels.generate(design, SAMPLE_ROWS, settings.cache), []
        for nrows in (round(ROWS * settings.scale / 10), round(ROWS * settings.scale)):
            data = panels.generate(design, nrows, settings.cache)
            data.warm()
            arguments = {"tool": "daskketch", "data": data, "sample": sample, "worker_memory": WORKER_MEMORY}
            contenders = {"daskketch": Contender("benchmarks.panels:warmed", arguments)}
            results.append(
                result := session.race(f"{design}, {nrows} rows", contenders, repeats=1)["daskketch"]
            )
            peaks = map(gigabytes, (result.driver_bytes, max(result.helper_bytes, default=0)))
            rows.append([design, f"{nrows:,}", f"{nrows // panels.YEARS:,}", duration(result), *peaks])
        small, large = results
        session.goal(f"{design}: time over a tenth's", large.seconds / small.seconds, most=15)
        session.goal(f"{design}: driver, GB", large.driver_bytes / 1e9, most=3)
    session.table(
        f"A cluster with one worker process of {WORKER_MEMORY} for each core",
        ["", "Rows", "Worker ids", "Time", "Driver and scheduler", "Largest worker"],
        rows,
    )
