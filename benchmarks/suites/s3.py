"""The pass over a real S3 server on loopback, which shares the contenders' cores."""

from dataclasses import replace

from benchmarks import ours
from benchmarks.decoding import chunk_ranges
from benchmarks.harness import Contender
from benchmarks.session import Session
from benchmarks.workloads import NARROW, Dataset
from tests.support.s3 import s3_proxy, s3_server

LATENCY = 0.05


def run(session: Session) -> None:
    data, sample = session.dataset(NARROW), session.sample(NARROW)
    # Columns that are not neighbours, so that fetching the gaps between them would show.
    few = replace(data, numbers=("x7", "x14"))
    with s3_server(session.settings.cache) as server:
        _count_bytes(session, few, server)
        for title, chosen in {"21 columns": data, "3 of 21 columns": few}.items():
            contenders = {
                "bare fetch and decode": Contender(
                    "benchmarks.decoding:remote", {"data": chosen, "s3": server}
                ),
                "daskketch": ours.contender(chosen, sample, s3=server),
            }
            results = session.race(title, contenders)
            session.timings(title, results)
            bare, direct = results.values()
            session.goal(f"{title}: pass over bare fetch and decode", direct.seconds / bare.seconds, most=1.3)
        with s3_proxy(server) as near, s3_proxy(server, latency=LATENCY) as far:
            contenders = {
                "daskketch, no delay": ours.contender(few, sample, s3=near.storage_options),
                "daskketch, 50 ms a request": ours.contender(few, sample, s3=far.storage_options),
            }
            results = session.race("latency", contenders)
        session.timings("3 of 21 columns, through a proxy", results, "The proxy runs on the same cores.")
        prompt, delayed = results.values()
        session.goal("50 ms a request over none", delayed.seconds / prompt.seconds, most=1.5)


def _count_bytes(session: Session, data: Dataset, server: dict[str, object]) -> None:
    import daskketch as dsk

    ranges = [r for _, footer, group in data.row_groups() for r in chunk_ranges(footer, group, data.columns)]
    stored = sum(stop - start for start, stop in ranges)
    with s3_proxy(server) as traffic:
        url = f"s3://{data.folder.name}/"
        dsk.sketch(url, data.formula, storage_options=traffic.storage_options, **ours.OPTIONS)
    session.table(
        "3 of 21 columns, counted at a proxy",
        ["Bytes stored", "Bytes fetched", "Requests", "Files", "Column chunks"],
        [
            [
                f"{count:,}"
                for count in (stored, traffic.nbytes, traffic.requests, len(data.files), len(ranges))
            ]
        ],
    )
    session.goal("bytes fetched over bytes stored", traffic.nbytes / stored, most=1.2)
