"""Whether the arms have the sizes that were planned: the check for a sample-ratio mismatch."""

from __future__ import annotations

import math
import warnings

from tvmodel._types import Floats
from tvmodel.data.checks import LEVEL, Check
from tvmodel.errors import TVModelWarning, check_number, counted

_USUAL_SPLITS = (0.5, 0.4, 1 / 3, 0.3, 0.25, 0.2, 1 / 6, 0.15, 0.1, 0.05, 0.03, 0.02, 0.01)


def check_split(
    counts: Floats, allocation: float | None, noun: str, guess: bool = True
) -> Check | None:
    """Test the split against the plan, or else `guess` that to be the nearest usual one.

    A mismatch is also a warning.
    """
    total = float(counts.sum())
    share = counts[1] / total
    if allocation is not None:
        check_number("allocation", allocation, 1e-9, 1 - 1e-9)
    elif not guess or min(share, 1 - share) < min(_USUAL_SPLITS):
        return None
    planned = [allocation] if allocation else [p for s in _USUAL_SPLITS for p in (s, 1 - s)]
    distance, nearest = min((abs(share - p) / math.sqrt(p * (1 - p) / total), p) for p in planned)
    p_value = math.erfc(distance / math.sqrt(2))
    seen = f"has {share:.2%} of {counted(total, noun)}"
    plan = f"{'the planned' if allocation else 'the nearest usual split,'} {nearest:.1%}"
    if p_value >= LEVEL:
        return Check("split", True, f"Treatment {seen}, in line with {plan}.", p_value)
    remedy = "" if allocation else " If that was the plan, pass it as `allocation`."
    message = (
        f"Sample-ratio mismatch: treatment {seen}, which is {distance:.1f} standard errors from "
        f"{plan}. Rows may have been lost from one arm, which would bias every effect.{remedy}"
    )
    warnings.warn(message, TVModelWarning, stacklevel=3)
    return Check("split", False, message, p_value)


def as_notes(split: Check | None) -> list[str]:
    """A mismatch, which is also among the notes."""
    return [] if split is None or split.passed else [split.message]
