"""Health checks on the rows: lost outcomes, balance before the experiment, and dominance."""

from __future__ import annotations

from collections.abc import Hashable, Mapping, Sequence
from typing import NamedTuple

import numpy as np

from tvmodel._types import Floats
from tvmodel.data.cells import Overall
from tvmodel.data.checks import LEVEL, Check
from tvmodel.data.experiment.groups import Groups
from tvmodel.data.query.measures import numbers
from tvmodel.data.query.survey import Survey
from tvmodel.linalg.sums import divide, sums

_FEWEST = 20
"""Among fewer rows or units than this, one may stand out by chance."""
_MOST_VARIANCE = 2 / 3
_MOST_OF_AN_ARM, _TIMES_THE_USUAL = 0.25, 10


class Gaps(NamedTuple):
    """Each arm's `rows`, those `lacking` a value, and the design's estimate of the `difference`."""

    rows: Floats
    lacking: Floats
    difference: Overall

    @property
    def p_value(self) -> float:
        """The larger of two: the design's, for units and strata, and Fisher's, for small counts."""
        from scipy.stats import hypergeom

        law = hypergeom(int(self.rows.sum()), int(self.lacking.sum()), int(self.rows[1]))
        exact = min(2 * min(law.cdf(self.lacking[1]), law.sf(self.lacking[1] - 1)), 1.0)
        return float(np.fmax(exact, self.difference.p_value))

    def describe(self, name: Hashable) -> str:
        """The counts, as a sentence."""
        pairs = zip(self.lacking, self.rows, strict=True)
        control, treated = (f"{k:,.0f} ({k / n:.1%})" for k, n in pairs)
        return f"Rows that lack {name}: {control} in control and {treated} in treatment."


def missing_outcomes(name: str, gaps: Gaps | None) -> Check:
    """Whether the arms lack the metric in the same share of their rows."""
    if gaps is None:
        return Check("missing outcomes", True, f"No row lacks {name}.")
    message, p_value = gaps.describe(name), gaps.p_value
    if p_value < LEVEL:
        message += " Losses that differ so much can bias every effect."
    return Check("missing outcomes", p_value >= LEVEL, message, p_value)


def missing_adjustments(gaps: Mapping[Hashable, Gaps]) -> Check:
    """The failure of columns whose presence follows the arm, and so was not fixed beforehand."""
    message = " ".join(
        f"{own.describe(name)} Since that depends on the arm, {name} was not adjusted for."
        for name, own in gaps.items()
    )
    return Check("missing adjustment", False, message, min(own.p_value for own in gaps.values()))


def balance(differences: Mapping[Hashable, Overall]) -> Check:
    """Whether columns from before the experiment have the same mean in both arms."""
    tests = {name: np.nan_to_num(own.p_value, nan=1.0) for name, own in differences.items()}
    worst = min(tests, key=tests.__getitem__)
    p_value = min(float(tests[worst]) * len(tests), 1.0)
    if p_value >= LEVEL:
        names = ", ".join(map(str, differences))
        return Check("balance", True, f"The arms are balanced in {names}.", p_value)
    control, treated = differences[worst].means
    message = (
        f"The arms are not balanced in {worst}, whose mean is {control:.4g} in control and "
        f"{treated:.4g} in treatment. If the treatment can change it, adjusting for it biases "
        "the effect."
    )
    return Check("balance", False, message, p_value)


def dominant_row(survey: Survey, name: str, is_plain: bool) -> Check:
    """Whether one row makes most of the average's variance. `is_plain` values can be quoted."""
    assert survey.group is not None
    found, rows = survey.found, survey.total("y_count")
    count, mean = numbers(found, "y_count"), (survey.total("y_sum") / rows)[survey.group]
    between = count * (divide(np.nan_to_num(numbers(found, "y_sum")), count) - mean) ** 2
    scatter = np.nan_to_num((count - 1) * numbers(found, "y_var")) + between
    ends = np.array([numbers(found, "y_min"), numbers(found, "y_max")])
    moves = np.nan_to_num((ends - mean) / rows[survey.group]) ** 2
    share = float(divide(moves.max(), (scatter / rows[survey.group] ** 2).sum()))
    if share <= _MOST_VARIANCE or rows.min() < _FEWEST:
        return Check("dominance", True, "No single row dominates.")
    value = f", with {name} = {ends.flat[moves.argmax()]:,.6g}," if is_plain else ""
    message = (
        f"One row{value} dominates: it makes {min(share, 1):.0%} of the average's variance. "
        "Check it. To limit large values, pass `cap`."
    )
    return Check("dominance", False, message)


def dominant_unit(groups: Groups, noun: str, names: Sequence[str] | None) -> Check:
    """Whether one unit makes most of the average's variance, or much of its arm.

    `names` has that of each group's unit.
    """
    assert groups.unit is not None
    unit, arm, totals = groups.unit, groups.arm, groups.totals
    size = sums(arm, totals.exposure)[arm]
    residual = totals.total - sums(arm, totals.total)[arm] / size * totals.exposure
    part = sums(unit, totals.exposure / size)
    moves = sums(unit, residual / size) ** 2
    if np.count_nonzero(part) >= _FEWEST and moves.max() > _MOST_VARIANCE * moves.sum():
        which, seen = moves.argmax(), f"{moves.max() / moves.sum():.0%} of the average's variance"
    elif part.max() > max(_MOST_OF_AN_ARM, _TIMES_THE_USUAL * (2 - part.max()) / len(part)):
        which, seen = part.argmax(), f"{part.max():.0%} of its arm"
    else:
        return Check("dominance", True, f"No single {noun} dominates.")
    named = "" if names is None else f", {names[int((unit == which).argmax())]},"
    return Check("dominance", False, f"One {noun}{named} dominates: it makes {seen}. Check it.")
