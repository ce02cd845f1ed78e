"""What the covariates predict of the outcome, to be taken out of it (regression adjustment).

The fit is a ridge regression on the terms' levels, and on runs of ordered levels, by backfitting.
Each set of coefficients has its own penalty, by empirical Bayes. It is cross-fitted: a row's
prediction does not depend on its own outcome, so the usual errors hold however well it predicts.
"""

from __future__ import annotations

import math
from collections.abc import Iterator, Sequence
from dataclasses import replace

import numpy as np

from tvmodel._types import Floats, Ints
from tvmodel.data.experiment.comparison import Comparison
from tvmodel.data.levels.layout import Layout
from tvmodel.errors import TVModelError
from tvmodel.linalg.sums import divide, sums

_FOLDS, _SWEEPS = 5, 4
_LARGE_CELL = 40
"""Sums by cell cannot be split by row, so whole cells are dealt into folds. A cell of n rows, if n
is at least this, helps to predict itself, which understates a standard error by at most 1/n."""
_FEWEST_RUNS = 3


def adjusted(table: Comparison, terms: Sequence[tuple[int, ...]], seed: int) -> Comparison:
    """The table with each group's prediction, from these terms."""
    groups, metric, totals = table.groups, table.metric, table.groups.totals
    _check_adjustable(table)
    size = groups.size(metric.has_denominator)
    means = divide(sums(groups.arm, totals.total), sums(groups.arm, totals.exposure))[groups.arm]
    left = totals.total - means * totals.exposure
    squares = float(totals.about(means).sum())
    if groups.stratum is not None:
        baseline = divide(sums(groups.stratum, left), sums(groups.stratum, size))[groups.stratum]
        squares -= float(baseline**2 @ divide(size**2, totals.pieces))
        left = left - baseline * size

    dealt = groups.cell if groups.unit is None else groups.unit
    fold = (np.random.default_rng([seed, 4]).permutation(int(dealt.max()) + 1) % _FOLDS)[dealt]
    is_large = (table.size >= _LARGE_CELL)[groups.cell] & (groups.unit is None)
    predicted = np.zeros(len(left))
    for held_out in range(_FOLDS):
        used = (fold != held_out) | is_large
        total, weight = (sums(groups.cell, used * own, len(table.size)) for own in (left, size))
        fitted = _backfit(table.layout, terms, total, weight, squares / size.sum())
        predicted[fold == held_out] = fitted[groups.cell[fold == held_out]]

    # With units, the penalties are too small for terms that vary only among them.
    if groups.unit is not None:
        theirs, seen = sums(groups.unit, predicted * size), sums(groups.unit, left)
        predicted *= np.clip(divide(theirs @ seen, theirs @ theirs), 0.0, 1.0)
    found = replace(table, groups=replace(groups, predicted=predicted))
    gain = 1 - (found.overall().se / before) ** 2 if (before := table.overall().se) > 0 else 0.0
    note = f"Adjusting for the covariates removed {max(gain, 0):.0%} of the average's variance."
    return replace(found, notes=(*table.notes, note))


def _check_adjustable(table: Comparison) -> None:
    groups, metric = table.groups, table.metric
    if metric.quantile is not None:
        reason = "a quantile of adjusted values is not the outcome's"
    elif groups.known is not None:
        reason = "known variances describe the outcome as it is"
    elif metric.has_denominator and groups.weight is not None and groups.unit is None:
        reason = "the sums of a weighted ratio do not give its adjusted variance; name a `unit`"
    else:
        return
    raise TVModelError(f"adjust=True cannot be used here: {reason}.")


def _backfit(
    layout: Layout, terms: Sequence[tuple[int, ...]], total: Floats, weight: Floats, spread: float
) -> Floats:
    """Each cell's prediction. `spread` is the variance of a unit of weight, before any fit."""
    fitted, values = np.zeros(len(total)), dict[int, Floats]()
    for _ in range(_SWEEPS if weight.any() and spread > 0 else 0):
        for place, nodes in enumerate(_groupings(layout, terms)):
            explained = float(fitted @ (2 * total - weight * fitted)) / weight.sum()
            mass, old = sums(nodes, weight), values.get(place, 0.0)
            partial = sums(nodes, total - weight * fitted) + mass * old
            values[place] = _ridge(partial, mass, max(spread - explained, 1e-3 * spread))
            fitted += (values[place] - old)[nodes]
    return fitted


def _groupings(layout: Layout, terms: Sequence[tuple[int, ...]]) -> Iterator[Ints]:
    """Each cell's node in each term: first with long runs of ordered levels as one, then finer."""
    for axes in terms:
        sizes = np.array([layout.sizes[axis] for axis in axes])
        is_ordered = np.array([layout.axes[a].graph.kind in ("chain", "cycle") for a in axes])
        doublings = np.log2(np.maximum(sizes // _FEWEST_RUNS, 1)).astype(int) * is_ordered
        for step in range(doublings.max() + 1):
            nodes = np.zeros(len(layout.codes), dtype=np.int64)
            for axis, size, shift in zip(axes, sizes, np.maximum(doublings - step, 0), strict=True):
                nodes = nodes * ((size >> shift) + 1) + (layout.codes[:, axis] >> shift)
            yield nodes


def _ridge(total: Floats, weight: Floats, noise: float) -> Floats:
    """The nodes' means, shrunk by how far their chi-square is above two deviations of noise's."""
    count = np.count_nonzero(weight)
    excess = float(divide(total**2, weight).sum()) / noise - count - 2 * math.sqrt(2 * count)
    return total / (weight + weight.sum() / excess) if excess > 0 else np.zeros(len(total))
