"""Decorators for the loops that numba compiles. It is imported, and a loop compiled, on first use.

A `kernel` is called from Python or from compiled code. A `subroutine` or an `inner_loop` is called
from compiled code, and is compiled into each kernel that calls it. Only numba's documented
interface is used: `njit`, `extending.overload`, and its event listeners.
"""

from __future__ import annotations

import functools
import threading
from collections.abc import Callable
from typing import Any, Generic, NamedTuple, ParamSpec, TypeVar

from tvmodel._runtime import cache, first_use, prefetch
from tvmodel._runtime.interrupts import uninterrupted

P = ParamSpec("P")
R = TypeVar("R")

_OPTIONS = {"nogil": True, "error_model": "numpy"}
_SCALARS = "None", "bool", "int", "float", "tuple[float, float]"
"""Returning one of these runs no Python code, so Ctrl-C need not be held back."""


class _Callee(NamedTuple):
    """Compiled code that calls `name` runs `source`."""

    name: Callable[..., Any]
    source: Callable[..., Any]
    inlined: bool = False


_unregistered: list[_Callee] = []
_setting_up = threading.Lock()


class kernel(Generic[P, R]):
    """A function that numba compiles and caches. It releases the GIL, so threads can share work.

    A kernel raises no error of its own. So any error but a lack of memory comes from loading or
    saving its code, before it has run, and the call is made again without that cache.
    """

    def __init__(self, function: Callable[P, R]) -> None:
        functools.update_wrapper(self, function)
        _unregistered.append(_Callee(self, function))
        self._source = function
        self._attempts: list[Callable[P, R]] = []
        self._returns_arrays = function.__annotations__.get("return") not in _SCALARS

    def __call__(self, *args: P.args, **kwargs: P.kwargs) -> R:
        if self._attempts:
            try:
                if self._returns_arrays:
                    return uninterrupted(self._attempts[-1], *args, **kwargs)
                return self._attempts[-1](*args, **kwargs)
            except MemoryError:
                raise
            except Exception:  # it has not run, and `_run` will meet the same error and mend it
                pass
        return uninterrupted(self._run, *args, **kwargs)

    def _run(self, *args: P.args, **kwargs: P.kwargs) -> R:
        failures = max(len(self._attempts) - 1, 0)
        while True:
            if failures == len(self._attempts):
                self._prepare(failures)
            try:
                return self._attempts[failures](*args, **kwargs)
            except Exception as error:
                if isinstance(error, MemoryError) or failures == cache.MOST_FAILURES:
                    raise
            failures += 1

    def _prepare(self, failures: int) -> None:
        """Make the dispatcher to try after so many failures, unless another thread just has."""
        with _setting_up:
            _register()
            if failures == len(self._attempts):
                self._attempts.append(cache.dispatcher(self._source, _OPTIONS, failures))


def subroutine(function: Callable[P, R]) -> Callable[P, R]:
    """Let compiled code call this function. Called from Python, it runs uncompiled."""
    _unregistered.append(_Callee(function, function))
    return function


def inner_loop(function: Callable[P, R]) -> Callable[P, R]:
    """A subroutine that is inlined, so that numba need not count references to its arrays."""
    _unregistered.append(_Callee(function, function, inlined=True))
    return function


def _register() -> None:
    """Tell numba of the functions that have been decorated since the last call."""
    from numba.extending import overload

    _set_up()
    while _unregistered:
        name, source, inlined = _unregistered.pop()
        options = {**_OPTIONS, "forceinline": inlined}
        overload(name, jit_options=options, strict=False)(_for_any_types(source))


def _for_any_types(source: Callable[..., Any]) -> Callable[..., Any]:
    return lambda *types: source


@functools.cache
def _set_up() -> None:
    prefetch.register()
    first_use.watch()
