"""What `help()` shows: every public name is described, its example runs, and its options are the declared ones."""

import doctest
import inspect
import pydoc
import re
from functools import cached_property

import matplotlib
import numpy as np
import pytest
from matplotlib import pyplot

import daskketch as dsk
from daskketch.estimators.options import FIT_OPTIONS, OPTIONS


def exported(module):
    found = {name: getattr(module, name) for name in module.__all__}
    return {name: each for name, each in found.items() if callable(each) and not is_exception(each)}


def is_exception(value):
    return inspect.isclass(value) and issubclass(value, Exception)


EXPORTED = {**exported(dsk), **{f"sizing.{name}": each for name, each in exported(dsk.sizing).items()}}
MEMBERS = {
    f"{owner}.{name}": member
    for owner, cls in EXPORTED.items()
    if inspect.isclass(cls)
    for name, member in inspect.getmembers(cls)
    if not name.startswith("_")
    and (
        isinstance(member, property | cached_property)
        or (inspect.isfunction(member) and member.__module__.startswith("daskketch"))
    )
}
PUBLIC = {**EXPORTED, **MEMBERS}
FUNCTIONS = [name for name, each in PUBLIC.items() if inspect.isfunction(each)]
# The example of an array estimator shows its methods.
WITH_EXAMPLES = [*EXPORTED, *(n for n in FUNCTIONS if n in MEMBERS and not n.startswith("Sketched"))]


def described_parameters(function):
    section = re.search(r"Parameters\n-+\n(.*?)(\n\n|\Z)", inspect.getdoc(function), re.DOTALL)
    heads = re.findall(r"^(\S.*?)(?: :.*)?$", section[1], re.MULTILINE) if section else []
    return {name.strip(" *") for head in heads for name in head.split(",")}


def named_parameters(function):
    parameters = inspect.signature(function).parameters
    return {n: each for n, each in parameters.items() if n != "self" and each.kind is not each.VAR_KEYWORD}


def test_everything_public_has_a_docstring():
    assert {"ols", "sizing.m2", "Fit.sargan", "Fit.params", "Sketch.save"} <= PUBLIC.keys()
    assert [name for name, each in PUBLIC.items() if not each.__doc__] == []


@pytest.mark.parametrize("name", FUNCTIONS)
def test_every_parameter_is_described(name):
    assert named_parameters(PUBLIC[name]).keys() <= described_parameters(PUBLIC[name])


@pytest.mark.parametrize("name", WITH_EXAMPLES)
def test_the_example_runs(name, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    matplotlib.use("agg")
    example, report = doctest.DocTestParser().get_doctest(inspect.getdoc(PUBLIC[name]), {}, name, None, 0), []
    assert example.examples, f"{name} has no example"
    outcome = doctest.DocTestRunner(verbose=False).run(example, out=report.append)
    pyplot.close("all")
    assert not outcome.failed, "".join(report)


def test_help_shows_every_option_of_ols():
    page = " ".join(pydoc.render_doc(dsk.ols, renderer=pydoc.plaintext).split())
    for name in options_of("ols"):
        assert f" {name} : " in page
        assert OPTIONS[name].meaning.split(". ")[0] in page
    assert "**" not in str(inspect.signature(dsk.ols))


def options_of(name):
    return {n: each for n, each in named_parameters(PUBLIC[name]).items() if n in OPTIONS}


def test_each_function_takes_the_options_of_its_stages():
    assert options_of("ols").keys() == options_of("iv").keys() == OPTIONS.keys()
    assert options_of("sketch").keys() == OPTIONS.keys() - {*FIT_OPTIONS, "precision"}
    assert options_of("update").keys() == options_of("sketch").keys()
    assert tuple(options_of("Sketch.ols")) == tuple(options_of("Sketch.iv")) == FIT_OPTIONS


@pytest.mark.parametrize(
    "name", ["sketch", "ols", "iv", "Sketch.ols", "Sketch.iv", "Fit.predict", "SketchedOLS", "Sketched2SLS"]
)
def test_defaults_are_the_declared_ones(name):
    found = {option: each.default for option, each in options_of(name).items()}
    declared = {option: OPTIONS[option].default for option in found}
    if "precision" in found:  # which changes the default method
        declared["method"] = None
    assert found == declared


DATA = np.random.default_rng(0).normal(size=(2000, 2))


def sketched():
    return dsk.sketch(DATA, m=100, seed=0)


@pytest.mark.parametrize(
    ("call", "meant"),
    [
        (lambda: dsk.sketch(DATA, methd="exact"), "method"),
        (lambda: dsk.ols("x0 ~ x1", DATA, clusters="x1"), "cluster"),
        (lambda: dsk.iv("x0 ~ [x1 ~ x1]", DATA, weight="x1"), "weights"),
        (lambda: dsk.update(sketched(), DATA, filter=None), "filters"),
        (lambda: dsk.refine(sketched().ols("x0 ~ x1"), DATA, toll=0.1), "tol"),
        (lambda: sketched().ols("x0 ~ x1", targt="sample"), "target"),
        (lambda: sketched().ols("x0 ~ x1").predict(DATA, name=["a", "b"]), "names"),
        (lambda: dsk.SketchedOLS(sed=1), "seed"),
        (lambda: dsk.Sketched2SLS().set_params(poolin="disjoint"), "pooling"),
    ],
)
def test_a_mistyped_option_gets_a_suggestion(call, meant):
    with pytest.raises(dsk.SketchError, match=f"Did you mean '{meant}'"):
        call()
