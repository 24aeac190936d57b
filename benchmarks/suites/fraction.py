"""What reading a random 2% of the row groups saves, and what it costs in precision."""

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
            passes = {
                "countsketch, all": {},
                f"countsketch, fraction={FRACTION}": {"fraction": FRACTION},
                f"exact, fraction={FRACTION}": {"fraction": FRACTION, "method": "exact"},
            }
            contenders = {
                f"daskketch {name}": ours.contender(data, sample, fit=True, s3=s3, **options)
                for name, options in passes.items()
            }
            results = list(session.race(place, contenders).values())
            for name, result in zip(passes, results, strict=True):
                faster = figure(results[0].seconds / result.seconds)
                wider = figure(result.answer["widening"]) if result.answer else ""
                rows.append([place, name, duration(result), faster, wider])
            gain = results[0].seconds / results[1].seconds
            session.goal(f"{place}: times faster with fraction={FRACTION}", gain, least=20)
    session.table(
        f"{FILES * GROUPED.groups:,} row groups, {gigabytes(data.nbytes)}",
        ["", "Pass", "Time", "Times faster", "Interval over the full fit's"],
        rows,
        f"The {FILES} files are links to {GROUPED.files}. The rows are in random order; on sorted data a "
        "share loses more precision.",
    )
