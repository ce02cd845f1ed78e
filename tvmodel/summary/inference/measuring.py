"""From chosen blocks to their estimates, intervals and importances."""

from __future__ import annotations

import math
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import NamedTuple

import numpy as np

from tvmodel._types import Bools, Floats
from tvmodel.data.cells import Cells, Overall
from tvmodel.linalg.sums import divide
from tvmodel.summary.blocks import Block
from tvmodel.summary.effects import Estimate, Heterogeneity, Step
from tvmodel.summary.inference.estimation import Estimation
from tvmodel.summary.inference.holdout import NO_HOLDOUT, Holdout
from tvmodel.summary.inference.selective import Event, Limits, hybrid

_RUNAWAY_LOG_RATIO, _RUNAWAY_VARIANCE = 4.0, 9.0
"""A log ratio beyond both is on its way to infinity."""


@dataclass(frozen=True, eq=False)
class Chosen:
    """Blocks to measure, and what is known from choosing them."""

    blocks: Sequence[Block]
    intercept: bool
    cells: Cells
    """For a relative effect, these are linearised about the blocks' fit."""
    null_cells: Cells
    """The same, linearised about one effect common to all cells."""
    dispersion: float | None
    """None, if it is to be estimated from the residuals."""
    holdout: Holdout = NO_HOLDOUT
    path: tuple[Step, ...] = ()
    recurrences: Mapping[Block, float] = field(default_factory=dict)
    notes: tuple[str, ...] = ()
    event: Event | None = None
    """What the search did, if intervals are to allow for it."""
    heterogeneity: Heterogeneity | None = None
    alternatives: Mapping[Block, Sequence[Block]] = field(default_factory=dict)


class Measurement(NamedTuple):
    """One block's numbers. It is `separated` if one arm has no events in it."""

    block: Block
    estimate: Estimate
    importance: float
    separated: bool = False
    corrected: float | None = None
    plain: Estimate | None = None


class Measured(NamedTuple):
    """The baseline, and each block that the cells can tell from the others."""

    baseline: float
    blocks: list[Measurement]
    fit: Estimation
    widening: Floats
    """How much the search adds to the square of each interval's lower and upper reach."""

    def of_mean(self, inside: Bools) -> tuple[float, float]:
        """The same for the mean effect of some cells, which moves with each block's estimate.

        This is Zou and Donner's method of variance estimates recovery.
        """
        fit, skipped = self.fit, int(self.fit.intercept)
        slopes = divide(
            inside @ fit.weights, fit.inverse.diagonal() * (inside @ fit.cells.precision)
        )
        slopes = slopes[skipped:, None]
        below, above = (
            slopes**2 * np.where(slopes > 0, self.widening, self.widening[:, ::-1])
        ).sum(0)
        return float(below), float(above)


def measure(chosen: Chosen, relative: bool) -> Measured:
    """Weighted least squares on the blocks, in the part of the information that is held out."""
    fit = Estimation.of(chosen.holdout.measuring(chosen.cells), chosen.blocks, chosen.intercept)
    dispersion = fit.dispersion.factor if chosen.dispersion is None else chosen.dispersion
    errors, freedom = fit.errors(dispersion)
    found, limits = (
        list[Measurement](),
        chosen.event.limits(fit.blocks) if chosen.event else None,
    )
    widening = np.zeros((len(fit.blocks), 2))
    for place, block in enumerate(fit.blocks, int(fit.intercept)):
        value = fit.estimates[place]
        variance = max(fit.inverse[place, place] * dispersion, (1e-15 * value) ** 2, 1e-300)
        numbers = float(value), float(errors[place]), float(freedom[place]), relative
        own = Measurement(block, t_estimate(*numbers), importance=float(value**2 / variance) - 2)
        if limits is not None:
            own, widening[len(found)] = _after_selection(own, *numbers, limits[len(found)])
        found.append(own)
    if fit.cells.relinearise is not None and fit.cells.may_diverge:
        for place, own in _continuity_corrections(chosen, fit, dispersion):
            widening[place] = 0.0
            found[place] = own if limits is None else _tested_after_selection(own, limits[place])
    baseline = float(fit.estimates[0]) if fit.intercept else 0.0
    baseline = math.expm1(min(baseline, 700.0)) if relative else baseline
    return Measured(baseline, found, fit, widening)


