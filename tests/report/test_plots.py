import io

import matplotlib
import numpy as np
import pytest
from matplotlib.figure import Figure

import daskketch as dsk
from tests.support.wages import wages


@pytest.fixture(scope="module")
def frame():
    return wages(60_000)


@pytest.fixture(scope="module")
def pooled(frame):
    return dsk.ols("y ~ x + educ + state", frame, m=500, J=4, seed=1)


@pytest.fixture
def ax():
    return Figure().add_subplot()


def labels(texts):
    return [text.get_text() for text in texts]


def test_coefficients_of_several_fits(frame, pooled, ax):
    iv = dsk.iv("y ~ x | year | educ ~ z", frame, m=2000, seed=1)
    dsk.plot_coefficients({"OLS": pooled, "_IV": iv}, alpha=0.1, ax=ax)
    terms = ["x", "educ", "state[T.NJ]", "state[T.New York]"]
    assert labels(ax.get_yticklabels()) == terms
    assert labels(ax.get_legend().get_texts()) == ["OLS", "_IV"]
    np.testing.assert_array_equal(ax.lines[2].get_xdata(), iv.params.reindex(terms))
    drawn = [segment[:, 0] for segment in ax.collections[0].get_segments()]
    np.testing.assert_array_equal(drawn, pooled.conf_int(0.1).loc[terms])


def test_the_sketches_lie_around_their_average(pooled, ax):
    dsk.plot_sketches(pooled, "x", ax=ax)
    each = ax.containers[0].lines[0].get_ydata()
    np.testing.assert_array_equal(each, pooled.per_sketch["x"])
    assert ax.lines[0].get_ydata()[0] == pytest.approx(np.mean(each))


@pytest.mark.parametrize("method", ["countsketch", "uniform"])
@pytest.mark.parametrize("target", ["population", "sample"])
def test_the_curve_foretells_a_larger_sketch(frame, ax, method, target):
    pilot, larger = (
        dsk.ols("y ~ x", frame, m=m, seed=1, method=method, target=target) for m in (3000, 40_000)
    )
    dsk.plot_errors(pilot, "x", ax=ax)
    # A robust error from 3,000 rows is itself uncertain by about 3%.
    assert np.interp(40_000, *ax.lines[0].get_data()) == pytest.approx(larger.bse["x"], rel=0.1)


def test_dollars_are_not_mathematics(frame, ax):
    data = frame.assign(state=frame["state"].replace({"NJ": r"a $\nonsense$ b"}))
    dsk.plot_coefficients(dsk.ols("y ~ state", data, m=500, seed=1), ax=ax)
    with matplotlib.rc_context({"svg.fonttype": "none"}):
        ax.figure.savefig(svg := io.StringIO(), format="svg")
    assert r">state[T.a $\nonsense$ b]<" in svg.getvalue()


def test_mistakes(frame, pooled, ax):
    exact = dsk.ols("y ~ x", frame, method="exact", cov="classical")
    with pytest.raises(dsk.SketchError, match="Did you mean 'educ'"):
        dsk.plot_coefficients(pooled, ["edu"], ax=ax)
    with pytest.raises(dsk.SketchError, match="not a DataFrame"):
        dsk.plot_coefficients(frame, ax=ax)
    with pytest.raises(dsk.SketchError, match="J > 1"):
        dsk.plot_sketches(exact, "x", ax=ax)
    with pytest.raises(dsk.SketchError, match="not exact"):
        dsk.plot_errors(exact, "x", ax=ax)
