"""The decorator for compiled loops. numba is imported, and a loop compiled, on first use."""

from __future__ import annotations

import functools
import sys
from collections.abc import Callable
from typing import Any, ClassVar, Generic, ParamSpec, TypeVar

P = ParamSpec("P")
R = TypeVar("R")


class kernel(Generic[P, R]):
    """A function that numba compiles and caches. It releases the GIL, so threads can share work.

    numba renews a cache when the kernel's own file changes. After editing a kernel that kernels in
    other files call, delete `__pycache__`.
    """

    _options: ClassVar[dict[str, bool]] = {}

    def __init__(self, function: Callable[P, R]) -> None:
        self.python = function
        functools.update_wrapper(self, function)

    def __call__(self, *args: P.args, **kwargs: P.kwargs) -> R:
        result: R = self._compiled(*args, **kwargs)
        return result

    @property
    def _numba_type_(self) -> Any:
        """What numba sees when another kernel calls this one."""
        return self._compiled._numba_type_

    @functools.cached_property
    def _compiled(self) -> Any:
        import numba

        _announce_compiling()
        options = {"nogil": True, "error_model": "numpy", "no_cfunc_wrapper": True, **self._options}
        try:
            return numba.njit(cache=True, **options)(self.python)
        except RuntimeError:  # neither the package's folder nor the user's cache can be written
            return numba.njit(**options)(self.python)


class subroutine(kernel[P, R]):
    """A kernel for other kernels to call. It compiles faster, having no entry from Python."""

    _options: ClassVar[dict[str, bool]] = {"no_cpython_wrapper": True}

    def __call__(self, *args: P.args, **kwargs: P.kwargs) -> R:
        return self.python(*args, **kwargs)

    @functools.cached_property
    def _numba_type_(self) -> Any:
        """numba would compile the function anew for each integer literal that it is passed."""
        from numba.core.types import unliteral

        template = self._compiled.get_call_template
        self._compiled.get_call_template = lambda args, kws: template(
            tuple(map(unliteral, args)), kws
        )
        return self._compiled._numba_type_


class inner_loop(subroutine[P, R]):
    """A subroutine that makes no array, and so need not count references."""

    _options: ClassVar[dict[str, bool]] = {"no_cpython_wrapper": True, "_nrt": False}


@functools.cache
def _announce_compiling() -> None:
    """Arrange one line on standard error before the first of this package's loops is compiled."""
    from numba.core import event

    class Announcer(event.Listener):  # type: ignore[misc]
        done = False

        def on_start(self, started: Any) -> None:
            module = started.data["dispatcher"].py_func.__module__ or ""
            if not self.done and module.startswith("tvmodel."):
                self.done = True
                print("tvmodel: compiling numerical code for first use ...", file=sys.stderr)

        def on_end(self, ended: Any) -> None:
            pass

    event.register("numba:compile", Announcer())
