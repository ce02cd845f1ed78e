"""Whether the arms have the sizes that were planned: the check for a sample-ratio mismatch."""

from __future__ import annotations

import math
import warnings

from tvmodel._types import Floats
from tvmodel.data.checks import LEVEL, Check
from tvmodel.errors import TVModelWarning, check_number, counted

_UNEVEN_SPLITS = (1 / 3, 0.3, 0.25, 0.2, 1 / 6, 0.15, 0.1, 0.05, 0.03, 0.02, 0.01)
"""Plans that are guessed. A split nearer to even is as likely to be an even one that lost rows."""


def check_split(
    counts: Floats, allocation: float | None, noun: str, guess: bool = True
) -> tuple[Check | None, list[str]]:
    """Test the split against the plan; or else `guess` that it was even, or a usual uneven one.

    A mismatch is also a warning. It is among the notes, and so is a guess at an uneven plan.
    """
    total = float(counts.sum())
    share = float(counts[1]) / total
    seen = f"has {share:.2%} of {counted(total, noun)}"

    def distance(plan: float) -> float:
        return abs(share - plan) / math.sqrt(plan * (1 - plan) / total)

    def p_value(plan: float) -> float:
        return math.erfc(distance(plan) / math.sqrt(2))

    if allocation is not None:
        plan = check_number("allocation", allocation, 1e-9, 1 - 1e-9)
        name, remedy = f"the planned {plan:.1%}", ""
    elif not guess or min(share, 1 - share) < min(_UNEVEN_SPLITS):
        return None, []
    else:
        plan, name, remedy = 0.5, "an even split", " If that was the plan, pass it as `allocation`."
        usual = min((p for own in _UNEVEN_SPLITS for p in (own, 1 - own)), key=distance)
        if p_value(plan) < LEVEL <= p_value(usual):
            message = (
                f"Treatment {seen}. No plan was given, so it was guessed to be a "
                f"{100 - 100 * usual:.0f}/{100 * usual:.0f} split. If an even one was planned, "
                f"{1 - counts.min() / counts.max():.0%} of one arm is lost, which would bias every "
                "effect. To check it, pass the plan as `allocation`."
            )
            return Check("split", True, message, p_value(usual)), [message]
        if not 1 / 3 < share < 2 / 3 and p_value(plan) < LEVEL:
            plan, name = usual, f"the nearest usual split, {usual:.1%}"
    if p_value(plan) >= LEVEL:
        return Check("split", True, f"Treatment {seen}, in line with {name}.", p_value(plan)), []
    message = (
        f"Sample-ratio mismatch: treatment {seen}, which is {distance(plan):.1f} standard errors "
        f"from {name}. Rows may have been lost from one arm, which would bias every effect.{remedy}"
    )
    warnings.warn(message, TVModelWarning, stacklevel=4)
    return Check("split", False, message, p_value(plan)), [message]
