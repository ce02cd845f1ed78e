"""Independent pieces of work on several cores. The results never depend on how many."""

from __future__ import annotations

import functools
import os
from collections import deque
from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor
from typing import TypeVar

from tvmodel.errors import check_count

T = TypeVar("T")
R = TypeVar("R")

_WORTH_A_THREAD = 100_000


def thread_count() -> int:
    """`TVMODEL_THREADS`, or the cores that this process may use."""
    setting = os.environ.get("TVMODEL_THREADS", "").strip()
    if setting:
        return check_count("TVMODEL_THREADS", int(setting) if setting.isdigit() else setting)
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


def in_threads(function: Callable[[T], R], items: Sequence[T], work: float) -> list[R]:
    """`function` of each item, in order. `work` is a rough count of the operations in all.

    The caller takes items too, and never waits for a helper that has not begun, so calls can nest.
    """
    threads = thread_count() if work >= _WORTH_A_THREAD and len(items) > 1 else 1
    if threads < 2:
        return [function(item) for item in items]
    waiting, found = deque(enumerate(items)), dict[int, R]()

    def take() -> None:
        try:
            while (task := _next(waiting)) is not None:
                found[task[0]] = function(task[1])
        finally:
            waiting.clear()  # so that an error, or Ctrl-C, stops the others

    pool = _pool(os.getpid(), threads - 1)
    helpers = [pool.submit(take) for _ in range(min(threads, len(items)) - 1)]
    take()
    for helper in helpers:
        if not helper.cancel():
            helper.result()
    return [found[place] for place in range(len(items))]


def _next(waiting: deque[T]) -> T | None:
    try:
        return waiting.popleft()
    except IndexError:
        return None


@functools.cache
def _pool(process: int, helpers: int) -> ThreadPoolExecutor:
    """Threads are kept, since starting one takes longer than a small cut. A fork needs its own."""
    return ThreadPoolExecutor(helpers, "tvmodel")
