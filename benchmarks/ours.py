"""daskketch as a contender, through its public interface."""

from collections.abc import Iterator, Mapping
from contextlib import contextmanager, nullcontext
from typing import Any

from benchmarks.answers import J, M, Run, answer, cores
from benchmarks.harness import Contender
from benchmarks.workloads import Dataset

OPTIONS = {"m": M, "J": J, "seed": 1, "progress": False}


def contender(data: Dataset, sample: Dataset, *, cores: int | None = None, **arguments: Any) -> Contender:
    return Contender("benchmarks.ours:passing", {"data": data, "sample": sample, **arguments}, cores=cores)


@contextmanager
def passing(
    data: Dataset,
    sample: Dataset,
    *,
    fit: bool = False,
    distributed: bool = False,
    s3: Mapping[str, Any] | None = None,
    **options: Any,
) -> Iterator[Run]:
    """One pass, and with `fit` the table too. `s3` holds the options of a server of the cache folder."""
    import daskketch as dsk

    def run(dataset: Dataset, **options: Any) -> Any:
        url = f"s3://{dataset.folder.name}/" if s3 else str(dataset.folder)
        options = OPTIONS | options | ({"storage_options": s3} if s3 else {})
        if options.get("method") in ("exact", "moments"):
            del options["m"], options["J"]
        if not fit:
            return {"nobs": int(dsk.sketch(url, dataset.formula, **options).nobs)}
        fitted = dsk.ols(dataset.formula, url, **options)
        str(fitted.summary())
        more = {"nobs": int(fitted.nobs), "widening": float(fitted.widening[dataset.slopes].mean())}
        return answer(fitted.params[dataset.slopes], fitted.bse[dataset.slopes]) | more

    with local_cluster() if distributed else nullcontext():
        # The sample has too few row groups to draw a share of.
        run(sample, **{name: value for name, value in options.items() if name != "fraction"})
        yield lambda: run(data, **options)


@contextmanager
def local_cluster(**options: Any) -> Iterator[Any]:
    """A client of one single-threaded worker process for each core."""
    from distributed import Client, LocalCluster

    from daskketch.cli.demo import ON_LOOPBACK

    with (
        LocalCluster(cores(), threads_per_worker=1, **ON_LOOPBACK, **options) as cluster,
        Client(cluster) as client,
    ):
        yield client
