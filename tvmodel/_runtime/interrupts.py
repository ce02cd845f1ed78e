"""Ctrl-C is held back while a kernel runs.

numba calls Python code to return a tuple of arrays, and crashes the process if that code raises. A
signal that arrives during the kernel is handled just there. One that arrives while numba
compiles, which takes seconds, is handled at once.
"""

from __future__ import annotations

import _signal  # type: ignore[import-not-found]  # `signal`'s wrappers take ten times as long
import threading
import traceback
from collections.abc import Callable
from types import FrameType
from typing import Any, TypeVar

R = TypeVar("R")


class _Guard:
    """A handler that stands in for the one before it, and makes that wait for a kernel."""

    def __init__(self, handler: Callable[..., Any]) -> None:
        self.handler, self.thread, self.in_kernel = handler, threading.get_ident(), False
        self.held: tuple[int, FrameType | None] | None = None

    def __call__(self, number: int, frame: FrameType | None) -> None:
        callers = (own.f_code.co_name for own, _ in traceback.walk_stack(frame))
        if self.in_kernel and "compile" not in callers:
            self.held = number, frame
        else:
            self.handler(number, frame)


def guarded(function: Callable[..., R], *args: Any, **kwargs: Any) -> R:
    """Call the function with the guard in place. Many kernels within it then share that cost."""
    handler = _signal.getsignal(_signal.SIGINT)
    if not callable(handler) or isinstance(handler, _Guard) or not _is_main_thread():
        return function(*args, **kwargs)
    _signal.signal(_signal.SIGINT, _Guard(handler))
    try:
        return function(*args, **kwargs)
    finally:
        _signal.signal(_signal.SIGINT, handler)


def uninterrupted(function: Callable[..., R], *args: Any, **kwargs: Any) -> R:
    """Call the function, and only then the handler of a Ctrl-C that came meanwhile."""
    guard = _signal.getsignal(_signal.SIGINT)
    if type(guard) is not _Guard or guard.thread != threading.get_ident():
        if callable(guard) and type(guard) is not _Guard and _is_main_thread():
            return guarded(lambda: uninterrupted(function, *args, **kwargs))
        return function(*args, **kwargs)
    guard.in_kernel = True
    try:
        return function(*args, **kwargs)
    finally:
        guard.in_kernel = False
        if guard.held is not None:
            held, guard.held = guard.held, None
            guard.handler(*held)


def _is_main_thread() -> bool:
    return threading.get_ident() == threading.main_thread().ident
