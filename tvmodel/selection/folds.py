"""The folds of cross-validation. Each keeps the whole graph, and the terms' weights."""

from __future__ import annotations

import math
import numbers
from collections.abc import Iterator, Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from tvmodel._types import Floats, Ints
from tvmodel.compiler.objective import Objective
from tvmodel.data.sample import Sample
from tvmodel.errors import TVModelError, check_count, counted
from tvmodel.posing import Posed, Source, loss_of
from tvmodel.program.design import Design
from tvmodel.program.fit import DataFit
from tvmodel.program.loss import Loss, squared_error
from tvmodel.program.quadratic import Quadratic
from tvmodel.solvers.suitability import is_banded

_FAINT = 0.01
"""Weights much further apart than this would cost the banded route its accuracy."""


class Fold(NamedTuple):
    """What to fit; and the `held_out` cells, with their loss and their total weight."""

    training: Objective
    held_out: Design
    loss: Loss
    weight: float


def make_folds(
    posed: Posed, source: Source | None, folds: Any, groups: Any, seed: int
) -> list[Fold]:
    """The folds that `select`'s arguments describe."""
    rng, is_count = np.random.default_rng(seed), isinstance(folds, numbers.Number)
    if is_count:
        check_count("folds", folds, 2)
    elif groups is not None:
        raise TVModelError(
            "`groups` is for a number of folds, but `folds` already assigns the rows."
        )
    if not posed.has_rows:
        if not is_count or groups is not None or not posed.scaled:
            raise TVModelError(
                "An experiment's folds are drawn from its cells' standard errors, so `folds` must "
                "be a number, with no `groups`; or use criterion='bic'."
            )
        return list(_thinned(posed.objective, folds, rng))
    if source is None:
        raise TVModelError(
            "Cross-validation reads the rows again, and a copied or pickled problem has none; "
            "compile the model where you select, or use criterion='bic'."
        )
    labels = groups if is_count else folds
    sample = source.rows(labels if isinstance(labels, str) else None)
    _check_unchanged(posed, sample)
    if _is_list_of_splits(folds):
        splits = [(_rows(train, sample), _rows(test, sample)) for train, test in folds]
    else:
        label = (
            None if labels is None else _labels(labels, sample, "groups" if is_count else "folds")
        )
        fold = label if not is_count and label is not None else _assigned(sample, folds, label, rng)
        splits = [
            (np.flatnonzero(fold != k), np.flatnonzero(fold == k)) for k in range(fold.max() + 1)
        ]
    if not all(len(train) and len(test) for train, test in splits):
        raise TVModelError("Each fold needs rows to fit and other rows to hold out; one has none.")
    return [_fold(posed, sample, *split) for split in splits]


def _fold(posed: Posed, sample: Sample, train: Ints, test: Ints) -> Fold:
    objective, family = posed.objective, posed.family
    kept, held = sample.part(train, family), sample.part(test, family)
    if objective.loss.is_separable and is_banded(objective.compact):
        kept = _without_gaps(kept, family.loss.domain)
    try:
        fit = DataFit.of(posed.design_on(kept), loss_of(kept, family))
    except TVModelError as error:
        raise TVModelError(f"One fold cannot be fitted. {error} Use criterion='aic'.") from None
    training = replace(objective, fit=fit)
    weight = float(sample.weight[test].sum())
    return Fold(training, posed.design_on(held, centred=False), loss_of(held, family), weight)


def _without_gaps(sample: Sample, domain: tuple[float, float]) -> Sample:
    """The sample on one covariate, with a faint piece at each empty level, linearly interpolated.

    That barely changes the fit, and keeps it on the banded route, which is far faster.
    """
    from scipy.interpolate import make_interp_spline

    layout = sample.layout
    levels, pieces = np.unique(layout.codes[:, 0], return_index=True)
    if len(layout.axes) > 1 or len(levels) < 2:
        return sample
    empty = np.setdiff1d(np.arange(layout.sizes[0]), levels)
    known = np.column_stack([sample.value, sample.offset])[pieces]
    value, offset = make_interp_spline(levels, known, k=1)(empty).T
    if np.isfinite(domain).any():
        value = value.clip(sample.value.min(), sample.value.max())
    weight = _FAINT * np.interp(empty, levels, sample.weight[pieces])
    return replace(
        sample,
        layout=replace(layout, codes=np.append(layout.codes, empty)[:, None]),
        value=np.append(sample.value, value),
        weight=np.append(sample.weight, weight),
        offset=np.append(sample.offset, offset),
    )


