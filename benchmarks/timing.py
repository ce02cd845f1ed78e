"""How every contender is timed. It imports nothing that cut pursuit's environment lacks."""

from __future__ import annotations

import signal
import time
from collections.abc import Callable
from typing import Any

_PATIENCE = 8.0
_TOO_LONG_TO_REPEAT = 30.0


def fastest(work: Callable[..., Any], prepare: Callable[[], tuple] = tuple, cap: int = 0) -> float:
    """The least seconds that `work(*prepare())` takes, over eight seconds of repeats.

    It runs at least twice, unless it is very slow, since the first run loads code. A run of over
    `cap` seconds ends the process.
    """
    times: list[float] = []
    begun = time.perf_counter()
    while len(times) < 2 or time.perf_counter() - begun < _PATIENCE:
        arguments = prepare()
        signal.alarm(cap)
        started = time.perf_counter()
        work(*arguments)
        times.append(time.perf_counter() - started)
        signal.alarm(0)
        if times[-1] > _TOO_LONG_TO_REPEAT:
            break
    return min(times)
