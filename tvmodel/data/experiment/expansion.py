"""The point about which each cell's effect is expanded to first order.

Under a pilot effect η, a cell has an expected mean μ in each arm, and a share π of treatment. Let
a = (−π, 1 − π), and let g be the slope of μ in the effect: 1, or μ itself for a relative effect.
One step of Fisher scoring from η then gives

    response = η + Σ a (total − μ · exposure) / information,   information = Σ a² g · exposure.

With the cell's own μ and π this is exactly the paper's difference of means, and at the cell's own
log ratio it is the paper's log ratio and delta method. A small cell may instead borrow μ and π from
a main-effects fit; it then needs only one arm, and randomisation keeps it unbiased.
"""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from tvmodel._types import Bools, Floats, Ints
from tvmodel.data.smoothing import additive_fit, multiplicative_fit
from tvmodel.data.totals import Totals
from tvmodel.linalg.sums import divide

_SMALL = 4.0
"""A cell borrows if it is expected to have fewer rows or units than this in its smaller arm."""


class ArmTotals(NamedTuple):
    """`totals` are arms × cells, of the outcome less `shift` times the exposure."""

    totals: Totals
    codes: Ints
    shift: float


@dataclass(frozen=True, eq=False)
class Expansion:
    """η, μ (less the shift), a and g of each cell, and whether it borrowed them.

    `reweighting` is a factor on the cell's precision.
    """

    effect: Floats
    means: Floats
    signs: Floats
    slopes: Floats
    borrowed: Bools
    reweighting: Floats | float = 1.0


def difference(arms: ArmTotals, borrow: bool = False) -> Expansion:
    """For an absolute effect, where the expansion is exact at any pilot."""
    total, exposure = arms.totals.total, arms.totals.exposure
    share, borrowed = _treated_share(arms, borrow)
    control, treated = total.sum(axis=1) / exposure.sum(axis=1)
    effect = np.full(len(share), treated - control)
    untreated, weight = total.sum(axis=0) - effect * exposure[1], exposure.sum(axis=0)
    baseline = divide(untreated, weight)
    if borrow:
        baseline = np.where(borrowed, additive_fit(arms.codes, untreated, weight), baseline)
    means = np.array([baseline, baseline + effect])
    return Expansion(effect, means, np.array([-share, 1 - share]), np.ones(means.shape), borrowed)


def log_ratio(arms: ArmTotals) -> Expansion:
    """About each cell's own log ratio. A cell gets no slope unless both its means are positive."""
    means = _own_means(arms)
    positive = (means > 0).all(axis=0)
    means[:, ~positive] = 0.0
    effect = np.log(divide(means[1], means[0]), out=np.zeros(len(arms.codes)), where=positive)
    return _multiplicative(arms, means, effect, borrow=False)


def linearised_ratio(arms: ArmTotals, effect: Floats | None, borrow: bool) -> Expansion:
    """About a pilot's log ratios, or else the overall one. It stays finite if an arm is all zero.

    A cell's precision is scaled by its fitted mean over its own, which makes its weight linear in
    its own total.
    """
    exposure = arms.totals.exposure
    if effect is None:
        control, treated = arms.totals.total.sum(axis=1) / exposure.sum(axis=1) + arms.shift
        effect = np.full(len(arms.codes), np.log(treated / control))
    at = _multiplicative(arms, _own_means(arms), effect, borrow)
    weight = exposure[0] + np.exp(effect) * exposure[1]
    fitted = _fitted_baseline(arms, at.slopes[0] * weight, weight, own=True)
    return replace(at, reweighting=np.where(at.borrowed, 1.0, divide(fitted, at.slopes[0])))


def _treated_share(arms: ArmTotals, borrow: bool) -> tuple[Floats, Bools]:
    """Each cell's π, and whether it is borrowed."""
    exposure = arms.totals.exposure
    share = divide(exposure[1], exposure.sum(axis=0))
    if not borrow:
        return share, np.zeros(len(share), dtype=bool)
    usual = exposure[1].sum() / exposure.sum()
    fitted = additive_fit(arms.codes, exposure[1], exposure.sum(axis=0))
    borrowed = arms.totals.pieces.sum(axis=0) * min(usual, 1 - usual) < _SMALL
    borrowed &= (fitted > usual / 10) & (1 - fitted > (1 - usual) / 10)
    return np.where(borrowed, fitted, share), borrowed


def _own_means(arms: ArmTotals) -> Floats:
    """With the shift restored, and exactly zero where only its rounding is left."""
    means = arms.totals.ratio + arms.shift
    means[(np.abs(means) <= 1e-12 * abs(arms.shift)) | (arms.totals.exposure <= 0)] = 0.0
    return means


def _multiplicative(arms: ArmTotals, means: Floats, effect: Floats, borrow: bool) -> Expansion:
    exposure, lift = arms.totals.exposure, np.exp(effect)
    share, borrowed = _treated_share(arms, borrow)
    observed, weight = (means * exposure).sum(axis=0), exposure[0] + lift * exposure[1]
    baseline = divide(observed, weight)
    if borrow:
        baseline = np.where(borrowed, _fitted_baseline(arms, observed, weight, own=False), baseline)
    share = share * lift / (1 - share + share * lift)
    slopes = np.array([baseline, baseline * lift])
    return Expansion(effect, slopes - arms.shift, np.array([-share, 1 - share]), slopes, borrowed)


def _fitted_baseline(arms: ArmTotals, observed: Floats, weight: Floats, own: bool) -> Floats:
    """The control mean of each cell, as a product over its levels."""
    totals, mean = arms.totals, observed.sum() / weight.sum()
    variance = totals.about(np.zeros(1)).sum() / totals.exposure.sum()
    information = weight * mean**2 / max(variance, 1e-12 * mean**2)
    factor = multiplicative_fit(arms.codes, observed, mean * weight, information, own)
    return np.asarray(mean * factor)
