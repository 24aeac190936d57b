"""Sharing the cores between our own threads and BLAS's."""

import threading
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import AbstractContextManager, ExitStack, contextmanager
from functools import cache
from typing import Any, Generic, TypeVar

Item = TypeVar("Item")
Result = TypeVar("Result")

_WORTH_THREADS = 1 << 15  # values in an item


def process_wide(
    setting: Callable[[], AbstractContextManager[Any]],
) -> Callable[[], AbstractContextManager[None]]:
    """For a setting that holds in the whole process: the first thread to enter makes it, and the last undoes it."""
    lock, undo, holders = threading.Lock(), ExitStack(), 0

    @contextmanager
    def held() -> Iterator[None]:
        nonlocal holders
        with lock:
            if not holders:
                undo.enter_context(setting())
            holders += 1
        try:
            yield
        finally:
            with lock:
                holders -= 1
                if not holders:
                    undo.close()

    return held


@cache
def _blas() -> Any:
    import scipy.linalg  # noqa: F401  (SciPy's own BLAS must be loaded to be found)
    from threadpoolctl import ThreadpoolController

    return ThreadpoolController().select(user_api="blas")


@process_wide
@contextmanager
def _shared_limit() -> Iterator[None]:
    # From threadpoolctl 3.8, only the thread that limits OpenBLAS can lift the limit, so one thread does both.
    with ThreadPoolExecutor(1) as owner:
        undo = ExitStack()
        try:
            owner.submit(lambda: undo.enter_context(_blas().limit(limits=1))).result()
            yield
        finally:
            owner.submit(undo.close).result()


@contextmanager
def one_blas_thread() -> Iterator[None]:
    """For work that already has a thread on each core."""
    own = _blas()  # some builds keep a limit for each thread, and the caller may hold the shared one
    with _shared_limit(), own.limit(limits=1):
        yield


def map_threads(function: Callable[[Item], Result], items: Sequence[Item], values: int) -> list[Result]:
    """The function of each item, where an item holds about so many values.

    BLAS's threads speed up only the matrix products, so items take their place if there are enough to go round.
    """
    threads = 1
    if values >= _WORTH_THREADS:
        threads = max((library["num_threads"] for library in _blas().info()), default=1)
    if not 1 < threads <= 2 * len(items) - 2:
        return [function(item) for item in items]
    with one_blas_thread(), ThreadPoolExecutor(threads) as pool:
        return list(pool.map(one_blas_thread()(function), items))


class cached(Generic[Result]):
    """`functools.cached_property` without its lock, which before Python 3.12 is shared by all instances."""

    def __init__(self, method: Callable[[Any], Result]) -> None:
        self.method, self.__doc__ = method, method.__doc__

    def __get__(self, instance: Any, owner: type | None = None) -> Result:
        if instance is None:
            return self  # type: ignore[return-value]
        return vars(instance).setdefault(self.method.__name__, self.method(instance))
