"""What the first import and the first compilation do."""

import os
import shutil
import subprocess
import sys
from pathlib import Path

import pytest

import tvmodel as tv

COMPILE = (
    "import numpy as np; from tvmodel.linalg.sums import sums; "
    "print(sums(np.zeros(10**5, int), np.ones(10**5))[0])"
)


def python(code, **environment):
    command, settings = [sys.executable, "-P", "-c", code], {**os.environ, **environment}
    settings.pop("NUMBA_CACHE_DIR", None)
    return subprocess.run(command, env=settings, capture_output=True, text=True, check=True)


def test_the_heavy_libraries_load_only_when_they_are_used():
    loaded = python("import sys; from tvmodel import *; print(*sys.modules)").stdout.split()
    assert not {"cvxpy", "duckdb", "matplotlib", "numba"} & set(loaded)


def test_private_modules_are_not_served_as_names():
    assert python("import tvmodel as tv; print(hasattr(tv, 'cli'))").stdout == "False\n"


@pytest.mark.skipif(sys.platform != "linux", reason="the user's cache is set by XDG_CACHE_HOME")
def test_a_read_only_install_compiles_says_so_and_caches_where_it_can(tmp_path):
    """A file stands where each folder should be made, which stops even root."""
    ignored = shutil.ignore_patterns("__pycache__")
    copy = shutil.copytree(Path(tv.__file__).parent, tmp_path / "tvmodel", ignore=ignored)
    for package in list(copy.rglob("__init__.py")):
        package.with_name("__pycache__").touch()
    announced = []
    for cache in (copy / "__pycache__", tmp_path / "cache", tmp_path / "cache"):
        settings = {"PYTHONPATH": str(tmp_path), "XDG_CACHE_HOME": str(cache)}
        done = python(COMPILE, TVMODEL_THREADS="1", **settings)
        assert done.stdout == "100000.0\n"
        announced.append("compiling" in done.stderr)
    assert announced == [True, True, False]
