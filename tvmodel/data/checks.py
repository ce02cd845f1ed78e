"""The result of a health check on an experiment."""

from __future__ import annotations

from dataclasses import dataclass

LEVEL = 0.001
"""A test fails below this p-value. There are four tests, so a healthy experiment passes them all
at least 99.6% of the time."""


@dataclass(frozen=True)
class Check:
    """What was checked, whether it `passed`, and what was seen. Not every check is a test."""

    name: str
    passed: bool
    message: str
    p_value: float | None = None

    def __str__(self) -> str:
        return self.message
