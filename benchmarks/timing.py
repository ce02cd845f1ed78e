"""How every contender is timed. It imports nothing that cut pursuit's environment lacks."""

from __future__ import annotations

import signal
import statistics
import time
from collections.abc import Callable
from typing import Any

_PATIENCE = 3.0
_WORTH_A_WARM_UP = 10.0


def median_seconds(
    work: Callable[..., Any], prepare: Callable[[], tuple] = tuple, cap: int = 0, runs: int = 1
) -> float:
    """The median time of `work(*prepare())`, over at least so many `runs` and three seconds.

    The first run loads code, and is left out unless it is too slow for that to matter. A run of
    over `cap` seconds ends the process.
    """

    def once() -> float:
        arguments = prepare()
        signal.alarm(cap)
        started = time.perf_counter()
        work(*arguments)
        seconds = time.perf_counter() - started
        signal.alarm(0)
        return seconds

    times = [first] if (first := once()) > _WORTH_A_WARM_UP else []
    end = time.perf_counter() + _PATIENCE * (not times)
    while len(times) < runs or time.perf_counter() < end:
        times.append(once())
    return statistics.median(times)
