"""An experiment's rows, summed up as finely as any later step needs them."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from tvmodel._types import Bools, Floats, Ints
from tvmodel.data.levels.coding import number_rows
from tvmodel.data.totals import Totals
from tvmodel.linalg.sums import divide, sums

_ENOUGH_FOR_A_BASELINE = 20
"""Taking off the baseline of a stratum of n rows or units shrinks contrasts by up to 1/n."""


@dataclass(frozen=True, eq=False)
class Groups:
    """Group i lies in cell `cell[i]`, arm `arm[i]` (1 is treatment), and any unit and stratum.

    A row's weight ω is its sampling weight over its chance of the arm that it is in. `totals` are
    of ω times the outcome and ω times the denominator. The other arrays are sums over the rows.
    """

    totals: Totals
    cell: Ints
    arm: Ints
    unit: Ints | None = None
    stratum: Ints | None = None
    weight: Floats | None = None
    squared_weight: Floats | None = None
    known: Floats | None = None
    """Of ω² times the variance, where the user gave that."""
    propensity: Floats | None = None
    propensity_variance: Floats | None = None
    """Of p (1 − p), for the propensity p."""
    for_average: Totals | None = None
    """It replaces `totals` in the average effect, where CUPED centres the two differently."""
    removed: Floats | None = None
    """What CUPED took from `totals`, if that does not add up to zero in each cell."""
    predicted: Floats | None = None
    """What the covariates predict of the outcome, for each unit of `size`."""
    value: Floats | None = None
    """For a quantile, the outcome that all the group's rows have."""
    cut_rows: Floats | None = None
    cut_total: Floats | None = None
    cut_exposure: Floats | None = None
    """The rows that a cap changed, and what it took from the two sums of `totals`."""

    @property
    def mass(self) -> Floats:
        """Σω, which is the rows if they have no weights."""
        return self.totals.rows if self.weight is None else self.weight

    @property
    def squared_mass(self) -> Floats:
        """Σω²."""
        return self.totals.rows if self.squared_weight is None else self.squared_weight

    def size(self, has_denominator: bool) -> Floats:
        """The exposure; but the mass where that is a column, which the treatment may change."""
        return self.mass if has_denominator else self.totals.exposure

    def less_predicted(self, segment: Ints, has_denominator: bool) -> Groups:
        """With any prediction taken from the outcome, but for its mean in each group's segment."""
        if self.predicted is None:
            return self
        size, totals = self.size(has_denominator), self.totals
        level = divide(sums(segment, size * self.predicted), sums(segment, size))
        away = self.predicted - level[segment]
        if has_denominator:
            totals = totals.less(away * size / totals.pieces)
        else:
            totals = totals.weighted(np.ones(len(away)), away)
        return replace(self, totals=totals, predicted=None)

    def uncapped(self) -> Groups:
        """With what a cap took given back to the sums. The variances stay those of capped rows."""
        assert self.cut_total is not None
        exposure = self.totals.exposure + (0 if self.cut_exposure is None else self.cut_exposure)
        totals = replace(self.totals, total=self.totals.total + self.cut_total, exposure=exposure)
        return replace(self, totals=totals)

    def taken(self, places: Ints) -> Groups:
        """Some of the groups."""
        own: dict[str, Any] = {
            name: value.taken(places) if isinstance(value, Totals) else value[places]
            for name, value in vars(self).items()
            if value is not None
        }
        return Groups(**own)

    def by_arm(self, key: Ints, values: Floats, count: int) -> Floats:
        """The sums of `values`, as arms × keys."""
        return sums(self.arm * count + key, values, 2 * count).reshape(2, count)

    def balanced(self) -> Groups:
        """Reweighted so that the arms have one mix of strata, each of which must have both.

        This is inverse-probability weighting by the strata's own shares. Each stratum's baseline
        is also taken off, relative to the cell's, which removes noise and no effect.
        """
        if self.stratum is None:
            return self
        stratum, totals, count = self.stratum, self.totals, int(self.stratum.max()) + 1
        mass = self.by_arm(stratum, self.mass, count)
        factor = divide(mass.mean(axis=0), mass)[self.arm, stratum]
        total, exposure = factor * totals.total, factor * totals.exposure
        means = divide(sums(self.arm, total), sums(self.arm, exposure))
        left = totals.total - means[self.arm] * totals.exposure
        baseline = divide(sums(stratum, left), sums(stratum, totals.exposure))
        if self.unit is None:
            pieces = sums(stratum, totals.pieces)
        else:
            pieces = np.bincount(stratum[crossed(self.unit, stratum)[1]], minlength=count) * 1.0
        baseline = (baseline * (pieces >= _ENOUGH_FOR_A_BASELINE))[stratum]
        level = divide(sums(self.cell, exposure * baseline), sums(self.cell, exposure))
        return replace(
            self,
            totals=totals.weighted(factor, baseline - level[self.cell]),
            weight=factor * self.mass,
            squared_weight=factor**2 * self.squared_mass,
            known=None if self.known is None else factor**2 * self.known,
        )


def in_both_arms(condition: Bools) -> Bools:
    """Where a condition, given as arms × keys, holds in both."""
    return np.asarray(condition[0] & condition[1])


def crossed(*labels: Ints | None) -> tuple[Ints, Ints]:
    """Number the combinations of those labels that are given; also give one place for each."""
    given = [own for own in labels if own is not None]
    return number_rows(np.array(given).T, [int(own.max()) + 1 for own in given])
