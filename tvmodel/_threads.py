"""Independent pieces of work on several cores. The results never depend on how many."""

from __future__ import annotations

import os
import threading
from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor
from typing import TypeVar

from tvmodel.errors import check_count

T = TypeVar("T")
R = TypeVar("R")

_WORTH_A_THREAD = 2_000_000
_WORKER = "tvmodel-worker"


def thread_count() -> int:
    """`TVMODEL_THREADS`, or the cores that this process may use."""
    setting = os.environ.get("TVMODEL_THREADS", "").strip()
    if setting:
        return check_count("TVMODEL_THREADS", int(setting) if setting.isdigit() else setting)
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


def in_threads(function: Callable[[T], R], items: Sequence[T], work: float) -> list[R]:
    """`function` of each item, in order. `work` is a rough count of the operations in all.

    Work that is already on one of several threads is not divided again.
    """
    threads = min(len(items), thread_count()) if work >= _WORTH_A_THREAD else 1
    if threads < 2 or threading.current_thread().name.startswith(_WORKER):
        return [function(item) for item in items]
    pool = ThreadPoolExecutor(threads, _WORKER)
    try:
        return list(pool.map(function, items))
    finally:
        pool.shutdown(cancel_futures=True)
