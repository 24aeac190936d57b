"""Kernels compile where no cache can be written, as in a container with a read-only file system."""

import os
import subprocess
import sys

SCRIPT = """
from daskketch.jit import kernel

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
