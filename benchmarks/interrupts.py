"""How long Ctrl-C may have to wait, on a large instance of each route.

python -m benchmarks.interrupts [INSTANCE ...] [--seconds 10]

Python acts on a signal only between calls of compiled code. So a timer sends one every 10 ms during
a solve, and the table has the longest time for which none was handled. The built-in methods have a
time limit of so many `--seconds`.
"""

from __future__ import annotations

import argparse
import signal
import time
import warnings
from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np

import tvmodel as tv
from benchmarks import instances

_PERIOD = 0.01
_PLAIN = {"solver": "admm", "accelerate": False}


def _of(name: str, **options: Any) -> tuple[instances.Instance, dict[str, Any]]:
    return instances.INSTANCES[name], options


def _grid(side: int, penalty: tv.Penalty, lam: float) -> tuple[instances.Instance, dict[str, Any]]:
    return instances.Instance(lambda: instances.grid(side, penalty), lam), {}


CASES = {
    **{name: _of(name) for name in ("chain", "tree", "large", "grid-1000", "trend", "group")},
    "laplacian-1000": _grid(1000, tv.TV(0) + tv.Laplacian(), 2.0),
    "trend-grid-500": _grid(500, tv.TrendFilter(1), 5.0),
    "isotropic-500": _grid(500, tv.IsotropicTV(), 2.0),
    "grid, plain ADMM": _of("grid", **_PLAIN),
    "grid-200, Clarabel": _of("grid-200", solver="clarabel"),
}


def longest_wait(work: Callable[[], Any]) -> tuple[float, float]:
    """The time for which `work` ran, and the longest for which it kept a signal waiting."""
    times = [time.perf_counter()]
    signal.signal(signal.SIGALRM, lambda *_: times.append(time.perf_counter()))
    signal.setitimer(signal.ITIMER_REAL, _PERIOD, _PERIOD)
    work()
    signal.setitimer(signal.ITIMER_REAL, 0)
    times.append(time.perf_counter())
    return times[-1] - times[0], float(np.diff(times).max())


def main() -> None:
    """Print the table as Markdown."""
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("instances", nargs="*", metavar="INSTANCE", help="; ".join(CASES))
    parser.add_argument("--seconds", type=float, default=10.0)
    options = parser.parse_args()
    warnings.simplefilter("ignore", tv.TVModelWarning)
    print("| Instance | Ran for | Longest wait |\n" + "|---" * 3 + "|")
    for name in options.instances or CASES:
        instance, settings = CASES[name]
        model, data = instance.build()
        limit = {} if settings.get("solver") == "clarabel" else {"time_limit": options.seconds}
        solve = partial(model.compile(data).solve, instance.lam, **settings, **limit)
        ran, wait = longest_wait(solve)
        print(f"| `{name}` | {ran:.2g} s | {wait:.2g} s |", flush=True)


if __name__ == "__main__":
    main()
