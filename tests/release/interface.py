"""The released names, and a call of each public function with every argument that it had."""

import re
from collections.abc import Callable
from dataclasses import dataclass, field
from types import SimpleNamespace

import numpy as np
from matplotlib.figure import Figure

import daskketch as dsk
from tests.release.observing import command, members
from tests.release.seeded import JUST_IDENTIFIED, OLS, SIZE

RUNNING = {"storage_options": None, "client": None, "progress": None}
READING = {"names": None, "filters": None, "csv": None}
FITTING = {"cov": None, "target": "population", "combine": "average", "estimator": "complete"}
SKETCHING = {
    **{"method": "countsketch", "pooling": "disjoint", "missing": "drop", "weight_kind": "analytic"},
    **{"names": None, "client": None, "progress": None, "checkpoint": None},
}
PASS = {**SKETCHING, **RUNNING, **READING, "weights": None, "cluster": None, "fraction": None}
TESTING = {"alpha": 0.05, "power": 0.8, "two_sided": False}


@dataclass(frozen=True)
class Call:
    function: Callable
    positional: dict  # in their order, with values that show if two change places
    defaults: dict = field(default_factory=dict)  # what leaving each argument out means
    keywords: dict = field(default_factory=dict)  # always given
    observe: Callable = lambda result: result

    def by_position(self):
        return self.observe(self.function(*self.positional.values(), **self.keywords))

    def by_name(self):
        return self.observe(self.function(**self.positional, **self.keywords))

    def without_defaults(self):
        return self._with({})

    def with_defaults(self):
        return self._with(self.defaults)

    def _with(self, defaults):
        required = {name: value for name, value in self.positional.items() if name not in self.defaults}
        return self.observe(self.function(**required, **self.keywords, **defaults))


def examples(data):
    sketch = dsk.sketch(data.parquet, "y ~ x + d + z1 + z2", J=2, **SIZE)
    saved = data.scratch / "example.parquet"
    sketch.save(saved)
    fit, iv = sketch.ols("y ~ x"), sketch.iv(JUST_IDENTIFIED)
    return SimpleNamespace(data=data, sketch=sketch, saved=saved, fit=fit, iv=iv)


def drawn(axes):
    """The limits of the estimates and intervals on a plot."""
    return np.array(axes.dataLim.intervalx)


