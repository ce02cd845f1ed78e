"""The average effect over all rows, or in each segment: the post-stratified difference of means.

Each stratum that has both arms is weighted by its rows. Without strata this is the plain difference
of the arms. A ratio of sums, and a log ratio of arms, are linearised by the delta method.
"""

from __future__ import annotations

import math
from dataclasses import dataclass, replace

import numpy as np
from scipy import sparse

from tvmodel._types import Bools, Floats, Ints
from tvmodel.data.cells import Overall
from tvmodel.data.experiment.contrast import Metric
from tvmodel.data.experiment.groups import Groups, crossed, in_both_arms
from tvmodel.data.totals import Totals
from tvmodel.linalg.sums import divide, sums


@dataclass(frozen=True, eq=False)
class _Strata:
    """The strata of each segment. Two-dimensional arrays are arms × strata.

    `slope` is that of the segment's effect in the arm's total, and `mean` is the segment's.
    """

    segment: Ints
    count: int
    totals: Totals
    mass: Floats
    mean: Floats
    slope: Floats

    @property
    def excess(self) -> Floats:
        """Each total, less what the segment's mean gives."""
        return self.totals.total - self.mean * self.totals.exposure

    def added(self, values: Floats) -> Floats:
        """Each segment's sum."""
        return sums(self.segment, values, self.count)

    def by_arm(self, values: Floats) -> Floats:
        """The same in each arm, as arms × segments."""
        return np.array([self.added(arm) for arm in values])


def averages(groups: Groups, metric: Metric, segment: Ints, count: int) -> list[Overall]:
    """The effect in each of `count` segments, given each group's. It is NaN without both arms."""
    key, places = crossed(segment, groups.stratum)
    size, own = len(places), segment[places]
    totals = groups.totals.merged(groups.arm * size + key, 2 * size).shaped(2, size)
    mass = groups.by_arm(key, groups.mass, size)
    paired = in_both_arms(mass > 0)
    factor = divide(paired * mass.sum(axis=0), mass)
    total, exposure = (
        np.array([sums(own, arm, count) for arm in factor * values])
        for values in (totals.total, totals.exposure)
    )
    covariance = None
    with np.errstate(divide="ignore", invalid="ignore"):
        centred = total / exposure
        means, estimate = centred + metric.shift, centred[1] - centred[0]
        slope = np.array([[-1.0], [1.0]]) / exposure
        if metric.relative:
            means[np.abs(means) <= 1e-12 * abs(metric.shift)] = 0.0
            estimate = np.where(in_both_arms(means > 0), np.log1p(estimate / means[0]), np.nan)
            slope = slope / means
        strata = _Strata(own, count, totals, mass, centred[:, own], factor * slope[:, own])
        if groups.known is not None:
            known = strata.slope**2 * groups.by_arm(key, groups.known, size)
            variance, freedom = strata.by_arm(known), np.full(count, math.inf)
        elif groups.unit is None:
            variance, freedom = _of_rows(strata, metric.is_ratio)
        else:
            variance, freedom, covariance = _of_units(strata, groups, key)
        errors = np.sqrt(variance) * (np.abs(means) if metric.relative else 1.0)
    if groups.removed is not None:
        means += divide(sums(segment, groups.removed, count), sums(segment, groups.mass, count))
    rows = strata.by_arm(paired * totals.rows)
    se = np.where(np.isnan(estimate), np.nan, np.sqrt(variance.sum(axis=0)))
    numbers = np.array([estimate, se, freedom, rows.sum(axis=0)]).T.tolist()
    pairs = (map(tuple, own.T.tolist()) for own in (means, errors, rows))
    sizes = exposure.mean(axis=0).tolist()
    found = [Overall(*row, *rest) for row, *rest in zip(numbers, *pairs, sizes, strict=True)]
    if covariance is None or not np.triu(covariance, 1).any():
        return found
    scale = np.nan_to_num(se)
    correlation = divide(covariance, np.outer(scale, scale))
    np.fill_diagonal(correlation, 1.0)
    each = zip(found, correlation.tolist(), strict=True)
    return [replace(own, correlations=tuple(row)) for own, row in each]


