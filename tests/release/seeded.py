"""Seeded programs whose results are pinned. Each takes the `Data` and returns what it found."""

import shutil
from functools import partial
from pathlib import Path

import dask.array
import dask.dataframe
import numpy as np
import pandas as pd

import daskketch as dsk
from tests.release.observing import command, command_json, members

OLS, JUST_IDENTIFIED, OVERIDENTIFIED = "y ~ x + kind", "y ~ x + [d ~ z1]", "y ~ x + [d ~ z1 + z2]"
SIZE = {"m": 1_000, "seed": 7}
METHODS = [
    *("countsketch", "gaussian", "rademacher", "sparse", "srht", "srft", "haar"),
    *("uniform", "uniform_replace", "bernoulli", "leverage", "shrunk_leverage", "root_leverage"),
    *("inverse_covariance", "predictor_length", "icnlev", "rlnlev", "plnlev", "greedy_leverage", "exact"),
]
PROGRAMS = {}


def program(function):
    PROGRAMS[function.__name__] = function
    return function


def sketched(data, formula=OLS, source=lambda data: data.parquet, **options):
    sketch = dsk.sketch(source(data), formula, **{**SIZE, **options})
    return {"sketch": sketch, "fit": sketch.ols()}


def fitted(data, formula=OLS, **options):
    return (dsk.iv if "[" in formula else dsk.ols)(formula, data.parquet, **{**SIZE, **options})


SKETCHES = {
    **{method: {"method": method, "formula": "y ~ x + u"} for method in METHODS},
    **{
        f"{pooling} {method}": {"method": method, "J": 2, "pooling": pooling, "formula": "y ~ x"}
        for method in ("countsketch", "gaussian", "srht", "uniform")
        for pooling in ("disjoint", "independent")
    },
    "default m": {"m": None},
    "default m with large J": {"m": None, "J": 11, "formula": "y ~ x"},
    "analytic weights": {"weights": "u"},
    "frequency weights": {"weights": "count", "weight_kind": "frequency"},
    "weighted sample": {"weights": "u", "method": "uniform"},
    "clusters": {"cluster": "firm"},
    "pooled clusters": {"cluster": "firm", "J": 2},
    "fraction": {"fraction": 0.5},
    "filters": {"filters": [("u", ">", 1.5)]},
    "missing values": {"formula": "y ~ x + gappy"},
    "stateful transforms": {"formula": "y ~ poly(x, 2) + scale(z1) + center(z2) + bs(u, df=4)"},
    "row-wise transforms": {"formula": "y ~ np.log(u) + I(x * z1) + x:kind + C(kind, contr.sum)"},
    "fixed effects": {"formula": "y ~ x | kind"},
    "from a frame": {"source": lambda data: data.frame},
    "from Parquet": {},
    "from CSV": {"source": lambda data: data.csv},
    "from CSV with options": {"source": lambda data: data.csv, "csv": {"missing": ["", "c"]}},
    "from a Dask frame": {"source": lambda data: dask.dataframe.from_pandas(data.frame, npartitions=3)},
    "from an array": {"source": lambda data: data.arrays("y", "x"), "formula": "x0 ~ x1"},
    "from a Dask array": {
        "source": lambda data: dask.array.from_array(data.arrays("y", "x"), chunks=(8_000, 2)),
        "formula": "y ~ x",
        "names": ["y", "x"],
    },
}
FITS = {
    "classical": {"cov": "classical"},
    "sample target": {"target": "sample"},
    "stacked": {"J": 2, "combine": "stack"},
    "partial": {"estimator": "partial"},
    "combined": {"estimator": "combined"},
    "exact robust": {"method": "exact"},
    "exact weighted": {"method": "exact", "weights": "u"},
    "exact clustered": {"method": "exact", "cluster": "firm"},
    "exact fraction": {"method": "exact", "fraction": 0.5},
    "precision, which is exact unless told otherwise": {"precision": {"x": 0.02}},
    "precision of a countsketch": {"precision": {"x": 0.1}, "method": "countsketch"},
    "2SLS": {"formula": JUST_IDENTIFIED},
    "2SLS pooled": {"formula": JUST_IDENTIFIED, "J": 2},
    "2SLS clustered": {"formula": JUST_IDENTIFIED, "cluster": "firm"},
    "2SLS overidentified": {"formula": OVERIDENTIFIED, "cov": "classical"},
    "2SLS exact": {"formula": OVERIDENTIFIED, "method": "exact"},
    "LIML exact": {"formula": OVERIDENTIFIED, "method": "exact", "estimator": "liml", "cov": "classical"},
}
PROGRAMS |= {name: partial(sketched, **options) for name, options in SKETCHES.items()}
PROGRAMS |= {name: partial(fitted, **options) for name, options in FITS.items()}


