"""One suite's run: its settings, its measurements, and the files that keep them."""

import json
import math
import platform
import sys
from argparse import Namespace
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import asdict
from importlib.metadata import version
from typing import Any

import psutil

from benchmarks.harness import Contender, Result, take_turns
from benchmarks.workloads import Dataset, Workload, generate


class Session:
    def __init__(self, suite: str, settings: Namespace) -> None:
        self.settings = settings
        self.path = settings.out / f"{suite}.json"
        self.failed = False
        self._setup = {"scale": settings.scale, "cores": settings.cores}
        self._races: dict[str, dict[str, Result]] = {}
        self._tables: list[dict[str, Any]] = []
        self._goals: list[list[str]] = []
        saved = json.loads(self.path.read_text()) if self.path.exists() else {}
        if saved.get("setup") == self._setup:
            for race, results in saved["races"].items():
                self._races[race] = {name: Result(**r | {"earlier": True}) for name, r in results.items()}

    def dataset(self, workload: Workload) -> Dataset:
        dataset = generate(workload.scaled(self.settings.scale), self.settings.cache)
        dataset.warm()
        return dataset

    def sample(self, workload: Workload) -> Dataset:
        return generate(workload.sample(), self.settings.cache)

    def race(
        self, title: str, contenders: Mapping[str, Contender], repeats: int | None = None
    ) -> dict[str, Result]:
        """Time the contenders in turns. Each result is saved at once, so a broken run can resume."""
        settings, results = self.settings, self._races.setdefault(title, {})
        sound = {n for n, r in results.items() if not (r.failure or "").startswith("failed")}
        if settings.resume and sound >= set(contenders):
            kept = sound
        else:
            slow = {name for name in sound if results[name].slow and not name.startswith("daskketch")}
            kept = slow if settings.resume or settings.keep_slow else set()
        waiting = {name: contender for name, contender in contenders.items() if name not in kept}
        for name in waiting:
            results.pop(name, None)
        limits = {"cores": settings.cores, "memory_cap": settings.memory_cap * 1e9}
        for name, result in take_turns(waiting, repeats=repeats or settings.repeats, **limits):
            print(f"{title}: {name}: {duration(result)}", file=sys.stderr)
            self.failed |= (result.failure or "").startswith("failed")
            results[name] = result
            self._save()
        return {name: results[name] for name in contenders}

    def table(
        self, title: str, header: Sequence[str], rows: Iterable[Sequence[object]], note: str = ""
    ) -> None:
        cells = [[str(cell) for cell in row] for row in rows]
        self._tables.append({"title": title, "header": list(header), "rows": cells, "note": note})

    def timings(self, title: str, results: Mapping[str, Result], note: str = "") -> None:
        """A table of times and memory, with each time over the first contender's."""
        first, base = next(iter(results.items()))
        rows = [
            [name, duration(result), figure(result.seconds / base.seconds), gigabytes(result.peak_bytes)]
            for name, result in results.items()
        ]
        self.table(title, ["", "Time", f"Over {first}", "Peak memory"], rows, note)

    def goal(self, what: str, value: float, *, most: float = math.inf, least: float = -math.inf) -> None:
        bounds = {"at least": least, "at most": most}
        bound = ", ".join(f"{words} {limit:g}" for words, limit in bounds.items() if math.isfinite(limit))
        verdict = "not measured" if math.isnan(value) else "met" if least <= value <= most else "missed"
        self._goals.append([what, figure(value), bound, verdict])

    def finish(self) -> str:
        """Save the results, and return them as Markdown."""
        if self._goals:
            self.table("Goals", ["", "Measured", "Goal", ""], self._goals)
        self._save()
        lines = [f"## {self.path.stem} (scale {self.settings.scale:g}, {self.settings.cores} cores)", ""]
        for table in self._tables:
            rows = [table["header"], ["---"] * len(table["header"]), *table["rows"]]
            lines += [f"### {table['title']}", ""]
            lines += ["| " + " | ".join(cell.replace("|", r"\|") for cell in row) + " |" for row in rows]
            lines += ["", table["note"], ""] if table["note"] else [""]
        text = "\n".join(lines)
        self.path.with_suffix(".md").write_text(text)
        return text

    def _save(self) -> None:
        record = {
            "setup": self._setup,
            "machine": {"platform": platform.platform(), "memory": psutil.virtual_memory().total},
            "versions": {name: version(name) for name in ("daskketch", "dask", "numba", "numpy", "pyarrow")},
            "races": {title: {n: asdict(r) for n, r in race.items()} for title, race in self._races.items()},
            "tables": self._tables,
        }
        self.path.parent.mkdir(parents=True, exist_ok=True)
        partial = self.path.with_suffix(".partial")
        partial.write_text(json.dumps(record, indent=1))
        partial.replace(self.path)


def figure(value: float) -> str:
    return "" if math.isnan(value) else f"{value:,.0f}" if abs(value) >= 100 else f"{value:.3g}"


def duration(result: Result) -> str:
    return (result.failure or f"{figure(result.seconds)} s") + (" (earlier run)" if result.earlier else "")


def gigabytes(nbytes: float) -> str:
    return f"{nbytes / 1e9:,.2f} GB"
