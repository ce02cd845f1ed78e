"""What lets threads share a compiled problem, and lets other processes receive it.

A compiled problem never changes. Whatever is derived from it later, such as a factorisation or a
CVXPY expression, is a `cached` attribute, which any thread may compute and no pickle carries. The
state of a solve belongs to a solver object that is made for that call alone.
"""

from __future__ import annotations

import contextlib
import os
import threading
from collections.abc import Callable, Iterator
from typing import Any, Generic, Self, TypeVar

T = TypeVar("T")


class cached(Generic[T]):
    """An attribute that is computed on first use. Threads that race all get the first result.

    Unlike `functools.cached_property` on Python 3.11 it holds no lock, so it can neither deadlock
    with `cvxpy_lock` nor be left locked in a forked process.
    """

    def __init__(self, compute: Callable[[Any], T]) -> None:
        self._compute, self.__doc__ = compute, compute.__doc__

    def __get__(self, instance: Any, owner: type | None = None) -> T:
        if instance is None:
            return self  # type: ignore[return-value]
        value: T = vars(instance).setdefault(self._compute.__name__, self._compute(instance))
        return value


class Shareable:
    """A base class whose pickles and copies leave out the `cached` attributes."""

    def derived(self, compute: Callable[[Self], T]) -> T:
        """`compute(self)`, kept as a `cached` attribute is. It lets another module add one."""
        known = self._derived
        found: T = known[compute] if compute in known else known.setdefault(compute, compute(self))
        return found

    @cached
    def _derived(self) -> dict[Callable[[Any], Any], Any]:
        return {}

    def __getstate__(self) -> dict[str, Any]:
        state = vars(self).copy()  # another thread may be adding to it
        return {
            name: value
            for name, value in state.items()
            if not isinstance(getattr(type(self), name, None), cached)
        }


_cvxpy_lock = threading.RLock()


@contextlib.contextmanager
def cvxpy_lock() -> Iterator[None]:
    """Let one thread at a time build, compile or evaluate CVXPY expressions.

    CVXPY numbers its variables from a global counter, and evaluates an expression from values that
    are stored in its variables.
    """
    with _cvxpy_lock:
        yield


def _renew_cvxpy_lock() -> None:
    """A forked process lacks the thread that may have held the lock."""
    global _cvxpy_lock
    _cvxpy_lock = threading.RLock()


if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_renew_cvxpy_lock)
