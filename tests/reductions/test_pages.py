"""Reused memory is never shared with an array that still lives, and never shows in a sketch."""

import gc

import numpy as np

import daskketch as dsk
from daskketch.kernels import pages

SHAPE = (100, 20_000)


def test_memory_is_reused_only_once_its_last_view_is_gone():
    gc.collect()  # so that no sketch of an earlier test gives its memory back meanwhile
    view = pages.zeros(SHAPE)[:3].T
    address = view.ctypes.data
    assert not np.shares_memory(view, pages.zeros(SHAPE))
    del view
    assert pages.zeros(SHAPE).ctypes.data == address


def test_what_earlier_passes_left_changes_nothing():
    rng = np.random.default_rng(0)
    data = {f"x{at}": rng.normal(size=1000) for at in range(60)} | {"k": rng.integers(300, size=1000)}
    first = dsk.sketch(data, ". + C(k)", m=20_000, seed=1).matrices[0]
    for used in [pages.unfilled(SHAPE) for _ in range(3)]:
        used.fill(np.nan)
    del used
    np.testing.assert_array_equal(dsk.sketch(data, ". + C(k)", m=20_000, seed=1).matrices[0], first)