def calls(made):
    data, sketch, fit, iv, sizing = made.data, made.sketch, made.fit, made.iv, dsk.sizing
    rows, X, y = data.parquet, data.arrays("x", "d"), data.frame["y"].to_numpy()
    weight, Z, other = data.frame["u"].to_numpy(), data.arrays("x", "z1"), data.scratch / "other.parquet"
    pooled, sizes = {"seed": 7, "J": 2}, {"m": None, "J": 1}
    alpha = ({"alpha": 0.2}, {"alpha": 0.05})
    hypothesis = ({"hypothesis": [0, 1], "value": 0.5}, {"value": None})
    pilot = {"pilot": fit, "term": "x", "effect": 0.1}

    def statistic(test):
        return test.statistic

    def axes():
        return Figure().subplots()

    def estimator(kind, *arrays):
        defaults = {**sizes, "fit_intercept": True, **SKETCHING, **FITTING}
        return Call(kind, {"m": 500, "J": 2}, defaults, {"seed": 7}, lambda model: model.fit(*arrays).result_)

    return {
        "sketch": Call(
            dsk.sketch, {"data": rows, "terms": OLS}, {"terms": None, **sizes, **PASS}, {"seed": 7}
        ),
        "ols": Call(
            dsk.ols,
            {"formula": "y ~ gappy", "data": rows},
            {"m": None, **PASS, **FITTING, "precision": None},
            pooled,
        ),
        "iv": Call(
            dsk.iv,
            {"formula": JUST_IDENTIFIED, "data": rows},
            {**sizes, **PASS, **FITTING, "precision": None},
            {"seed": 7},
        ),
        "load": Call(dsk.load, {"url": made.saved, "storage_options": {}}, {"storage_options": None}),
        "merge": Call(dsk.merge, {"sketches": [sketch]}),
        "update": Call(
            dsk.update,
            {"sketch": sketch, "data": rows, "terms": "y ~ x + d + z1 + z2"},
            {"terms": None, "copied": False, "checkpoint": None, "filters": None, **RUNNING},
        ),
        "refine": Call(
            dsk.refine, {"fit": fit, "data": rows}, {"tol": None, "cov": None, **READING, **RUNNING}
        ),
        "plot_coefficients": Call(
            lambda *args, **more: dsk.plot_coefficients(*args, ax=axes(), **more),
            {"fits": iv, "terms": "d"},
            {"terms": None, "alpha": 0.05},
            observe=drawn,
        ),
        "plot_sketches": Call(
            lambda *args, **more: dsk.plot_sketches(*args, ax=axes(), **more),
            {"fit": fit, "term": "x"},
            {"alpha": 0.05},
            observe=lambda ax: ax.dataLim.get_points(),
        ),
        "plot_errors": Call(
            lambda *args, **more: dsk.plot_errors(*args, ax=axes(), **more),
            {"fit": fit, "term": "x"},
            observe=drawn,
        ),
        "SketchedOLS": estimator(dsk.SketchedOLS, X, y),
        "Sketched2SLS": estimator(dsk.Sketched2SLS, X, y, Z),
        "SketchedOLS.fit": Call(
            dsk.SketchedOLS(**SIZE, fit_intercept=False).fit,
            {"X": X, "y": y, "sample_weight": weight},
            {"sample_weight": None},
            observe=lambda model: model.coef_,
        ),
        "Sketched2SLS.fit": Call(
            dsk.Sketched2SLS(**SIZE).fit,
            {"X": X, "y": y, "Z": Z, "sample_weight": weight},
            {"sample_weight": None},
            observe=lambda model: model.predict(X=X[:2]),
        ),
        "Sketch.ols": Call(sketch.ols, {"formula": "y ~ d"}, {"formula": None, **FITTING}),
        "Sketch.iv": Call(sketch.iv, {"formula": JUST_IDENTIFIED}, FITTING),
        "Sketch.save": Call(
            sketch.save,
            {"url": other, "storage_options": {}},
            {"storage_options": None},
            observe=lambda _: dsk.load(other),
        ),
        "Fit.conf_int": Call(fit.conf_int, *alpha),
        "Fit.tidy": Call(fit.tidy, *alpha),
        "Fit.to_dict": Call(fit.to_dict, *alpha, observe=lambda fields: fields["conf_int"]),
        "Fit.summary": Call(fit.summary, *alpha, observe=lambda page: "0.975" in page.as_text()),
        "Fit.to_csv": Call(
            fit.to_csv,
            {"path": data.scratch / "tidy.csv"},
            {"path": None, "alpha": 0.05},
            observe=lambda text: [float(cell) for cell in text.splitlines()[2].split(",")[1:7]],
        ),
        "Fit.for_maketables": Call(
            fit.for_maketables,
            {},
            {"latex": False},
            observe=lambda column: column.__maketables_coef_table__,
        ),
        "Fit.t_test": Call(fit.t_test, hypothesis[0], {"value": None, "statistic": None}, observe=statistic),
        "Fit.f_test": Call(fit.f_test, *hypothesis, observe=statistic),
        "Fit.predict": Call(
            fit.predict, {"data": data.frame[:2]}, {**READING, "missing": "drop", "storage_options": None}
        ),
        "Fit.anderson_rubin": Call(iv.anderson_rubin, {"value": 0.2}, {"value": 0.0}, observe=statistic),
        "Fit.anderson_rubin_set": Call(iv.anderson_rubin_set, *alpha, observe=lambda found: found.intervals),
        "sizing.efficiency": Call(
            sizing.efficiency,
            {"method": "uniform", "n": 20_000, "p": 100, "m": 4_000},
            {"scales": None},
            observe=lambda found: members(found, "variance prediction out_of_sample"),
        ),
        "sizing.m1_countsketch": Call(sizing.m1_countsketch, {"p": 10, "distortion": 0.5, "failure": 0.1}),
        "sizing.m1_iv": Call(sizing.m1_iv, {"q": 40, "constant": 10, "rule": "q log q"}, {"rule": "q^2"}),
        "sizing.m1_moments": Call(sizing.m1_moments, {"n": 1e6, "p": 10, "moments": 8}),
        "sizing.m1_thin_tails": Call(sizing.m1_thin_tails, {"n": 1e6, "p": 10}),
        "sizing.m2": Call(sizing.m2, pilot, {"effect": None, **TESTING}),
        "sizing.m3": Call(sizing.m3, {"n": 1e6, "full_t": 10}, TESTING),
        "sizing.power": Call(sizing.power, pilot, {"rows": None, "alpha": 0.05, "two_sided": False}),
        "sizing.required_t": Call(sizing.required_t, {"alpha": 0.01, "power": 0.9}, TESTING),
    }


def public_objects(made):
    fit, iv, X = made.fit, made.iv, made.data.arrays("x")
    return {
        "daskketch": dsk,
        "sizing": dsk.sizing,
        "Sketch": made.sketch,
        "Fit": fit,
        "summary": fit.summary(),
        "t test": fit.t_test("x"),
        "F test": fit.f_test("x"),
        "instrument test": iv.wu_hausman(),
        "confidence set": iv.anderson_rubin_set(),
        "efficiency": dsk.sizing.efficiency("gaussian", 1e6, 10, 1e3),
        "SketchedOLS": dsk.SketchedOLS(**SIZE).fit(X, made.data.arrays("y")),
        "Sketched2SLS": dsk.Sketched2SLS(**SIZE).fit(X, made.data.arrays("y"), made.data.arrays("d")),
    }


def public_names(value):
    shown = [name for name in dir(value) if not name.startswith("_") or re.match("_repr_|__maketables", name)]
    return list(getattr(value, "__all__", shown))


def offered_by_help(*subcommand):
    """The flags, the flags' choices and the commands that --help lists."""
    code, text = command(*subcommand, "--help")
    assert code == 0
    options, _, commands = text.partition("\nOptions:\n")[2].partition("\nCommands:\n")
    found = re.findall(r"^  (\w+)", commands, re.MULTILINE)
    for usage in re.findall(r"^  (-\S+(?: \S+)*)", options, re.MULTILINE):
        flags = re.findall(r"(?<!\S)--?[\w-]+", usage)
        choices = re.search(r"\[(.*\|.*)\]", usage)
        found += flags + [f"{flags[-1]}={each}" for each in (choices[1].split("|") if choices else ())]
    return found