def _continuity_corrections(
    chosen: Chosen, fit: Estimation, dispersion: float
) -> Iterator[tuple[int, Measurement]]:
    """New numbers for each ratio that diverged because one arm has no events in its block.

    The p-value is that of the score test, whose z² is about the number of events that were
    expected. The estimate sets half an event against that number.
    """
    skipped = int(fit.intercept)
    values, variances = fit.estimates[skipped:], fit.inverse.diagonal()[skipped:]
    runaway = (np.abs(values) > _RUNAWAY_LOG_RATIO) & (variances > _RUNAWAY_VARIANCE)
    if not runaway.any():
        return
    test = Estimation.of(chosen.holdout.measuring(chosen.null_cells), fit.blocks, fit.intercept)
    if test.blocks != fit.blocks:
        return
    scores = test.estimates / test.errors(dispersion)[0]
    for place in np.flatnonzero(runaway).tolist():
        z = abs(float(scores[skipped + place]))
        log_ratio = math.copysign(math.log1p(2 * z**2), values[place])
        estimate = t_estimate(log_ratio, math.sqrt(2), math.inf, relative=True)
        estimate = replace(estimate, p_value=math.erfc(z / math.sqrt(2)))
        yield place, Measurement(fit.blocks[place], estimate, z**2 - 2, separated=True)


def _tested_after_selection(own: Measurement, limits: Limits) -> Measurement:
    """For a separated block: its score test, given that the score passed its threshold."""
    z = math.sqrt(own.importance + 2)
    passed = limits._replace(down=z - math.sqrt(max(limits.threshold, 0.0)), up=math.inf)
    estimate = replace(own.estimate, p_value=hybrid(z, 1.0, math.inf, passed).p_value)
    return own._replace(estimate=estimate, corrected=estimate.estimate, plain=own.estimate)


def _after_selection(
    own: Measurement, value: float, se: float, freedom: float, relative: bool, limits: Limits
) -> tuple[Measurement, Floats]:
    """With an interval and a p-value that allow for the search; and the interval's widening."""
    own = own._replace(corrected=own.estimate.estimate, plain=own.estimate)
    if not (math.isfinite(value) and 0 < se < math.inf):
        return own, np.zeros(2)
    *ends, p_value = hybrid(value, se, freedom, limits)
    low, high, corrected = (math.expm1(min(v, 700.0)) if relative else v for v in ends)
    estimate = replace(own.estimate, interval=(low, high), p_value=p_value)
    reaches = np.array([ends[:2], t_estimate(value, se, freedom, False).interval]) - value
    return own._replace(estimate=estimate, corrected=corrected), reaches[0] ** 2 - reaches[1] ** 2


def t_estimate(
    value: float, se: float, freedom: float, relative: bool, widening: Sequence[float] = (0, 0)
) -> Estimate:
    """A value with Student's interval and p-value. A log ratio becomes a fractional change.

    `widening` is added to the squares of the interval's lower and upper reach.
    """
    from scipy.special import stdtrit

    value, se, freedom = float(value), float(se), min(freedom, 1e12)
    reach = float(stdtrit(freedom, 0.975)) * se
    below, above = (math.sqrt(1 + own / reach**2) if own > 0 < reach else 1.0 for own in widening)
    low, high = value - reach * below, value + reach * above
    p_value = Overall(value, se * (below if value > 0 else above), freedom).p_value
    if relative:
        change, low, high = (math.expm1(min(v, 700.0)) for v in (value, low, high))
        return Estimate(change, se * (1 + change), (low, high), p_value)
    return Estimate(value, se, (low, high), p_value)
