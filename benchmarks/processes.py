"""A command's peak memory, under a time cap."""

from __future__ import annotations

import os
import subprocess
import sys
import tempfile
import threading
from collections.abc import Sequence
from typing import NamedTuple

# A child's peak starts at its parent's size, so a small go-between starts it and reports.
_GO_BETWEEN = """
import os, signal, subprocess, sys
child = subprocess.Popen(sys.argv[2:])
_, status, usage = os.wait4(child.pid, 0)
if os.waitstatus_to_exitcode(status) == -signal.SIGALRM:
    sys.exit(1)
open(sys.argv[1], "w").write(str(usage.ru_maxrss * (1 if sys.platform == "darwin" else 1024)))
sys.exit(os.waitstatus_to_exitcode(status) != 0)
"""


class Outcome(NamedTuple):
    """`failure` is empty, "cap", or the last line of the error."""

    failure: str
    megabytes: float
    output: str


def run(command: Sequence[object], cap: float, **environment: str) -> Outcome:
    """Run a command to its end, for `cap` seconds, or until an alarm of its own."""
    with tempfile.NamedTemporaryFile("r") as report:
        process = subprocess.Popen(
            [sys.executable, "-c", _GO_BETWEEN, report.name, *map(str, command)],
            stdout=subprocess.PIPE,
            stderr=subprocess.PIPE,
            text=True,
            env={**os.environ, **environment},
            start_new_session=True,
        )
        timer = threading.Timer(cap, os.killpg, (process.pid, 9))
        timer.start()
        try:
            output, errors = process.communicate()
        finally:
            timer.cancel()
            if process.poll() is None:
                os.killpg(process.pid, 9)
        peak = report.read()
    if not peak:
        return Outcome("cap", 0.0, output)
    failure = (errors.strip().splitlines() or ["crashed"])[-1] if process.returncode else ""
    return Outcome(failure, int(peak) / 1e6, output)