def _assigned(sample: Sample, count: int, groups: Ints | None, rng: np.random.Generator) -> Ints:
    """Each row's fold. Every run of `count` rows, in the order of the cells, has one of each.

    So each cell is split evenly, and on a chain a held-out node has neighbours that are not.
    Groups are dealt from the largest down, each to the fold that has the fewest rows so far.
    """
    units = len(sample.value) if groups is None else int(groups.max()) + 1
    if units < count:
        have = counted(units, "row" if groups is None else "group")
        raise TVModelError(f"folds={count} is more than the {have} that there are to hold out.")
    order, fold = rng.permutation(units), np.empty(units, dtype=np.int64)
    if groups is None:
        order = order[np.argsort(_strata(sample)[order], kind="stable")]
        runs = np.tile(np.arange(count), (math.ceil(units / count), 1))
        fold[order] = rng.permuted(runs, axis=1).ravel()[:units]
        return fold
    sizes, loads = np.bincount(groups), [0] * count
    for group in order[np.argsort(-sizes[order], kind="stable")].tolist():
        fold[group] = lightest = loads.index(min(loads))
        loads[lightest] += int(sizes[group])
    return fold[groups]


def _strata(sample: Sample) -> Floats | Ints:
    """The order in which rows are dealt. Classes and events come first, to be shared evenly."""
    if sample.operator is not None:
        return np.arange(len(sample.value))
    first = sample.value if sample.classes else sample.event
    return sample.cells[1] if first is None else first * len(first) + sample.cells[1]


def _labels(given: Any, sample: Sample, argument: str) -> Ints:
    """The usable rows' labels, numbered from 0."""
    assert sample.used is not None
    values = sample.labels
    if values is None:
        values = np.asarray(given, dtype=object)
        if values.shape != sample.used.shape:
            raise TVModelError(
                f"{argument} must name a column, or have one label for each of the data's "
                f"{counted(len(sample.used), 'row')}; it has the shape {values.shape}."
            )
        values = values[sample.used]
    codes = pd.factorize(values)[0]
    if (codes < 0).any():
        raise TVModelError(f"{argument} has no label for {counted((codes < 0).sum(), 'row')}.")
    return np.asarray(codes, dtype=np.int64)


def _is_list_of_splits(folds: Any) -> bool:
    return (
        isinstance(folds, Sequence)
        and len(folds) > 0
        and all(
            isinstance(pair, Sequence) and len(pair) == 2 and np.ndim(pair[0]) for pair in folds
        )
    )


def _rows(given: Any, sample: Sample) -> Ints:
    """The places in the sample of the data's rows with these numbers, if they are usable."""
    assert sample.used is not None
    try:
        rows = np.arange(len(sample.used))[np.asarray(given)]
    except IndexError:
        raise TVModelError(
            f"The (train, test) pairs of `folds` must hold row numbers below {len(sample.used):,}."
        ) from None
    return np.asarray((np.cumsum(sample.used) - 1)[rows[sample.used[rows]]])


def _check_unchanged(posed: Posed, sample: Sample) -> None:
    """The problem holds the user's frame and not a copy, so it may have been edited since."""
    objective, zero = posed.objective, np.zeros(posed.objective.design.width)
    codings = posed.labels.codings
    same = sample.count == posed.count and all(
        axis.graph.size == len(codings[axis.name].levels) for axis in sample.layout.axes
    )
    own = loss_of(sample, posed.family)
    loss = own.value(np.full(len(own.y), objective.fit.null_intercept))
    if not same or not math.isclose(loss, objective.value(zero, 0.0), rel_tol=1e-4, abs_tol=1e-9):
        raise TVModelError("The data have changed since they were compiled; compile them again.")


def _thinned(objective: Objective, count: int, rng: np.random.Generator) -> Iterator[Fold]:
    """Split each normal response into `count` independent ones, whose mean it is."""
    design, response, precision = objective.design, objective.loss.y, objective.loss.weights
    noise = rng.standard_normal((count, design.height)) * np.sqrt(count / precision)
    share = precision / count
    for own in noise - noise.mean(axis=0):
        rest = Quadratic(design, response - own / (count - 1), share * (count - 1))
        training = replace(objective, fit=DataFit.of_squares(rest, objective.loss.constant))
        yield Fold(training, design, squared_error(response + own, share), float(share.sum()))