@program
def liml(data):
    return fitted(data, OVERIDENTIFIED, estimator="liml", J=2).params


def instrument_tests(data, **options):
    fit = fitted(data, OVERIDENTIFIED, **options)
    names = ("sargan", "hansen_j", "cragg_donald", "kleibergen_paap", "wu_hausman", "anderson_rubin")
    if fit.cov_type == "cluster":
        names = [name for name in names if name not in ("sargan", "cragg_donald")]
    return {
        **{name: members(getattr(fit, name)(), "statistic pvalue distribution df cov") for name in names},
        **members(fit, "params instruments first_stage"),
        "set": members(fit.anderson_rubin_set(), "intervals alpha df cov term"),
        "in set": [value in fit.anderson_rubin_set() for value in (0.2, 2)],
    }


PROGRAMS["instrument tests"] = instrument_tests
PROGRAMS["exact instrument tests"] = partial(instrument_tests, method="exact")
PROGRAMS["clustered instrument tests"] = partial(instrument_tests, cluster="firm")


@program
def refine(data):
    fit, filtered = fitted(data), fitted(data, filters=[("u", ">", 1.5)])
    refined = {
        "one step": dsk.refine(fit, data.parquet),
        "converged": dsk.refine(fit, data.parquet, tol=1e-6),
        "classical": dsk.refine(fit, data.parquet, cov="classical"),
        "with the fit's filters": dsk.refine(filtered, data.parquet),
        "2SLS": dsk.refine(fitted(data, JUST_IDENTIFIED), data.parquet),
    }
    return {name: {"fit": each, **members(each, "method passes")} for name, each in refined.items()}


@program
def update_merge_save_and_load(data):
    folder = data.scratch / "growing"
    folder.mkdir()
    shutil.copy(data.parquet / "a.parquet", folder)
    first = dsk.sketch(folder, OLS, filters=[("u", ">", 1.5)], **SIZE)
    first.save(data.scratch / "first.parquet")
    shutil.copy(data.parquet / "b.parquet", folder)
    halves = [dsk.sketch(data.parquet / f"{name}.parquet", OLS, m=1_000, seed=ord(name)) for name in "ab"]
    return [dsk.update(dsk.load(data.scratch / "first.parquet"), folder), dsk.merge(halves)]


@program
def models_from_one_sketch(data):
    sketch = dsk.sketch(data.parquet, ["y", "x", "d", "z1", "kind"], **SIZE)
    return [
        sketch.ols("x ~ 0 + kind"),
        dsk.ols(OLS, sketch, cov="classical"),
        dsk.iv(JUST_IDENTIFIED, sketch),
    ]


@program
def members_of_a_sketch(data):
    sketch = dsk.sketch(data.parquet, "y + gappy", J=2, **SIZE)
    return {
        **members(sketch, "columns nobs n_dropped method m J seed"),
        "table": sketch.to_pandas()[999:1001],
    }


@program
def members_of_a_fit(data):
    fit = fitted(data, "y ~ x + gappy + I(2 * x)", J=2)
    facts = "nobs n_dropped rsquared endog_names formula method m J seed dropped passes instruments"
    return {
        **members(fit, f"{facts} tvalues pvalues widening per_sketch"),
        **{name: getattr(fit, name)() for name in ("conf_int", "cov_params", "tidy", "diagnostics")},
        "to_dict": without_messages(fit.to_dict()),
        "t": members(fit.t_test("x = 0.5"), "effect error statistic pvalue df hypotheses"),
        "pooled t": [fit.t_test("x = 0.5", statistic=name).statistic for name in ("T1", "T2")],
        "F": members(fit.f_test("x = 0.6, gappy = 0"), "statistic pvalue df hypotheses"),
        "predictions": fit.predict(data.frame[:3]),
    }


