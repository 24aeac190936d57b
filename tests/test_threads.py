"""Settings that hold for the whole process while tasks run, and the threads that fit the J sketches."""

import os
import platform
import subprocess
import sys
import threading
from contextlib import contextmanager

import numpy as np
import pandas as pd
import pytest
import scipy.linalg  # noqa: F401  (a BLAS that is loaded later escapes the tests' limits)
from threadpoolctl import threadpool_info, threadpool_limits

import daskketch as dsk
from daskketch.threads import map_threads, process_wide


def test_the_first_holder_makes_a_setting_and_the_last_undoes_it():
    events = []

    @process_wide
    @contextmanager
    def setting():
        events.append("made")
        yield
        events.append("undone")

    first, second = setting(), setting()
    first.__enter__()
    second.__enter__()
    first.__exit__(None, None, None)
    assert events == ["made"]
    second.__exit__(KeyError, KeyError(), None)
    with setting():
        assert events == ["made", "undone", "made"]


def blas_threads():
    return {each["num_threads"] for each in threadpool_info() if each["user_api"] == "blas"}


@pytest.mark.parametrize("allowed", [1, 2])
def test_items_take_the_threads_that_blas_is_allowed(allowed):
    with threadpool_limits(allowed, "blas"):
        seen = map_threads(lambda item: (item, threading.get_ident(), blas_threads()), range(6), 10**6)
        assert blas_threads() == {allowed}
    items, threads, limits = zip(*seen, strict=True)
    assert (items, limits) == (tuple(range(6)), ({1},) * 6)
    assert (threading.get_ident() in threads) == (allowed == 1)


LEFT_BEHIND = """
from concurrent.futures import ThreadPoolExecutor
import scipy.linalg
from threadpoolctl import threadpool_info
from daskketch.threads import one_blas_thread

with ThreadPoolExecutor(1) as a, ThreadPoolExecutor(1) as b:
    first, last = one_blas_thread(), one_blas_thread()
    for pool, step in (a, first.__enter__), (b, last.__enter__):
        pool.submit(step).result()
    for pool, held in (a, first), (b, last):
        pool.submit(held.__exit__, None, None, None).result()
        print(*{each["num_threads"] for each in threadpool_info() if each["user_api"] == "blas"})
"""


@pytest.mark.skipif(os.cpu_count() < 2, reason="BLAS starts with one thread")
def test_blas_gets_its_threads_back_when_the_last_task_is_not_the_first():
    printed = subprocess.check_output(
        [sys.executable, "-c", LEFT_BEHIND], env=os.environ | {"OPENBLAS_NUM_THREADS": "2"}
    )
    assert printed.split() == [b"1", b"2"]


def test_threads_do_not_change_a_pooled_fit():
    data = pd.DataFrame(np.random.default_rng(0).normal(size=(30_000, 20))).add_prefix("x")
    sketch, found = dsk.sketch(data, m=2000, J=4, seed=1), []
    for allowed in (1, 2):
        with threadpool_limits(allowed, "blas"):
            found.append(sketch.ols("x0 ~ .").tidy())
    pd.testing.assert_frame_equal(*found, rtol=1e-10)


FAULTS = """
import resource
import numpy as np
from daskketch.engine.allocator import reusing_memory

def faults():
    before = resource.getrusage(resource.RUSAGE_SELF).ru_minflt
    for _ in range(50):
        np.ones(1 << 18)
    return resource.getrusage(resource.RUSAGE_SELF).ru_minflt - before

outside = faults()
with reusing_memory():
    inside = faults()
print(outside, inside, faults())
"""


@pytest.mark.skipif(platform.libc_ver()[0] != "glibc", reason="the setting is glibc's")
def test_a_task_reuses_its_pages_under_dasks_allocator_setting():
    printed = subprocess.check_output(
        [sys.executable, "-c", FAULTS], env=os.environ | {"MALLOC_TRIM_THRESHOLD_": "65536"}
    )
    before, inside, after = map(int, printed.split())
    assert inside < min(before, after) / 10
