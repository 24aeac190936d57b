"""Does the slow preparation, so that no other suite's time or memory includes it."""

from benchmarks import ours
from benchmarks.session import Session, gigabytes
from benchmarks.workloads import CLUSTERED, GROUPED, MAIN, NULLS, PLAIN


def run(session: Session) -> None:
    rows = []
    for workload in (*MAIN.values(), NULLS, CLUSTERED, GROUPED, PLAIN):
        data, sample = session.dataset(workload), session.sample(workload)
        options = {"cluster": "firm"} if workload.clusters else {}
        session.race(workload.name, {"daskketch": ours.contender(sample, sample, fit=True, **options)}, 1)
        nrows = workload.scaled(session.settings.scale).rows
        rows.append([workload.name, f"{nrows:,}", len(data.columns), len(data.files), gigabytes(data.nbytes)])
    session.table("Datasets", ["", "Rows", "Columns", "Files", "Size"], rows)
