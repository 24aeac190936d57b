"""Runs benchmark suites, prints their tables as Markdown, and saves them as Markdown and JSON."""

import argparse
import importlib
import os
import signal
import sys
import tempfile
import time
from pathlib import Path

from benchmarks.session import Session
from benchmarks.suites import SUITES
from benchmarks.workloads import MAIN


def parse() -> argparse.Namespace:
    parser = argparse.ArgumentParser(
        "python -m benchmarks",
        description=__doc__,
        epilog="suites:\n" + "\n".join(f"  {name:10} {about}" for name, about in SUITES.items()),
        formatter_class=argparse.RawDescriptionHelpFormatter,
    )
    cache = os.environ.get("DASKKETCH_BENCHMARK_CACHE", Path(tempfile.gettempdir()) / "daskketch-benchmarks")
    add = parser.add_argument
    add("suites", nargs="*", default=["decode"], metavar="SUITE", help="from below, or all (default: decode)")
    add("--scale", type=float, default=1.0, help="share of the rows, for a quick trial (default: 1)")
    add("--cache", type=_absolute, default=str(cache), help="folder for the data (default: %(default)s)")
    add("--out", type=Path, default=Path("build/benchmarks"), help="for results (default: %(default)s)")
    add("--repeats", type=int, default=4, help="most turns; the best counts (default: 4)")
    add("--cores", type=int, default=2, help="cores for each contender, on Linux (default: 2)")
    add("--workloads", nargs="+", choices=MAIN, default=list(MAIN), help="for decode, moments and peers")
    add("--resume", action="store_true", help="keep the comparisons that --out holds complete")
    add("--keep-slow", action="store_true", help="keep saved results of peers that took over 10 s")
    add("--time-cap", type=float, default=60.0, help="seconds for one run of a peer (default: 60)")
    add("--memory-cap", type=float, default=14.0, help="GB for each contender (default: 14)")
    add("--peers-python", default=sys.executable, help="a Python that has the peers group installed")
    settings = parser.parse_args()
    for suite in set(settings.suites) - {*SUITES, "all"}:
        parser.error(f"there is no suite {suite!r}; choose from {', '.join(SUITES)}")
    return settings


def _absolute(path: str) -> Path:
    return Path(path).absolute()


def main() -> int:
    settings, failed = parse(), False
    signal.signal(signal.SIGTERM, signal.default_int_handler)  # so that contenders and servers are stopped
    for suite in SUITES if "all" in settings.suites else settings.suites:
        session, start = Session(suite, settings), time.monotonic()
        importlib.import_module(f"benchmarks.suites.{suite}").run(session)
        print(session.finish(), flush=True)
        print(f"{suite} took {time.monotonic() - start:.0f} s; saved {session.path}", file=sys.stderr)
        failed |= session.failed
    return int(failed)


if __name__ == "__main__":
    sys.exit(main())
