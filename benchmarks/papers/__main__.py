"""Repeat the papers' experiments, and print each of our figures ± its Monte Carlo error (the paper's)."""

import argparse
import sys
from pathlib import Path

import pandas as pd
from tqdm import tqdm

from benchmarks.papers import ahfock, dobriban_liu, figure, lee_ng_2020, lee_ng_2022, ma, schooling
from benchmarks.papers.experiment import Experiment, MissingData, Size

EXPERIMENTS = {
    each.name: each
    for each in (
        lee_ng_2022.OLS,
        lee_ng_2022.IV,
        schooling.SCHOOLING,
        lee_ng_2020.POOLING,
        ahfock.FLIGHTS,
        ahfock.FOUR_ESTIMATORS,
        dobriban_liu.EFFICIENCY,
        ma.SAMPLERS,
    )
}
_SAVES = 20  # in each experiment: an interrupted run loses a twentieth at most


def gather(experiment: Experiment, size: Size, folder: Path, resume: bool) -> pd.DataFrame:
    path = folder / f"{experiment.name}-{size.n or 'default'}.parquet"
    done = [pd.read_parquet(path)] if resume and path.exists() else []
    step = max(1, size.trials // _SAVES)
    starts = range(sum(map(len, done)), size.trials, step)
    for start in tqdm(starts, experiment.name, leave=False, disable=None):
        done.append(experiment.run(range(start, min(start + step, size.trials)), size.n))
        unfinished = path.with_suffix(".part")
        pd.concat(done, ignore_index=True).to_parquet(unfinished)
        unfinished.replace(path)
    return pd.concat(done, ignore_index=True)[: size.trials]


def main(arguments: list[str] | None = None) -> None:
    parser = argparse.ArgumentParser(prog="python -m benchmarks.papers", description=__doc__)
    parser.add_argument("names", nargs="*", metavar="NAME", help=f"{', '.join(EXPERIMENTS)} (default: all)")
    parser.add_argument("--paper-sizes", action="store_true", help="use the papers' own n and trials")
    parser.add_argument("--trials", type=int, help="this many trials of each experiment")
    parser.add_argument("--resume", action="store_true", help="keep the trials that earlier runs saved")
    parser.add_argument("--output", type=Path, default=Path("build/papers"), help="default: %(default)s")
    options = parser.parse_args(arguments)
    for name in set(options.names) - EXPERIMENTS.keys():
        parser.error(f"there is no experiment {name!r}: choose from {', '.join(EXPERIMENTS)}")
    if options.trials is not None and options.trials < 2:
        parser.error("a Monte Carlo error needs --trials of 2 or more")
    options.output.mkdir(parents=True, exist_ok=True)
    for name in options.names or EXPERIMENTS:
        experiment = EXPERIMENTS[name]
        size = experiment.paper if options.paper_sizes else experiment.default
        size = Size(options.trials or size.trials, size.n)
        try:
            trials = gather(experiment, size, options.output, options.resume)
        except MissingData as error:
            print(f"Skipped {name}: {error}.", file=sys.stderr)
            continue
        rows = f", n = {size.n:,}" if size.n else ""
        text = f"## {name}: {len(trials):,} trials{rows}\n\n{experiment.report(trials, size.n)}\n"
        (options.output / f"{name}.md").write_text(text, encoding="utf-8")
        print(text, flush=True)
        if experiment is dobriban_liu.EFFICIENCY:
            figure.draw(trials, size.n, options.output / "efficiency.svg")


if __name__ == "__main__":
    main()
