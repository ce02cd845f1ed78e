"""From chosen blocks to their estimates, intervals and importances."""

from __future__ import annotations

import math
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import NamedTuple

import numpy as np

from tvmodel.data.cells import Cells
from tvmodel.summary.blocks import Block
from tvmodel.summary.effects import Estimate, Step
from tvmodel.summary.inference.estimation import Estimation
from tvmodel.summary.inference.holdout import NO_HOLDOUT, Holdout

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


class Measurement(NamedTuple):
    """One block's numbers. It is `separated` if one arm has no events in it."""

    block: Block
    estimate: Estimate
    importance: float
    separated: bool = False


class Measured(NamedTuple):
    """The baseline, and each block that the cells can tell from the others."""

    baseline: float
    blocks: list[Measurement]


def measure(chosen: Chosen, relative: bool) -> Measured:
    """Weighted least squares on the blocks, in the part of the information that is held out."""
    fit = Estimation.of(chosen.holdout.measuring(chosen.cells), chosen.blocks, chosen.intercept)
    dispersion = fit.dispersion.factor if chosen.dispersion is None else chosen.dispersion
    errors, freedom = fit.errors(dispersion)
    found = []
    for place, block in enumerate(fit.blocks, int(fit.intercept)):
        value = fit.estimates[place]
        variance = max(fit.inverse[place, place] * dispersion, (1e-15 * value) ** 2, 1e-300)
        estimate = t_estimate(value, errors[place], freedom[place], relative)
        found.append(Measurement(block, estimate, importance=float(value**2 / variance) - 2))
    if fit.cells.relinearise is not None:
        for place, corrected in _continuity_corrections(chosen, fit, dispersion):
            found[place] = corrected
    baseline = float(fit.estimates[0]) if fit.intercept else 0.0
    return Measured(math.expm1(baseline) if relative else baseline, found)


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


def t_estimate(value: float, se: float, freedom: float, relative: bool) -> Estimate:
    """A value with Student's interval and p-value. A log ratio becomes a fractional change."""
    from scipy.special import stdtr, stdtrit

    value, se, freedom = float(value), float(se), min(freedom, 1e12)
    reach = float(stdtrit(freedom, 0.975)) * se
    z = abs(value) / se if se else math.inf if value else 0.0
    low, high, p_value = value - reach, value + reach, float(2 * stdtr(freedom, -z))
    if relative:
        change, low, high = (math.expm1(min(v, 700.0)) for v in (value, low, high))
        return Estimate(change, se * (1 + change), (low, high), p_value)
    return Estimate(value, se, (low, high), p_value)
