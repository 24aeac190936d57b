"""A program written against the release keeps working, and a seed gives the same numbers.

The tests use only the public interface, and additions to it do not fail them. See record.py for their values.
"""

import pytest

import daskketch as dsk
from tests.release import interface
from tests.release.data import Data
from tests.release.observing import assert_kept, command, expected, plain
from tests.release.seeded import PROGRAMS

# A new warning breaks no promise.
pytestmark = pytest.mark.filterwarnings("ignore::daskketch.SketchWarning")


@pytest.fixture(scope="module")
def data(tmp_path_factory):
    return Data.write(tmp_path_factory.mktemp("release"))


@pytest.fixture(scope="module")
def made(data):
    return interface.examples(data)


@pytest.fixture(scope="module")
def calls(made):
    return interface.calls(made)


def test_every_case_is_recorded(calls):
    assert set(PROGRAMS) == set(expected()["programs"])
    assert set(calls) == set(expected()["calls"])


def test_names(made):
    for kind, value in interface.public_objects(made).items():
        assert set(expected()["names"][kind]) <= set(interface.public_names(value)), kind
        assert [name for name in expected()["names"][kind] if not hasattr(value, name)] == [], kind


@pytest.mark.parametrize("name", expected()["help"])
def test_commands_and_flags(name):
    assert set(expected()["help"][name]) <= set(interface.offered_by_help(*name.split()))


def test_the_version_flag():
    assert command("--version") == (0, f"daskketch, version {dsk.__version__}\n")


@pytest.mark.parametrize("name", expected()["calls"])
def test_arguments_keep_their_order_names_and_defaults(calls, name):
    call, recorded = calls[name], expected()["calls"][name]
    assert_kept(plain(call.by_position()), recorded["given"], "by position")
    assert_kept(plain(call.by_name()), recorded["given"], "by name")
    assert_kept(plain(call.without_defaults()), recorded["default"], "with arguments left out")
    assert_kept(plain(call.with_defaults()), recorded["default"], "with the defaults spelled out")


@pytest.mark.parametrize("name", PROGRAMS)
def test_seeded_results(data, name):
    assert_kept(plain(PROGRAMS[name](data)), expected()["programs"][name])


@pytest.mark.parametrize("options", [{}, {"seed": None}])
def test_a_seed_is_drawn_and_recorded(data, options):
    first, second = (dsk.sketch(data.frame, "y + x", m=100, **options) for _ in range(2))
    assert first.seed != second.seed
    assert_kept(plain(dsk.sketch(data.frame, "y + x", m=100, seed=first.seed)), plain(first))


def test_mistakes_raise_the_same_exception(made):
    rows = made.data.parquet
    for mistake in (
        lambda: dsk.sketch(rows, "y + x", methd="exact"),
        lambda: dsk.ols("y ~ x", rows, clusters="firm"),
        lambda: dsk.ols("y ~ gappy", rows, missing="raise"),
        lambda: dsk.ols("y ~ x", made.sketch, J=1),
        lambda: dsk.refine(made.fit, rows, seed=1),
        lambda: made.fit.predict(made.data.frame, nmes=None),
    ):
        with pytest.raises(dsk.SketchError):
            mistake()


def test_warnings_can_be_filtered_as_user_warnings():
    assert issubclass(dsk.SketchWarning, UserWarning)