def _of_rows(strata: _Strata, is_ratio: bool) -> tuple[Floats, Floats]:
    """Neyman's variance in each arm, with Welch's degrees of freedom."""
    totals, roomy = strata.totals, in_both_arms(strata.totals.pieces > 1)
    scatter = totals.scatter
    if is_ratio:
        scatter = np.maximum(totals.about(strata.mean) - strata.excess**2 / totals.pieces, 0.0)
    each = np.where(roomy, strata.slope**2 * scatter * totals.pieces / (totals.pieces - 1), 0.0)
    wobble = each**2 / np.maximum(totals.pieces - 1, 1)
    return _with_lone_strata(strata, roomy, strata.by_arm(each), strata.added(wobble.sum(axis=0)))


def _of_units(strata: _Strata, groups: Groups, key: Ints) -> tuple[Floats, Floats, Floats]:
    """The delete-one jackknife, with Satterthwaite's degrees of freedom from the units' sizes.

    Also gives the covariance among the segments.
    """
    assert groups.unit is not None
    piece, places = crossed(groups.unit, key)
    arm, own = at = groups.arm[places], key[places]
    total, exposure, mass = (
        sums(piece, values) for values in (groups.totals.total, groups.totals.exposure, groups.mass)
    )
    size, count = len(strata.segment), strata.count
    units = sums(arm * size + own, 1.0 * (mass > 0), 2 * size).reshape(2, size)
    roomy = in_both_arms(units > 1)
    residual = total - strata.mean[at] * exposure - strata.excess[at] * mass / strata.mass[at]
    leverage = np.minimum(divide(exposure, strata.totals.exposure[at]), 1 - 1e-6)
    slope = np.where(roomy[own], strata.slope[at], 0.0)
    move = np.where(roomy[own], slope * residual * np.sqrt(1 - 1 / units[at]) / (1 - leverage), 0.0)
    whole, first = crossed(groups.unit[places], strata.segment[own])
    side = (arm * count + strata.segment[own])[first]

    def by_side(values: Floats) -> Floats:
        return sums(side, values, 2 * count).reshape(2, count)

    variance, loads = by_side(sums(whole, move) ** 2), np.abs(sums(whole, slope * exposure))
    spent = np.array([strata.added(roomy * 1.0) / strata.added(roomy * n) for n in units])
    freedom = np.fmax(by_side(loads) ** 2 / by_side(loads**2) * (1 - spent), 1.0)
    entries = np.nan_to_num(move), (groups.unit[places], strata.segment[own])
    moves = sparse.csc_array(entries, shape=(int(groups.unit.max()) + 1, count))
    variance, freedom = _with_lone_strata(strata, roomy, variance, (variance**2 / freedom).sum(0))
    return variance, freedom, (moves.T @ moves).toarray()


def _with_lone_strata(
    strata: _Strata, roomy: Bools, variance: Floats, wobble: Floats
) -> tuple[Floats, Floats]:
    """Add the strata with one row or unit in an arm, by how far their effects are from the rest.

    For matched pairs this is the paired t-test. `variance` is arms × segments, and `wobble` is
    Σ variance² / degrees of freedom.
    """
    paired = in_both_arms(strata.mass > 0)
    lone, mass = paired & ~roomy, paired * strata.mass.sum(axis=0)
    others = 1 - mass / strata.added(mass)[strata.segment]
    away = (strata.slope * strata.excess).sum(axis=0) ** 2 / np.where(others > 0, others, np.nan)
    added = strata.added(np.where(lone, away, 0.0))
    wobble = wobble + added**2 / np.maximum(strata.added(1.0 * lone) - 1, 1)
    variance = variance + added / 2
    return variance, np.where(wobble > 0, variance.sum(axis=0) ** 2 / wobble, math.inf)
