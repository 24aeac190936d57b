"""Time should grow with the data, and memory should not."""

from benchmarks import ours
from benchmarks.session import Session, duration, figure, gigabytes
from benchmarks.workloads import PLAIN, linked
from tests.support.s3 import s3_server


def run(session: Session) -> None:
    real, sample = session.dataset(PLAIN), session.sample(PLAIN)
    # A trial shrinks each file and keeps their number.
    file_bytes = 8 * (PLAIN.floats + 1) * PLAIN.groups * PLAIN.group_rows
    rows = []
    with s3_server(session.settings.cache) as server:
        for place, s3, total in (("local", None, 1e12), ("S3", server, 50e9)):
            tenth = -int(-total // (10 * file_bytes))
            results = []
            for files in (tenth, 10 * tenth):
                data = linked(real, files)
                contenders = {"daskketch": ours.contender(data, sample, distributed=True, s3=s3)}
                result = session.race(f"{place}, {files} files", contenders, repeats=1)["daskketch"]
                results.append(result)
                nobs = result.answer["nobs"] if result.answer else 0
                rate = figure(data.nbytes / 1e9 / result.seconds)
                peaks = map(gigabytes, (result.driver_bytes, max(result.helper_bytes, default=0)))
                rows.append([place, gigabytes(data.nbytes), f"{nobs:,}", duration(result), rate, *peaks])
            small, large = results
            session.goal(f"{place}: time over ten tenths", large.seconds / small.seconds / 10, most=1.15)
            if not large.failure:
                session.goal(f"{place}: largest worker, GB", max(large.helper_bytes) / 1e9, most=1.5)
                session.goal(f"{place}: driver, GB", large.driver_bytes / 1e9, most=1)
    session.table(
        "A cluster with one worker process for each core",
        ["", "Size", "Rows sketched", "Time", "GB/s", "Driver and scheduler", "Largest worker"],
        rows,
        f"The files are links to {PLAIN.files} real ones in the page cache, so no disk or network is timed. "
        f"They hold {PLAIN.floats + 1} float64 columns, all sketched, without compression or dictionaries: "
        "the cheapest Parquet to decode. The decode suite gives the rates for pyarrow's default files.",
    )
