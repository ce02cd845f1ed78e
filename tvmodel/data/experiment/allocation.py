"""Whether the arms have the sizes that were planned: the check for a sample-ratio mismatch."""

from __future__ import annotations

import math
import warnings

from tvmodel._types import Floats
from tvmodel.errors import TVModelWarning, check_number, counted

_USUAL_SPLITS = (0.5, 0.4, 1 / 3, 0.3, 0.25, 0.2, 1 / 6, 0.15, 0.1, 0.05, 0.03, 0.02, 0.01)
_MISMATCH_Z = 3.29  # a two-sided p of 0.001


def check_allocation(counts: Floats, allocation: float | None, noun: str) -> list[str]:
    """Warn of a sample-ratio mismatch, and return the warning as a note."""
    if allocation is not None:
        check_number("allocation", allocation, 1e-9, 1 - 1e-9)
    message = _mismatch(counts, allocation, noun)
    if message is None:
        return []
    warnings.warn(message, TVModelWarning, stacklevel=3)
    return [message]


def _mismatch(counts: Floats, allocation: float | None, noun: str) -> str | None:
    """A warning if the arms miss the planned split, or else every usual one, at p < 0.001."""
    total = float(counts.sum())
    share = counts[1] / total
    if allocation is None and min(share, 1 - share) < min(_USUAL_SPLITS):
        return None
    planned = [allocation] if allocation else [p for s in _USUAL_SPLITS for p in (s, 1 - s)]
    distance, nearest = min((abs(share - p) / math.sqrt(p * (1 - p) / total), p) for p in planned)
    if distance <= _MISMATCH_Z:
        return None
    plan = "the planned" if allocation else "the nearest usual split,"
    remedy = "" if allocation else " If that was the plan, pass it as `allocation`."
    return (
        f"Sample-ratio mismatch: treatment has {share:.2%} of {counted(total, noun)}, which is "
        f"{distance:.1f} standard errors from {plan} {nearest:.1%}. Rows may have been lost from "
        f"one arm, which would bias every effect.{remedy}"
    )
