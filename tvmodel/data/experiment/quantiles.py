"""A quantile as a mean: its recentred influence function (Firpo, Fortin and Lemieux).

Each group holds one value of the outcome, so any segment's quantile q can be worked out. Its rows
then stand for q + s · (1{y > q} − the share above q), where s is the slope of the quantile function
there. Their mean is q, and has q's variance, with any weights, strata and units.
"""

from __future__ import annotations

import math
from dataclasses import replace
from typing import NamedTuple

import narwhals.stable.v2 as nw
import numpy as np

from tvmodel._types import Floats, Ints
from tvmodel.data.experiment.caps import quantile_of
from tvmodel.data.experiment.groups import Groups, crossed, in_both_arms
from tvmodel.data.query.table import Expr, Frame
from tvmodel.errors import TVModelError
from tvmodel.linalg.sums import divide, sums

EXACT_ROWS = 1_000_000
"""Beyond this many rows, values are rounded, so that what is collected stays small."""
_STEPS_PER_FOLD = 200
"""A rounded value's distance from the origin is then known to one part in this many."""
_FEWEST_BEYOND = 5
"""With fewer rows than this on one side of a quantile, its error cannot be estimated."""


class Grid(NamedTuple):
    """Buckets that widen with their distance from an `origin`, once that is above `scale`."""

    origin: float
    scale: float

    @staticmethod
    def of(frame: Frame, count: float) -> Grid:
        """For the column y. No outlier moves it, as it starts at the first percentile."""
        low, high = (quantile_of(frame, count, share) for share in (0.01, 0.99))
        return Grid(low, (high - low) / 1_000 or 1.0)

    def bucket(self, y: Expr) -> Expr:
        """Each value's."""
        steps = ((y - self.origin).abs() / self.scale + 1).log() * _STEPS_PER_FOLD
        return nw.when(y < self.origin).then(steps * -1).otherwise(steps).floor()


class Tangents(NamedTuple):
    """As arms × segments: the quantile, the slope there, and the share of the rows above it.

    The slope is NaN where the rows are too few.
    """

    value: Floats
    slope: Floats
    above: Floats

    @staticmethod
    def of(groups: Groups, share: float, segment: Ints, count: int) -> Tangents:
        """Given each group's segment. Within one, both arms are given the same mix of strata."""
        assert groups.value is not None
        key, places = crossed(segment, groups.stratum)
        mass = groups.by_arm(key, groups.mass, len(places))
        factor = divide(in_both_arms(mass > 0) * mass.sum(axis=0), mass)
        weight, side = factor[groups.arm, key] * groups.mass, groups.arm * count + segment
        found = np.full((3, 2 * count), np.nan)
        for own in np.unique(side[weight > 0]):
            inside = (side == own) & (weight > 0)
            rows = float(groups.totals.rows[inside].sum())
            pieces = rows if groups.unit is None else len(np.unique(groups.unit[inside]))
            found[:, own] = _tangent(groups.value[inside], weight[inside], rows, pieces, share)
        return Tangents(*found.reshape(3, 2, count))

    def linearised(self, groups: Groups, segment: Ints, level: Floats, slope: Floats) -> Groups:
        """The groups with the influence function as their outcome.

        `level` and `slope` stand for q and s, on whatever scale is wanted.
        """
        assert groups.value is not None
        at, totals = (groups.arm, segment), groups.totals
        step = (groups.value > self.value[at]) - self.above[at]
        outcome = np.nan_to_num(level[at] + np.nan_to_num(slope[at]) * step)
        nothing = np.zeros(len(outcome))
        totals = replace(totals, total=outcome * totals.exposure, scatter=nothing, cross=nothing)
        return replace(groups, totals=totals, value=None)


def check_quantile(groups: Groups, share: float, name: str, relative: bool) -> None:
    """Refuse a quantile that has no interval: too far in the tail, or on a heap of equal values."""
    assert groups.value is not None
    found = Tangents.of(groups, share, np.zeros_like(groups.cell), 1)
    tail = min(share, 1 - share)
    if (sums(groups.arm, groups.totals.rows, 2) * tail < _FEWEST_BEYOND - 1e-9).any():
        needed = math.ceil(_FEWEST_BEYOND / tail - 1e-9)
        raise TVModelError(
            f"quantile={share:g} needs {needed:,} rows in each arm; choose one nearer the middle."
        )
    for arm in range(2):
        values, place = np.unique(groups.value[groups.arm == arm], return_inverse=True)
        mass = sums(place, groups.mass[groups.arm == arm])
        at = min(int(np.searchsorted(np.cumsum(mass), share * mass.sum())), len(mass) - 1)
        if (heap := mass[at] / mass.sum()) > tail / 2:
            raise TVModelError(
                f"quantile={share:g} of {name} is {values[at]:g}, as are {heap:.1%} of an arm's "
                "rows, so it moves only in jumps. Compare the share of rows above that value."
            )
    if relative and not (found.value > 0).all():
        raise TVModelError(
            f"effect='relative' needs positive quantiles, but that of {name} is "
            f"{found.value.min():g} in an arm; use effect='absolute'."
        )


def _tangent(
    values: Floats, weights: Floats, rows: float, pieces: float, share: float
) -> tuple[float, float, float]:
    """One sample's quantile, the slope there, and the share above it.

    The quantile is NumPy's where values differ, and Parzen's mid-quantile among ties. The slope is
    a difference quotient over Hall and Sheather's bandwidth for so many independent `pieces`. It
    is taken against the log odds, in which a long tail is nearly straight.
    """
    from scipy.special import expit, logit, ndtri

    distinct, place = np.unique(values, return_inverse=True)
    mass = sums(place, weights) / weights.sum()
    positions = (np.cumsum(mass) - mass / 2 - 0.5 / rows) / max(1 - 1 / rows, 0.5)
    score, spread = float(ndtri(share)), share * (1 - share)
    density = math.exp(-(score**2) / 2) / math.sqrt(2 * math.pi)
    bandwidth = (1.5 * 1.96**2 * density**2 / (2 * score**2 + 1) / pieces) ** (1 / 3)
    reach = min(bandwidth / spread, 1.0)
    shares = expit(logit(share) + np.array([-reach, 0.0, reach]))
    low, value, high = np.interp([shares[0], share, shares[2]], positions, distinct)
    is_enough = rows * min(share, 1 - share) >= _FEWEST_BEYOND - 1e-9 and low < high
    slope = (high - low) / (2 * reach * spread) if is_enough else math.nan
    return value, slope, float(mass @ (distinct > value))
