"""A kernel cache that is read-only, full or damaged costs compile time only."""

import importlib.util
import os
import subprocess
import sys
from contextlib import redirect_stdout

import pytest

SCRIPT = """
from daskketch.kernels.jit import kernel

@kernel
def twice(value):
    return 2 * value

print(twice(21), twice.stats.cache_path)
"""


def test_kernels_run_without_a_cache(tmp_path):
    # A file in a folder's place stops the superuser too, which permissions would not.
    for name in ("__pycache__", "home"):
        (tmp_path / name).touch()
    (tmp_path / "script.py").write_text(SCRIPT)
    environment = {name: value for name, value in os.environ.items() if "CACHE" not in name}
    environment["HOME"] = str(tmp_path / "home")
    printed = subprocess.check_output([sys.executable, tmp_path / "script.py"], env=environment, text=True)
    assert printed.split() == ["42", "None"]


@pytest.fixture
def fresh(tmp_path, monkeypatch):
    """Gives the script's kernel as a new process would find it, after the script has called it."""
    monkeypatch.setenv("NUMBA_CACHE_DIR", str(tmp_path / "cache"))
    monkeypatch.setattr("numba.config.CACHE_DIR", str(tmp_path / "cache"))
    (tmp_path / "script.py").write_text(SCRIPT)

    def run_script():
        spec = importlib.util.spec_from_file_location("cached_script", tmp_path / "script.py")
        module = importlib.util.module_from_spec(spec)
        monkeypatch.setitem(sys.modules, spec.name, module)
        spec.loader.exec_module(module)
        return module.twice

    return run_script


def flipped(data):
    at = data.find(b"ELF") + 100 if b"ELF" in data else len(data) // 2
    return data[:at] + bytes(byte ^ 0xFF for byte in data[at : at + 50]) + data[at + 50 :]


@pytest.mark.parametrize("suffix", ["nbi", "nbc"])
@pytest.mark.parametrize("damage", [lambda data: b"", lambda data: data[: len(data) // 2], flipped])
def test_a_damaged_file_is_compiled_again_and_replaced(fresh, tmp_path, suffix, damage):
    fresh()
    (file,) = tmp_path.rglob(f"*.{suffix}")
    file.write_bytes(damage(file.read_bytes()))
    compiled, cached = fresh(), fresh()
    assert compiled(21) == cached(21) == 42
    assert not compiled.stats.cache_hits
    assert cached.stats.cache_hits


def test_a_full_disk_never_leaves_the_index_on_an_older_kernel(fresh, tmp_path):
    resource = pytest.importorskip("resource")
    fresh()
    (tmp_path / "script.py").write_text(SCRIPT.replace("2 * value", "30 * value"))
    limits = resource.getrlimit(resource.RLIMIT_FSIZE)
    index, code = (next(tmp_path.rglob(f"*.{suffix}")).stat().st_size for suffix in ("nbi", "nbc"))
    with redirect_stdout(None):  # the limit holds for captured output too
        resource.setrlimit(resource.RLIMIT_FSIZE, ((index + code) // 2, limits[1]))
        try:
            on_a_full_disk = fresh()
        finally:
            resource.setrlimit(resource.RLIMIT_FSIZE, limits)
    assert on_a_full_disk(1) == fresh()(1) == 30


@pytest.mark.parametrize(
    "change",
    [
        "del caching.FunctionCache",
        "caching.FunctionCache.__init__ = lambda self, function, new_argument: None",
        "caching.FunctionCache.__init__ = lambda self, function: None",
    ],
)
def test_a_numba_with_other_internals_costs_only_the_cache(tmp_path, change):
    (tmp_path / "script.py").write_text(f"from numba.core import caching, ccallback\n{change}\n{SCRIPT}")
    printed = subprocess.check_output([sys.executable, tmp_path / "script.py"], text=True)
    assert printed.split() == ["42", "None"]
