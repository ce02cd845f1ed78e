"""Ignore a warning for a while, in a way that is safe in threads."""

from __future__ import annotations

import contextlib
import re
import warnings
from collections.abc import Iterator
from typing import Any


@contextlib.contextmanager
def ignoring_warnings(*, message: str = "", module: str = "") -> Iterator[None]:
    """Add one warning filter, and on exit remove that filter only.

    `warnings.catch_warnings` restores the whole list instead, so two threads that overlap leave
    one's filter in place for good.
    """
    entry = ("ignore", re.compile(message), Warning, re.compile(module), 0)
    filters: Any = warnings.filters
    filters.insert(0, entry)
    try:
        yield
    finally:
        with contextlib.suppress(ValueError):  # The program may have reset its filters.
            filters.remove(entry)
