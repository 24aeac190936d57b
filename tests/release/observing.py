"""Turns results into plain values, and compares them with the recorded ones."""

import contextlib
import io
import json
import runpy
import sys
from functools import cache
from pathlib import Path
from unittest import mock

import numpy as np
import pandas as pd
import pytest

import daskketch as dsk

EXPECTED = Path(__file__).with_name("expected.json")


@cache
def expected():
    return json.loads(EXPECTED.read_text(encoding="utf-8"))


def assert_kept(found, recorded, where="result"):
    """A mapping may have gained keys. All else must be as it was, up to rounding."""
    if isinstance(recorded, dict):
        for key, value in recorded.items():
            assert key in found, f"{where} has lost {key!r}"
            assert_kept(found[key], value, f"{where}[{key!r}]")
    elif isinstance(recorded, list):
        assert len(found) == len(recorded), where
        for at, value in enumerate(recorded):
            assert_kept(found[at], value, f"{where}[{at}]")
    elif isinstance(recorded, float):
        assert found == pytest.approx(recorded, rel=1e-6, abs=1e-10, nan_ok=True), where
    else:
        assert found == recorded, where


def plain(value):
    """The value as JSON would hold it, with nine significant digits."""
    if isinstance(value, dsk.Sketch):
        value = of_sketch(value)
    elif isinstance(value, dsk.Fit):
        value = of_fit(value)
    elif isinstance(value, pd.DataFrame):
        value = {"index": list(value.index), **value.to_dict("list")}
    elif isinstance(value, np.ndarray | np.generic | pd.Series | pd.Index):
        value = value.tolist()
    if isinstance(value, dict):
        return {str(key): plain(each) for key, each in value.items()}
    if isinstance(value, list | tuple):
        return [plain(each) for each in value]
    return float(f"{value:.9g}") if isinstance(value, float) else value


def members(value, names):
    return {name: getattr(value, name) for name in names.split()}


def of_sketch(sketch):
    """Each matrix is known by its shape and by two projections, which every entry and its position affect."""
    projections = []
    for matrix in sketch.matrices:
        left, right = (np.cos(np.outer([1, 2], np.arange(1, size + 1) ** 1.5)) for size in matrix.shape)
        # The rows of an exact sketch are any square root of the cross-products.
        left = right @ matrix.T if sketch.method == "exact" else left
        projections.append(np.diag(left @ matrix @ right.T))
    shapes = None if sketch.method == "exact" else [matrix.shape for matrix in sketch.matrices]
    return {**members(sketch, "columns nobs m"), "shapes": shapes, "projections": projections}


def of_fit(fit):
    degrees = fit.t_test(np.eye(len(fit.params))).df
    return {**members(fit, "params bse df_resid cov_type"), "df": degrees}


def command(*arguments):
    """The exit code and the standard output of `python -m daskketch`, run in this process."""
    output, code = io.StringIO(), 0
    with (
        mock.patch.object(sys, "argv", ["daskketch", *map(str, arguments)]),
        contextlib.redirect_stdout(output),
    ):
        try:
            runpy.run_module("daskketch", run_name="__main__")
        except SystemExit as stop:
            code = stop.code or 0
    return code, output.getvalue()


def command_json(*arguments):
    code, output = command(*arguments, "--json")
    assert code == 0
    return json.loads(output)
