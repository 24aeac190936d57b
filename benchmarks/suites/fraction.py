"""What reading a random 2% of the row groups saves, and what it costs in precision."""

import math

from benchmarks import ours
from benchmarks.session import Session, duration, figure, gigabytes
from benchmarks.workloads import GROUPED, linked
from tests.support.s3 import s3_server

FILES = 64
FRACTION = 0.02


def run(session: Session) -> None:
    data, sample = linked(session.dataset(GROUPED), FILES), session.sample(GROUPED)
    rows = []
    with s3_server(session.settings.cache) as server:
        for place, s3 in {"local": None, "S3": server}.items():
            contenders = {
                "daskketch, all": ours.contender(data, sample, fit=True, s3=s3),
                "daskketch, a share": ours.contender(data, sample, fit=True, s3=s3, fraction=FRACTION),
            }
            full, share = session.race(place, contenders).values()
            faster = full.seconds / share.seconds
            wider = share.answer["errors"][0] / full.answer["errors"][0] if faster > 0 else math.nan
            rows.append([place, duration(full), duration(share), figure(faster), figure(wider)])
            session.goal(f"{place}: times faster with fraction={FRACTION}", faster, least=20)
    session.table(
        f"{FILES * GROUPED.groups:,} row groups, {gigabytes(data.nbytes)}",
        ["", "Full pass", f"fraction={FRACTION}", "Times faster", "Interval over the full pass's"],
        rows,
        f"The {FILES} files are links to {GROUPED.files}. Both fits are sketches of the same size, and "
        "the rows are in random order; on sorted data a share loses more precision.",
    )
