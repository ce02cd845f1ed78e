"""If nothing stands out: what was sought, what could be missed, and how far the KPI swung."""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from tvmodel._types import Floats
from tvmodel.kpi.attribution import Attribution
from tvmodel.kpi.case import Case
from tvmodel.kpi.cycles import Cycle
from tvmodel.kpi.history.moves import WHOLE, Move
from tvmodel.kpi.history.panel import Panel
from tvmodel.kpi.history.shapes import Shape, test
from tvmodel.kpi.history.wander import POWER, Moments
from tvmodel.kpi.windows import Windows, stretch
from tvmodel.linalg.sums import sums
from tvmodel.summary.blocks import Block, where_of
from tvmodel.summary.labels import describe

_TYPICAL = 0.2
_STEADY = 0.05
"""A series wanders if white noise has less than this share of the laws' weight."""
_STRETCHES = 16


class Swings(NamedTuple):
    """A sentence on a KPI that wanders, and the ends of its widest swing."""

    said: list[str]
    widest: Windows | None = None


class _Typical(NamedTuple):
    """The level whose `share` of the volume is nearest to a fifth."""

    block: Block
    share: float
    words: str


def swings(case: Case, felt: Sequence[Cycle], moves: Sequence[Move]) -> Swings:
    """The largest fall and rise between two stretches, if the KPI wanders apart from its moves."""
    history, record = case.history, case.record
    if (series := history.series(None, WHOLE)) is None:
        return Swings([])
    moments = Moments.of_noise(series, history.known(moves))
    drifts = any(own.shape.is_drift and not own.block.axes for own in moves)
    if moments.freedom < 1 or (moments.weights[0] > _STEADY and not drifts):
        return Swings([])
    places = np.flatnonzero(record.usable)
    width = stretch(felt, places, len(places) // _STRETCHES)
    amount, exposure = (
        np.convolve(own[places], np.ones(width), "valid")
        for own in record.every.in_each(WHOLE.holds(record.every.layout.codes))
    )
    means, found = amount / exposure, []
    for way, verb in ((-1, "fall"), (1, "rise")):
        moved = way * means[width:] - np.minimum.accumulate(way * means[:-width])
        last = int(moved.argmax()) + width
        first = int((way * means[: last - width + 1]).argmin())
        if moved.max() > 0:
            ends = [places[at : at + width].tolist() for at in (first, last)]
            size = f"{moved.max() / means[first]:.0%}" if means.min() > 0 else f"{moved.max():.3g}"
            words = " to ".join(map(record.timeline.words, ends))
            found.append((moved.max(), f"largest {verb} was {size}, from {words}", Windows(*ends)))
    if not found:
        return Swings([])
    said = f"{record.every.name} is not steady. Its {'; and its '.join(own[1] for own in found)}."
    return Swings([said], max(found, key=lambda own: own[0])[2])


def of_a_series(case: Case) -> list[str]:
    """Where events were sought, and the sizes that would usually have been found."""
    history, places = case.history, np.flatnonzero(case.record.usable)
    middle, count = int(places[len(places) // 2]), len(case.record.usable)
    step, typical = Shape(middle, count, count), _typical(case)
    trials: list[tuple[int | None, Block, Shape, str]] = [
        (None, WHOLE, step, "a lasting change of {} in the whole"),
        (None, WHOLE, Shape(middle, middle + 1, count), "one of {} for a single period"),
    ]
    if typical and len(case.steps) == 1:
        trials.append((0, typical.block, step, "a lasting change of {} " + typical.words))
    sizes = []
    for aspect, block, shape, words in trials:
        if (series := history.series(aspect, block)) and (
            own := test(series, shape, history.seasons)
        ):
            size = own.verdict.detectable(history.needed(aspect, block) + shape.cost, own.tails)
            sizes.append(words.replace("{}", _size(history.panel(aspect), size, block), 1))
    where = f"the whole and in {_segments(case)}" if typical else "the whole"
    missed = [f"These could have gone unnoticed: {'; '.join(sizes)}."] * bool(sizes)
    return [f"The search covered {len(places):,} periods, in {where}.", *missed]


def of_two_periods(case: Case, windows: Windows, found: Attribution) -> list[str]:
    """Where causes were sought, and the size that would usually have been found."""
    if not (typical := _typical(case)):
        return []
    fit, level = found.rate, case.explainer.level
    error = fit.average.se / (1 + fit.average.estimate if fit.relative else 1)
    error /= math.sqrt(typical.share * (1 - typical.share))
    scale = 1.0 if fit.relative else abs(found.before)
    if windows.before and len(case.steps) == 1 and (sides := case.sides(windows)):
        panel, series = case.history.panel(0), case.history.series(0, typical.block)
        if usual := series and case.history.usual_error(series, *sides):
            share = usual.error
            if panel.is_in_units:
                share *= _units(panel, typical.block) / (abs(found.before) or 1.0)
            error = max(error, share * scale)
    needed = -2 * math.log(level / 2) + case.space.cost(typical.block)
    size = (math.sqrt(needed) + POWER) * error
    said = [f"Causes were sought in {_segments(case)}."]
    if math.isfinite(size) and not found.trends:
        amount = _percent(size / scale) if scale else f"{size:.2g}"
        said.append(f"A change of {amount} {typical.words} could have gone unnoticed.")
    return said


def _typical(case: Case) -> _Typical | None:
    every, found = case.record.every, []
    volume: Floats = every.groups.exposure if every.is_ratio else np.abs(every.amounts)
    layout, volume = every.layout, sums(every.cell, volume, len(every.layout.codes))
    for axis, size in enumerate(layout.sizes if volume.any() else ()):
        shares = sums(layout.codes[:, axis], volume, size) / volume.sum()
        for level in np.flatnonzero((shares > 0) & (shares < 1 - 1e-9)):
            found.append((abs(math.log(shares[level] / _TYPICAL)), axis, level, shares[level]))
    if not found:
        return None
    _, axis, level, share = min(found)
    block = Block.of({axis: np.arange(layout.sizes[axis]) == level})
    label = describe(where_of(block, layout), {own.name: own.coding for own in layout.axes})
    return _Typical(block, share, f"where {label} ({share:.0%} of the volume)")


def _segments(case: Case) -> str:
    names = (axis.name for axis in case.record.every.layout.axes if axis.graph.size > 1)
    return f"the segments of {', '.join(names)}"


def _units(panel: Panel, block: Block) -> float:
    """A block's mean amount in the panel, which turns a ratio into the KPI's own units."""
    amount, exposure = panel.sums(block.holds(panel.layout.codes))
    return float(amount.sum() / exposure.sum())


def _size(panel: Panel, size: float, block: Block) -> str:
    if panel.is_in_units:
        return f"{size * _units(panel, block):.2g}"
    return _percent(size)


def _percent(share: float) -> str:
    return f"{float(f'{100 * share:.2g}'):,g}%" if share < 100 else "any size"
