"""What must hold on a cluster before a pass starts. Each process is asked once."""

from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass, field
from typing import Any

from daskketch._version import __version__
from daskketch.errors import SketchError, listing

_USABLE_MEMORY = 0.8  # past this share of its limit, Dask pauses a worker
_HELD_BY_A_SUM = 3  # two accumulators, and their total


def _prober() -> Callable[..., Any]:
    """A nested function is sent as code, so that it can run where this package is missing."""

    async def probe(dask_worker: Any = None) -> tuple[str | None, str, int | None]:
        import asyncio
        from importlib import import_module

        try:  # on a thread, since a first import would stall the process's event loop
            await asyncio.to_thread(import_module, "daskketch.engine.cluster")
            version = import_module("daskketch").__version__
        except Exception as error:
            return None, f"{type(error).__name__}: {error}", None
        manager = getattr(dask_worker, "memory_manager", None)  # the scheduler has none
        return version, "", manager and manager.memory_limit

    return probe


def check_version(version: str | None, failure: str, where: str, wanted: str = __version__) -> None:
    if version != wanted:
        fault = f"daskketch cannot be imported on {where} ({failure})"
        if version is not None:
            fault = f"daskketch is {wanted} on the client, but {version} on {where}"
        raise SketchError(
            f"{fault}. Install the client's own wheel or checkout on the scheduler and on every worker, "
            "including any that joined later, or put it in their image, and restart them."
        )


@dataclass
class Preflight:
    scheduler_checked: bool = False
    memory: dict[str, int | None] = field(default_factory=dict)  # of each worker that passed

    def room(self, client: Any, threads: Mapping[str, int]) -> int | None:
        """Check processes that are new. Gives the bytes that an accumulator may take, if there is a limit."""
        if not self.scheduler_checked:
            version, failure, _ = client.run_on_scheduler(_prober())
            check_version(version, failure, "the scheduler")
            self.scheduler_checked = True
        self.check_workers(client, threads)
        rooms = [
            int(_USABLE_MEMORY * limit / (_HELD_BY_A_SUM + count - 1))
            for address, count in threads.items()
            if (limit := self.memory.get(address))
        ]
        return min(rooms, default=None)

    def check_workers(self, client: Any, addresses: Iterable[str], remark: str = "") -> None:
        if new := [address for address in addresses if address not in self.memory]:
            answers = client.run(_prober(), workers=new, on_error="ignore")  # one that is leaving is no fault
            for version, failure, _ in answers.values():
                alike = [address for address, answer in answers.items() if answer[0] == version]
                where = f"the worker{'s' * (len(alike) > 1)} {listing(alike, 3)}{remark}"
                check_version(version, failure, where)
            self.memory.update({address: answer[2] for address, answer in answers.items()})
