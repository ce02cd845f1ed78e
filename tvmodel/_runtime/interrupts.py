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


def uninterrupted(function: Callable[..., R], *args: Any, **kwargs: Any) -> R:
    """Call the function, and only then the handler of a Ctrl-C that came meanwhile."""
    handler = _signal.getsignal(_signal.SIGINT)
    if not callable(handler) or threading.current_thread() is not threading.main_thread():
        return function(*args, **kwargs)
    held: list[tuple[Any, ...]] = []

    def hold(number: int, frame: FrameType | None) -> None:
        if any(own.f_code.co_name == "compile" for own, _ in traceback.walk_stack(frame)):
            handler(number, frame)
        else:
            held.append((number, frame))

    _signal.signal(_signal.SIGINT, hold)
    try:
        return function(*args, **kwargs)
    finally:
        _signal.signal(_signal.SIGINT, handler)
        if held:
            handler(*held.pop())
