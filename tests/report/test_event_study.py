import numpy as np
import pandas as pd
import pytest
from matplotlib.figure import Figure

import daskketch as dsk

YEARS = [1990, 1995, 2000, 2001, 2010]


@pytest.fixture(scope="module")
def frame():
    rng = np.random.default_rng(0)
    frame = pd.DataFrame({"year": rng.choice(YEARS, 600), "treated": rng.integers(2, size=600)})
    return frame.assign(y=frame.treated * (frame.year - 2000) + rng.normal(size=600))


def study(data, ref=2000, more=""):
    return dsk.ols(f"y ~ i(year, treated, ref={ref!r}){more} | year + treated", data, method="exact")


def drawn(fits, *arguments, **options):
    """The axes, and the points of each series: its estimates, then its references."""
    ax = dsk.plot_event_study(fits, *arguments, ax=Figure().add_subplot(), **options)
    return ax, [line for line in ax.lines if line.get_marker() != "None"]


def test_periods_keep_their_spacing_and_the_reference_is_drawn(frame):
    fit = study(frame)
    ax, (points, reference) = drawn(fit, alpha=0.1)
    names = [f"year::{year}:treated" for year in YEARS if year != 2000]
    assert points.get_xdata().tolist() == [1990, 1995, 2001, 2010]
    np.testing.assert_array_equal(points.get_ydata(), fit.params[names])
    assert reference.get_xydata().tolist() == [[2000, 0]]
    intervals = [segment[:, 1] for segment in ax.collections[0].get_segments()]
    np.testing.assert_array_equal(intervals, fit.conf_int(0.1).loc[names])


@pytest.mark.parametrize(
    ("names", "ordered"),
    [
        (["t-10", "t-2", "t0", "t+1", "t+10"], False),
        (["wave 1", "wave 2", "wave 9", "wave 10", "wave 11"], False),
        (["Jan", "Feb", "Mar", "Apr", "May"], True),
    ],
)
def test_text_is_put_in_its_true_order(frame, names, ordered):
    year = frame.year.map(dict(zip(YEARS, names, strict=True)))
    fit = study(frame.assign(year=pd.Categorical(year, names, ordered=True) if ordered else year), names[2])
    ax, (points, reference) = drawn(fit)
    assert [label.get_text() for label in ax.get_xticklabels()] == names
    assert reference.get_xdata().tolist() == [2]
    expected = drawn(study(frame))[1][0].get_ydata()
    np.testing.assert_allclose(points.get_ydata()[np.argsort(points.get_xdata())], expected)


def test_dates_lie_on_a_time_axis(frame):
    dated = frame.assign(year=pd.to_datetime(frame.year.astype(str)))
    _, (points, _) = drawn(study(dated, "2000-01-01"))
    assert pd.DatetimeIndex(points.get_xdata()).year.tolist() == [1990, 1995, 2001, 2010]


def test_several_fits_stand_side_by_side(frame):
    fits = {"All": study(frame), "Late": study(frame[frame.year > 1990], [1995, 2000])}
    ax, (first, _, second, references) = drawn(fits)
    assert [text.get_text() for text in ax.get_legend().get_texts()] == ["All", "Late"]
    assert first.get_xdata()[-1] < 2010 < second.get_xdata()[-1] < 2010.5
    assert references.get_xdata().round().tolist() == [1995, 2000]


def test_a_categorical_gives_a_series_for_each_level(frame):
    fit = dsk.ols("y ~ i(year, C(treated), ref=2000)", frame, method="exact")
    ax, lines = drawn(fit)
    assert [text.get_text() for text in ax.get_legend().get_texts()] == ["treated = 0", "treated = 1"]
    assert lines[2].get_ydata()[0] == fit.params["year::1990:treated::1"]


def test_the_term_must_be_clear(frame):
    two = study(frame.assign(wave=np.arange(600) % 3), more=" + i(wave)")
    with pytest.raises(dsk.SketchError, match="Name the term"):
        drawn(two)
    assert drawn(two, "wave")[1][1].get_xdata().tolist() == [0]
    assert drawn(two, "i(year, treated, ref=2000)")[0].get_xlabel() == "year"
    with pytest.raises(dsk.SketchError, match=r"no i\(\) term"):
        drawn(dsk.ols("y ~ treated", frame, method="exact"))


def test_the_period_that_the_effects_drop_is_the_reference(frame):
    _, (points, reference) = drawn(study(frame, None))
    assert reference.get_xydata().tolist() == [[2010, 0]]
    np.testing.assert_allclose(points.get_ydata(), drawn(study(frame, 2010))[1][0].get_ydata())
