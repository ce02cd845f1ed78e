"""Word of what a long job is doing. Nothing is shown unless a listener is set."""

from __future__ import annotations

from collections.abc import Callable
from contextvars import ContextVar

listener: ContextVar[Callable[[str], None] | None] = ContextVar("listener", default=None)


def stage(doing: str) -> None:
    """Tell the listener, if there is one, what is now under way."""
    if (tell := listener.get()) is not None:
        tell(doing)
