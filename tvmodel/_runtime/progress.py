"""Word of what a long job is doing: stages for a listener, and a progress bar."""

from __future__ import annotations

import multiprocessing
import sys
import time
from collections.abc import Callable, Iterator, Sequence
from contextvars import ContextVar
from typing import TypeVar

T = TypeVar("T")

_PATIENCE = 2.0
listener: ContextVar[Callable[[str], None] | None] = ContextVar("listener", default=None)


def stage(doing: str) -> None:
    """Tell the listener, if there is one, what is now under way."""
    if (tell := listener.get()) is not None:
        tell(doing)


def tracked(items: Sequence[T], unit: str) -> Iterator[T]:
    """The items, with a progress bar after two seconds if this is a terminal or a notebook."""
    started = time.monotonic()
    for done, item in enumerate(items):
        if time.monotonic() - started > _PATIENCE and _is_watched():
            from tqdm import tqdm

            yield from tqdm(items[done:], total=len(items), initial=done, unit=unit, leave=False)
            return
        yield item


def _is_watched() -> bool:
    in_terminal = sys.stderr is not None and sys.stderr.isatty()
    return (in_terminal or "ipykernel" in sys.modules) and multiprocessing.parent_process() is None
