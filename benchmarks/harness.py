"""Times contenders in turns, each in a fresh process under caps on time and memory."""

import json
import math
import os
import pickle
import select
import signal
import subprocess
import sys
import tempfile
import time
from collections.abc import Iterator, Mapping
from contextlib import ExitStack, suppress
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import psutil

ROOT = Path(__file__).parent.parent
TIME_SHARE = 20.0  # seconds; a contender that has used this much gets no further turn
_SETUP_SECONDS = 180.0


@dataclass(frozen=True)
class Contender:
    """`target` names a context manager that sets up, untimed, and yields the function to time."""

    target: str
    arguments: Mapping[str, Any]
    python: str = sys.executable
    cores: int | None = None  # None: as many as the run allows
    time_cap: float = math.inf


@dataclass
class Result:
    times: list[float] = field(default_factory=list)
    answer: Any = None
    driver_bytes: int = 0  # peak resident memory of the contender's own process
    helper_bytes: list[int] = field(default_factory=list)  # and of each process that it started
    failure: str | None = None
    outlasted: float | None = None  # the time cap, if that is what stopped it
    earlier: bool = False  # kept from an earlier run

    @property
    def seconds(self) -> float:
        return min(self.times, default=math.nan)

    @property
    def peak_bytes(self) -> int:
        return self.driver_bytes + sum(self.helper_bytes)

    @property
    def slow(self) -> bool:
        return self.outlasted is not None or self.seconds > TIME_SHARE / 2


def take_turns(
    contenders: Mapping[str, Contender], *, repeats: int, cores: int, memory_cap: float
) -> Iterator[tuple[str, Result]]:
    """Each contender's result, as soon as it is final."""
    with ExitStack() as stack:
        running: dict[str, _Process] = {}
        for turn in range(repeats):
            for name in list(running if turn else contenders):
                if not turn:
                    running[name] = _Process(contenders[name], cores, memory_cap)
                    stack.callback(running[name].kill)
                result = running[name].run()
                if result.failure or turn == repeats - 1 or sum(result.times) + result.seconds > TIME_SHARE:
                    running.pop(name).close()
                    yield name, result


class _Stopped(Exception):
    """The contender broke a cap, or died."""


class _Process:
    def __init__(self, contender: Contender, cores: int, memory_cap: float) -> None:
        self._contender, self._memory_cap, self._result = contender, memory_cap, Result()
        self._peaks: dict[int, int] = {}
        self._log = tempfile.TemporaryFile()  # noqa: SIM115
        self._child: Any = subprocess.Popen(
            [contender.python, "-m", "benchmarks.child", str(contender.cores or cores)],
            cwd=ROOT,
            env=os.environ | {"AWS_EC2_METADATA_DISABLED": "true"},
            stdin=subprocess.PIPE,
            stdout=subprocess.PIPE,
            stderr=self._log,
            start_new_session=True,
        )

    def run(self) -> Result:
        result, contender = self._result, self._contender
        try:
            if not result.times:
                self._ask(pickle.dumps((contender.target, contender.arguments)), _SETUP_SECONDS)
            reply = self._ask(b"\n", contender.time_cap, timed=True)
            result.times.append(reply["seconds"])
            result.answer = reply["answer"]
        except _Stopped as stopped:
            result.failure = str(stopped)
            self.kill()
        result.driver_bytes = self._peaks.get(self._child.pid, 0)
        result.helper_bytes = [peak for pid, peak in self._peaks.items() if pid != self._child.pid]
        return result

    def _ask(self, message: bytes, cap: float, timed: bool = False) -> Any:
        with suppress(BrokenPipeError):
            self._child.stdin.write(message)
            self._child.stdin.flush()
        deadline = time.monotonic() + cap
        while not select.select([self._child.stdout], [], [], 0.5)[0]:
            if self._measure() > self._memory_cap:
                raise _Stopped(f"stopped at {self._memory_cap / 1e9:g} GB")
            if time.monotonic() > deadline:
                self._result.outlasted = cap if timed else None
                raise _Stopped(f"stopped at {cap:g} s" + ("" if timed else " of set-up"))
        line = self._child.stdout.readline()
        if not line:
            self._log.seek(0)
            log = self._log.read().decode(errors="replace").strip()
            print(log[-3000:], file=sys.stderr)
            raise _Stopped("failed: " + log.rpartition("\n")[2][:200])
        self._measure()
        return json.loads(line)

    def _measure(self) -> int:
        with suppress(psutil.Error):
            parent = psutil.Process(self._child.pid)
            alive = {process.pid: _peak(process) for process in (parent, *parent.children(recursive=True))}
            self._peaks = {pid: max(peak, self._peaks.get(pid, 0)) for pid, peak in alive.items()}
        return sum(self._peaks.values())

    def close(self) -> None:
        with suppress(BrokenPipeError, subprocess.TimeoutExpired):
            self._child.stdin.close()
            self._child.wait(15)
        self.kill()

    def kill(self) -> None:
        if not self._log.closed:
            with suppress(ProcessLookupError):
                os.killpg(self._child.pid, signal.SIGKILL)
            self._child.wait()
            self._log.close()


def _peak(process: psutil.Process) -> int:
    """The kernel's high-water mark on Linux. Elsewhere the present size, which sampling turns into a peak."""
    with suppress(OSError):
        for line in Path(f"/proc/{process.pid}/status").read_text().splitlines():
            if line.startswith("VmHWM:"):
                return int(line.split()[1]) * 1024
    return process.memory_info().rss
