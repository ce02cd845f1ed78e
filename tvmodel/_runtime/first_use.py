"""When the first loop has to be compiled: say so, and let a second process share the work."""

from __future__ import annotations

import atexit
import contextlib
import multiprocessing
import os
import subprocess
import sys
from pathlib import Path
from typing import Any

from tvmodel._runtime import cache
from tvmodel._runtime.threads import thread_count


def watch() -> None:
    """Listen for numba's first compilation of a function of this package."""
    from numba.core import event

    class Listener(event.Listener):  # type: ignore[misc]
        done = False

        def on_start(self, started: Any) -> None:
            function = started.data["dispatcher"].py_func
            if self.done or not (function.__module__ or "").startswith("tvmodel."):
                return
            self.done = True
            print("tvmodel: compiling numerical code for first use ...", file=sys.stderr)
            if cache.is_cached(function):
                cache.remove_outdated()
                if _has_a_core_to_spare():
                    _start_helper()

        def on_end(self, ended: Any) -> None:
            pass

    event.register("numba:compile", Listener())


def _has_a_core_to_spare() -> bool:
    """A worker of multiprocessing or joblib has none: its fellows use the other cores."""
    return thread_count() > 1 and multiprocessing.parent_process() is None


def _start_helper() -> None:
    """Run `tvmodel._precompile`, for as long as this process lives."""
    if not Path(sys.executable or "").name.lower().startswith("python"):
        return  # an application that embeds Python would start another copy of itself
    environment = {
        **os.environ,
        "TVMODEL_THREADS": "1",
        "PYTHONPATH": os.pathsep.join([str(cache.PACKAGE.parent), *map(str, sys.path)]),
    }
    nowhere = subprocess.DEVNULL
    with contextlib.suppress(OSError):
        command = [sys.executable, "-P", "-m", "tvmodel._precompile"]
        helper = subprocess.Popen(
            command, stdin=nowhere, stdout=nowhere, stderr=nowhere, env=environment
        )
        atexit.register(helper.wait)
        atexit.register(helper.kill)