@program
def estimators(data):
    X, Z, y = data.arrays("x", "d"), data.arrays("x", "z1"), data.frame["y"].to_numpy()
    found = []
    for estimator, arrays in ((dsk.SketchedOLS, (X, y)), (dsk.Sketched2SLS, (X, y, Z))):
        model = estimator(500, seed=7, method="uniform").set_params(J=2, cov="classical")
        params = model.get_params()
        model = estimator(**params).fit(*arrays)
        found.append({**members(model, "coef_ intercept_ result_ m J fit_intercept"), "params": params})
        found.append(model.predict(X[:2]))
    return found


def without_messages(fields, *unpinned):
    """Messages may be reworded or added, so only the presence of their key is pinned."""
    return fields | {key: key in fields for key in ("warnings", *unpinned)}


@program
def command_line_fits(data):
    def fit(model, formula, path, flags, *more):
        found = command_json(model, formula, path, "-m", 1_000, "--seed", 7, *flags.split(), *more)
        return without_messages(found, *(["widening"] if found["cov"] == "cluster" else []))

    pooled = "-J 2 --method uniform --pooling independent --combine stack --cov classical --target sample"
    weighted = "--weights count --weight-kind frequency --missing raise --alpha 0.1 --no-progress"
    sampled = fit("ols", "y ~ x", data.parquet, "--fraction 0.5")
    # The sizes of files depend on the version of their writer.
    sizes = {key: sampled["reading"][key] > 0 for key in ("nbytes", "total_nbytes")}
    return [
        fit("ols", "y ~ x", data.parquet, pooled),
        fit("ols", "y ~ x", data.parquet, weighted, "--filter", "u > 1.5", "--filter", "kind in a,b"),
        fit("ols", "y ~ x", data.csv, "--csv delimiter=, --estimator partial"),
        fit("ols", "y ~ x", data.parquet, "--cluster firm")["bse"],
        fit("ols", "y ~ x", data.parquet, "--precision x=0.02")["bse"],
        sampled | {"reading": sampled["reading"] | sizes},
        fit("iv", JUST_IDENTIFIED, data.parquet, ""),
    ]


@program
def command_line_sketches(data):
    a, b, both = (data.scratch / f"{name}.sketch.parquet" for name in ("a", "b", "both"))
    for seed, (name, output) in enumerate((("a", a), ("b", b))):
        command_json(
            "sketch", data.parquet / f"{name}.parquet", OLS, "-o", output, "-m", 1_000, "--seed", seed
        )
    command_json("merge", a, b, "-o", both)
    described = command_json("info", both)
    described["data"] = [each | {"root": "root" in each} for each in described["data"]]
    return {"info": described, "sketch": dsk.load(both), "bse": command_json("ols", "y ~ x", both)["bse"]}


@program
def command_line_files_and_exit_codes(data):
    files = {flag: data.scratch / name for flag, name in (("--tidy", "t.csv"), ("--summary", "s.tex"))}
    flags = [each for pair in files.items() for each in pair]
    codes = [
        command("ols", "y ~ x", data.parquet, "-m", 1_000, "--seed", 7, *flags)[0],
        command("ols", "y ~ absent", data.parquet)[0],
        command("ols", "y ~ x", data.parquet, "--absent")[0],
    ]
    latex = r"\begin{tabular}" in files["--summary"].read_text(encoding="utf-8")
    return {"codes": codes, "tidy": pd.read_csv(files["--tidy"]), "latex": latex}


@program
def command_line_plan(data):
    """Its advice and estimates of cost may improve, so only the keys are pinned."""
    return dict.fromkeys(command_json("plan", data.parquet, OLS, "--levels", "kind=3", "-m", 500, "-J", 2))


@program
def hypotheses(data):
    fit = fitted(data)
    forms = ["x = -1e-1", "x == kind[T.b] = 2 * kind[T.c] / -4", ["x", "Intercept = 1"], (np.eye(4)[1], 0.5)]
    return [fit.f_test(form).statistic for form in [*forms, pd.Series({"x": 1, "kind[T.c]": -1})]]


def saved_in_version_1(data, name):
    (path,) = Path(__file__).parents[1].glob(f"**/version1/{name}.parquet")
    sketch = dsk.load(path)
    return {"sketch": sketch, "fit": sketch.ols(combine="stack")}


PROGRAMS |= {
    f"version 1 file: {name}": partial(saved_in_version_1, name=name)
    for name in (
        *("countsketch", "independent", "clustered", "transforms", "fraction", "srht", "gaussian", "haar"),
        *("uniform", "leverage", "greedy_leverage", "exact"),
    )
}
