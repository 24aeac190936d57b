"""Coverage of the full fit where the linear model is wrong: outliers, and instruments that disagree."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import daskketch as dsk
from tests.support import compress
from tests.support.compress import estimate


def fares(outliers):
    random, n = np.random.default_rng(0), 40_000
    data = pd.DataFrame({"fare": random.gamma(4, 3, n), "driver": random.integers(5000, size=n)})
    data["tip"], data["w"] = 0.15 * data["fare"] + random.normal(size=n), random.uniform(0.5, 2, n)
    if outliers:
        data.loc[:2, "fare"] = [200, 300, 500]
    return data.assign(miles=data["fare"] + random.normal(size=n))


@pytest.mark.parametrize(
    ("formula", "options"),
    [
        ("tip ~ fare", {}),
        ("tip ~ fare", {"weights": "w"}),
        ("tip ~ fare", {"method": "gaussian"}),
        ("tip ~ [fare ~ miles]", {}),
    ],
)
def test_a_biased_average_gives_way_to_the_stack(formula, options):
    fit = dsk.iv if "[" in formula else dsk.ols
    sketch = dsk.sketch(fares(True), formula, m=1000, J=10, seed=1, **options)
    with pytest.warns(dsk.SketchWarning, match="not averaged"):
        found = fit(formula, sketch, target="sample")
    assert_allclose(found.tidy(), fit(formula, sketch, target="sample", combine="stack").tidy())
    assert found.per_sketch.shape == (10, 2)
    with pytest.warns(dsk.SketchWarning, match="T2 rests on the average"):
        assert found.t_test("fare = 0", statistic="T2").effect == pytest.approx(
            found.per_sketch["fare"].mean()
        )


@pytest.mark.parametrize("options", [{}, {"pooling": "independent"}, {"cluster": "driver"}])
def test_a_sound_average_is_kept(options):
    data = fares(False)
    for seed in range(10):
        fit = dsk.ols("tip ~ fare", data, m=1000, J=10, seed=seed, **options)
        assert_allclose(fit.params, fit.per_sketch.mean())


def disagreeing(random, n=6000):
    z1, z2, v, e = random.normal(size=(4, n))
    x = 0.5 * z1 + 0.5 * z2 + 2 * v
    return compress.table(x + 0.7 * (z1 - z2) + e, x, z1, z2)


SKETCHES = {
    "countsketch": lambda random, A: compress.countsketch(random, A, 2000),
    "independent": lambda random, A: compress.countsketch(random, A, 1500, 2, independent=True),
    "clustered": lambda random, A: compress.clustered(random, A, np.arange(len(A)) // 3, 2000),
    "gaussian": lambda random, A: compress.dense(random, A, 3000),
    "uniform": lambda random, A: compress.sample(random, A, 2000),
}


@pytest.mark.parametrize("target", ["sample", "population"])
@pytest.mark.parametrize(
    ("kind", "estimator"), [*((kind, "complete") for kind in SKETCHES), ("countsketch", "liml")]
)
def test_errors_match_the_spread_when_instruments_disagree(kind, estimator, target):
    random, trials, found = np.random.default_rng(0), 250, []
    A = disagreeing(random)
    for _ in range(trials):
        A = A if target == "sample" else disagreeing(random)
        if estimator == "liml":  # LIML has no finite limit unless the instruments nearly agree
            B = A + np.outer(A[:, 2] - A[:, 3], [0, 0, 0, 0, -0.55])
        sketch = SKETCHES[kind](random, B if estimator == "liml" else A)
        problem = compress.iv(sketch, (1,), (2, 3), clusters=kind == "clustered")
        fit = estimate(problem, target=target, estimator=estimator)
        found.append((fit.params[1], fit.errors[1]))
    slopes, errors = np.transpose(found)
    # The textbook's errors for 2SLS are 0.55 of the spread here.
    assert np.sqrt(np.mean(errors**2)) / slopes.std() == pytest.approx(1, abs=3.5 / np.sqrt(2 * trials))
