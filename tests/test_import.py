"""What importing the package does."""

import subprocess
import sys


def python(code):
    return subprocess.run([sys.executable, "-c", code], capture_output=True, text=True, check=True)


def test_the_heavy_libraries_load_only_when_they_are_used():
    loaded = python("import sys; from tvmodel import *; print(*sys.modules)").stdout.split()
    assert not {"cvxpy", "duckdb", "matplotlib", "numba"} & set(loaded)


def test_private_modules_are_not_served_as_names():
    assert python("import tvmodel as tv; print(hasattr(tv, 'cli'))").stdout == "False\n"
