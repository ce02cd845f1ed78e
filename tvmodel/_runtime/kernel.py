"""The decorator for compiled loops. numba is imported, and a loop compiled, on first use."""

from __future__ import annotations

import atexit
import contextlib
import functools
import os
import subprocess
import sys
from collections.abc import Callable
from pathlib import Path
from typing import Any, ClassVar, Generic, ParamSpec, TypeVar

from tvmodel._runtime import prefetch
from tvmodel._runtime.threads import thread_count

P = ParamSpec("P")
R = TypeVar("R")


class kernel(Generic[P, R]):
    """A function that numba compiles and caches. It releases the GIL, so threads can share work.

    numba renews a cache when the kernel's own file changes. After editing a kernel that kernels in
    other files call, delete `__pycache__`.
    """

    _options: ClassVar[dict[str, bool]] = {}

    def __init__(self, function: Callable[P, R]) -> None:
        self.python = function
        functools.update_wrapper(self, function)

    def __call__(self, *args: P.args, **kwargs: P.kwargs) -> R:
        result: R = self._compiled(*args, **kwargs)
        return result

    @property
    def _numba_type_(self) -> Any:
        """What numba sees when another kernel calls this one."""
        return self._compiled._numba_type_

    @functools.cached_property
    def _compiled(self) -> Any:
        import numba

        _set_up()
        options = {"nogil": True, "error_model": "numpy", "no_cfunc_wrapper": True, **self._options}
        try:
            return numba.njit(cache=True, **options)(self.python)
        except RuntimeError:  # neither the package's folder nor the user's cache can be written
            return numba.njit(**options)(self.python)


class subroutine(kernel[P, R]):
    """A kernel for other kernels to call. It compiles faster, having no entry from Python."""

    _options: ClassVar[dict[str, bool]] = {"no_cpython_wrapper": True}

    def __call__(self, *args: P.args, **kwargs: P.kwargs) -> R:
        return self.python(*args, **kwargs)

    @functools.cached_property
    def _numba_type_(self) -> Any:
        """numba would compile the function anew for each integer literal that it is passed."""
        from numba.core.types import unliteral

        template = self._compiled.get_call_template
        self._compiled.get_call_template = lambda args, kws: template(
            tuple(map(unliteral, args)), kws
        )
        return self._compiled._numba_type_


class inner_loop(subroutine[P, R]):
    """A subroutine that makes no array, and so need not count references."""

    _options: ClassVar[dict[str, bool]] = {"no_cpython_wrapper": True, "_nrt": False}


@functools.cache
def _set_up() -> None:
    prefetch.register()
    _announce_compiling()


def _announce_compiling() -> None:
    """When the first loop here is compiled, say so on standard error, and get help."""
    from numba.core import event

    class Announcer(event.Listener):  # type: ignore[misc]
        done = False

        def on_start(self, started: Any) -> None:
            function = started.data["dispatcher"].py_func
            if not self.done and (function.__module__ or "").startswith("tvmodel."):
                self.done = True
                print("tvmodel: compiling numerical code for first use ...", file=sys.stderr)
                if started.data["dispatcher"].stats.cache_path:
                    _share_the_work()

        def on_end(self, ended: Any) -> None:
            pass

    event.register("numba:compile", Announcer())


def _share_the_work() -> None:
    """Start `_precompile` on a second core, for as long as this process lives."""
    if thread_count() < 2 or not Path(sys.executable or "").name.lower().startswith("python"):
        return
    package = str(Path(__file__).parents[2])
    environment = {
        **os.environ,
        "TVMODEL_THREADS": "1",
        "PYTHONPATH": os.pathsep.join([package, *sys.path]),
    }
    nowhere = subprocess.DEVNULL
    with contextlib.suppress(OSError):
        command = [sys.executable, "-P", "-m", "tvmodel._precompile"]
        helper = subprocess.Popen(
            command, stdin=nowhere, stdout=nowhere, stderr=nowhere, env=environment
        )
        atexit.register(helper.wait)
        atexit.register(helper.kill)
