"""An effect on the scale that it was not fitted on: a difference as a lift, and the reverse."""

from __future__ import annotations

import math
from collections.abc import Sequence

import numpy as np

from tvmodel._types import Floats
from tvmodel.data.cells import Overall
from tvmodel.linalg.sums import divide
from tvmodel.summary.effects import Estimate

_CLEARLY_POSITIVE = 1.5
"""A lift has a meaning if control's mean is this many times the reach of its own interval."""
_LEVEL = 0.02
"""Below the usual 5%, as segments that a search chose differ by a little more than chance."""


def lift_of(own: Overall, difference: Estimate) -> Estimate | None:
    """The `difference` of the arms as a share of control's mean, if that is clearly positive.

    The interval is Fieller's, which holds zero exactly when that of the difference does.
    """
    (control, treated), (below, above) = own.means, own.errors
    critical = (difference.interval[1] - difference.estimate) / own.se if own.se else 0.0
    if not control > _CLEARLY_POSITIVE * critical * below:
        return None
    ratio, doubt = treated / control, (critical * below / control) ** 2
    se = math.hypot(above, ratio * below) / control
    reach = critical * math.sqrt((ratio * below) ** 2 + (1 - doubt) * above**2) / control
    low, high = ((ratio + way * reach) / (1 - doubt) - 1 for way in (-1, 1))
    return Estimate(difference.estimate / control, se, (low, high), difference.p_value)


def difference_of(own: Overall, lift: Estimate) -> Estimate:
    """A segment's `lift` as a difference, whose interval reaches as many standard errors."""
    se, centre = math.hypot(*own.errors), own.means[1] - own.means[0]
    if not (own.se > 0 and lift.interval[0] > -1):  # an arm has no events, and so there is no ratio
        return Estimate(centre, se, (centre - 1.96 * se, centre + 1.96 * se), math.nan)
    value = math.log1p(lift.estimate)
    low, high = ((math.log1p(end) - value) * se / own.se for end in lift.interval)
    centre = own.means[0] * lift.estimate
    return Estimate(centre, se, (centre + low, centre + high), lift.p_value)


def correlation_of(parts: Sequence[Overall]) -> Floats:
    """Among the estimates of all the segments of one partition, in its own order."""
    return np.array(
        [own.correlations for own in parts] if parts[0].correlations else np.eye(len(parts))
    )


def one_number_explains(parts: Sequence[Overall], as_lift: bool) -> bool:
    """Whether one lift, or one difference, fits all these segments: Cochran's Q.

    A lift r is tested by treatment's mean less 1 + r times control's, which needs no mean to be
    positive. A segment with no noise and no misfit, such as one that cannot convert, adds nothing.
    """
    from scipy.optimize import minimize_scalar
    from scipy.special import chdtrc

    means, errors = (
        np.array([getattr(own, key) for own in parts]).T for key in ("means", "errors")
    )
    is_empty = (means == 0).all(axis=0) & as_lift
    used = np.flatnonzero(np.isfinite(means + errors).all(axis=0) & ~is_empty)
    if len(used) < 2:
        return bool(len(used) and is_empty.any())
    (control, treated), (below, above) = means[:, used], errors[:, used]
    inverse = np.linalg.pinv(correlation_of(parts)[np.ix_(used, used)], hermitian=True)
    floor = 1e-9 * np.abs(means[:, used]).max()

    def misfit(number: float) -> float:
        factor, added = (number, 0.0) if as_lift else (1.0, number)
        scores = (treated - factor * control - added) / (np.hypot(above, factor * below) + floor)
        return float(scores @ inverse @ scores)

    each = np.sort(divide(treated, control) if as_lift else treated - control)
    best = int(np.argmin([misfit(number) for number in each]))
    ends = each[max(best - 1, 0)], each[min(best + 1, len(each) - 1)]
    options = {"xatol": 1e-6 * (ends[1] - ends[0]) or 1.0}
    least = minimize_scalar(misfit, bounds=ends, method="bounded", options=options).fun
    return bool(chdtrc(len(used) - 1, min(least, misfit(each[best]))) >= _LEVEL)
