"""Compiling and caching, each in a new process on a copy of the runtime with two small kernels."""

import ast
import os
import shutil
import subprocess
import sys

import pytest

from tvmodel._runtime import cache

CALLEE = """from tvmodel._runtime.kernel import {decorator}
@{decorator}
def step(x):
    return x + {amount}
"""
CALLER = """from tvmodel._runtime.kernel import kernel
from tvmodel.callee import step
@kernel
def twice(x):
    return step(step(x))
"""
RUN = "from tvmodel.caller import twice; print(twice(0))"
WORKERS = """
import multiprocessing, sys
from concurrent.futures import ThreadPoolExecutor

def work(x):
    helpers = []
    sys.addaudithook(lambda event, given: event == "subprocess.Popen" and helpers.append(given[1]))
    from tvmodel.caller import twice
    with ThreadPoolExecutor(4) as threads:
        assert list(threads.map(twice, range(4))) == [2, 3, 4, 5]
    return sum("tvmodel._precompile" in command for command in helpers)

if __name__ == "__main__":
    if sys.argv[1] == "joblib":
        import joblib
        print(sum(joblib.Parallel(2)(joblib.delayed(work)(x) for x in range(2))))
    elif sys.argv[1] == "threads":
        print(work(0))
    else:
        with multiprocessing.get_context(sys.argv[1]).Pool(2) as pool:
            print(sum(pool.map(work, range(2))))
"""


class Installation:
    def __init__(self, folder):
        self.folder, self.package = folder, folder / "tvmodel"
        ignored = shutil.ignore_patterns("__pycache__")
        shutil.copytree(cache.PACKAGE / "_runtime", self.package / "_runtime", ignore=ignored)
        shutil.copy(cache.PACKAGE / "errors.py", self.package)
        (self.package / "__init__.py").touch()
        (self.package / "caller.py").write_text(CALLER)
        self.upgrade(1)

    def upgrade(self, amount, decorator="inner_loop"):
        (self.package / "callee.py").write_text(CALLEE.format(amount=amount, decorator=decorator))

    def cached(self, pattern="*.nb[ic]"):
        return list(self.package.rglob(pattern))

    def run(self, *arguments, **settings):
        """The number that it prints, and whether it compiled."""
        own = {"PYTHONPATH": str(self.folder), "XDG_CACHE_HOME": str(self.folder / "user")}
        settings = {**os.environ, **own, "TVMODEL_THREADS": "1", **settings}
        settings.pop("NUMBA_CACHE_DIR", None)
        command = [sys.executable, "-B", *(arguments or ["-c", RUN])]
        done = subprocess.run(
            command, env=settings, cwd=self.folder, capture_output=True, text=True
        )
        assert done.returncode == 0, done.stderr
        return int(done.stdout), "compiling" in done.stderr


@pytest.fixture
def installed(tmp_path):
    return Installation(tmp_path)


@pytest.fixture(scope="module")
def compiled_once(tmp_path_factory):
    installation = Installation(tmp_path_factory.mktemp("compiled"))
    installation.run()
    return installation


@pytest.fixture
def compiled(compiled_once):
    """An installation with a sound cache, which is put back after the test."""
    files = {path: path.read_bytes() for path in compiled_once.cached()}
    yield compiled_once
    shutil.rmtree(compiled_once.package / "__pycache__")
    for path, content in files.items():
        path.parent.mkdir(exist_ok=True)
        path.write_bytes(content)


@pytest.mark.slow
@pytest.mark.parametrize("decorator", ["inner_loop", "kernel"])
def test_an_upgrade_of_a_callee_alone_renews_its_callers_code(installed, decorator):
    installed.upgrade(1, decorator)
    assert installed.run() == (2, True)
    before = installed.cached()
    installed.upgrade(5, decorator)
    assert [installed.run(), installed.run()] == [(10, True), (10, False)]
    assert len(installed.cached()) == len(before)


@pytest.mark.parametrize("pattern", ["*.nbi", "*.nbc"])
def test_a_damaged_cache_is_replaced(compiled, pattern):
    (path,) = compiled.cached(pattern)
    path.write_bytes(path.read_bytes()[:40])
    assert [compiled.run(), compiled.run()] == [(2, True), (2, False)]


@pytest.mark.parametrize("pattern", ["*.nbi", "*.nbc"])
def test_a_cache_that_can_be_neither_read_nor_replaced_is_not_fatal(compiled, pattern):
    """A folder stands where the file should be, which stops even root."""
    (path,) = compiled.cached(pattern)
    path.unlink()
    path.mkdir()
    assert compiled.run() == (2, True)


@pytest.mark.skipif(sys.platform != "linux", reason="the user's cache is set by XDG_CACHE_HOME")
def test_a_read_only_install_caches_where_it_can(installed):
    """A file stands where each folder should be made, which stops even root."""
    blocked = installed.package / "__pycache__"
    blocked.touch()
    runs = [installed.run(XDG_CACHE_HOME=str(blocked)), installed.run(), installed.run()]
    assert runs == [(2, True), (2, True), (2, False)]


@pytest.mark.slow
@pytest.mark.skipif(sys.platform != "linux", reason="needs fork")
@pytest.mark.parametrize(
    ("workers", "helpers"), [("threads", 1), ("fork", 0), ("spawn", 0), ("joblib", 0)]
)
def test_only_a_main_process_starts_a_compiling_helper_and_only_one(installed, workers, helpers):
    (installed.folder / "script.py").write_text(WORKERS)
    assert installed.run("script.py", workers, TVMODEL_THREADS="2") == (helpers, True)


def test_kernels_take_nothing_from_a_file_outside_the_key():
    """A constant is frozen into compiled code, so its file must renew the cache too."""
    keyed, outside = cache.keyed_sources(), {}
    for path, text in keyed.items():
        tree = ast.parse(text)
        origins = {
            alias.name: cache.PACKAGE.parent.joinpath(*node.module.split(".")).with_suffix(".py")
            for node in tree.body
            if isinstance(node, ast.ImportFrom) and node.module.startswith("tvmodel")
            for alias in node.names
        }
        compiled = [
            node
            for node in tree.body
            if {*map(ast.unparse, getattr(node, "decorator_list", ()))}
            & {"kernel", "subroutine", "inner_loop"}
        ]
        used = {
            getattr(node, "id", None)
            for function in compiled
            for statement in function.body
            for node in ast.walk(statement)
        }
        outside |= {name: path for name in used & origins.keys() if origins[name] not in keyed}
    assert cache.PACKAGE / "linalg" / "csr.py" in keyed
    assert outside == {}
