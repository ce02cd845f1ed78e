"""The folds of cross-validation. Each keeps the whole graph, and the terms' weights."""

from __future__ import annotations

import math
import numbers
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from tvmodel._types import Floats, Ints
from tvmodel.compiler.objective import Objective
from tvmodel.data.sample import Sample
from tvmodel.errors import TVModelError, check_count, counted
from tvmodel.linalg.sums import divide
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


@dataclass(frozen=True, eq=False)
class Rows:
    """The usable rows, one by one, with each one's group or fold if the user gave those."""

    sample: Sample
    groups: Ints | None = None
    folds: Ints | None = None

    def only(self, chosen: Ints) -> Rows:
        """Some of them, in order."""
        groups, folds = (
            None if own is None else np.unique(own[chosen], return_inverse=True)[1]
            for own in (self.groups, self.folds)
        )
        return Rows(self.sample.rows(chosen), groups, folds)

    def valued(self, totals: Floats, weights: Floats) -> Rows:
        """Those that have any of these weights, with the values that make these totals."""
        sample = replace(self.sample, value=divide(1.0 * totals, weights), weight=weights)
        return replace(self, sample=sample).only(np.flatnonzero(weights > 0))

    def split(self, share: float, rng: np.random.Generator) -> tuple[Rows, Rows]:
        """The rest, and this share of each cell or of the groups. The values play no part."""
        count = len(self.sample.value) if self.groups is None else int(self.groups.max()) + 1
        order = rng.permutation(count)
        if self.groups is None and self.sample.operator is None:
            order = order[np.argsort(self.sample.cells[1][order], kind="stable")]
        is_kept = np.empty(count, dtype=bool)
        is_kept[order] = np.diff(np.floor(share * np.arange(count + 1) + rng.random())) > 0
        if is_kept.all() or not is_kept.any():
            raise TVModelError(f"holdout={share:g} leaves no rows on one side of the split.")
        is_kept = is_kept if self.groups is None else is_kept[self.groups]
        return self.only(np.flatnonzero(~is_kept)), self.only(np.flatnonzero(is_kept))


def read_rows(posed: Posed, source: Source | None, folds: Any, groups: Any) -> Rows | None:
    """The rows, as `select`'s arguments label them. An experiment has none."""
    is_count = _is_count(folds, groups)
    if not posed.has_rows:
        if not is_count or groups is not None or not posed.scaled:
            raise TVModelError(
                "An experiment's folds are drawn from its cells' standard errors, so `folds` must "
                "be a number, with no `groups`; or use criterion='bic'."
            )
        return None
    if source is None:
        raise TVModelError(
            "Cross-validation and holdout read the rows again, and a copied or pickled problem has "
            "none; compile the model where you select, or use criterion='bic'."
        )
    rows = labelled_rows(source, folds, groups)
    _check_unchanged(posed, rows.sample)
    return rows


def labelled_rows(source: Source, folds: Any, groups: Any) -> Rows:
    """The usable rows, with the folds or the groups that these arguments give them."""
    is_count = _is_count(folds, groups)
    labels = groups if is_count else folds
    sample = source.rows(labels if isinstance(labels, str) else None)
    if labels is None or _is_list_of_splits(folds):
        return Rows(sample)
    if is_count:
        return Rows(sample, groups=_labels(labels, sample, "groups"))
    return Rows(sample, folds=_labels(labels, sample, "folds"))


def make_folds(posed: Posed, rows: Rows | None, folds: Any, rng: np.random.Generator) -> list[Fold]:
    """The folds of these rows, or else of an experiment's cells."""
    if rows is None:
        return list(_thinned(posed.objective, folds, rng))
    sample, fold = rows.sample, rows.folds
    if _is_list_of_splits(folds):
        splits = [(_rows(train, sample), _rows(test, sample)) for train, test in folds]
    else:
        fold = assigned(posed, sample, folds, rows.groups, rng) if fold is None else fold
        splits = [
            (np.flatnonzero(fold != k), np.flatnonzero(fold == k)) for k in range(fold.max() + 1)
        ]
    if not all(len(train) and len(test) for train, test in splits):
        raise TVModelError("Each fold needs rows to fit and other rows to hold out; one has none.")
    return [_fold(posed, sample, *split) for split in splits]


def training_on(posed: Posed, sample: Sample, rows: Ints, fill_gaps: bool = False) -> Objective:
    """The objective on some of the rows."""
    kept = sample.part(rows, posed.family)
    kept = _without_gaps(kept, posed.family.loss.domain) if fill_gaps else kept
    try:
        fit = DataFit.of(posed.design_on(kept), loss_of(kept, posed.family))
    except TVModelError as error:
        raise TVModelError(f"One fold cannot be fitted. {error} Use criterion='aic'.") from None
    return replace(posed.objective, fit=fit)


def _fold(posed: Posed, sample: Sample, train: Ints, test: Ints) -> Fold:
    objective, held = posed.objective, sample.part(test, posed.family)
    return Fold(
        training_on(
            posed, sample, train, objective.loss.is_separable and is_banded(objective.compact)
        ),
        posed.design_on(held, centred=False),
        loss_of(held, posed.family),
        float(sample.weight[test].sum()),
    )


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


def assigned(
    posed: Posed, sample: Sample, count: int, groups: Ints | None, rng: np.random.Generator
) -> Ints:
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
        order = order[np.argsort(_strata(posed, sample)[order], kind="stable")]
        runs = np.tile(np.arange(count), (math.ceil(units / count), 1))
        fold[order] = rng.permuted(runs, axis=1).ravel()[:units]
        return fold
    sizes, loads = np.bincount(groups), [0] * count
    for group in order[np.argsort(-sizes[order], kind="stable")].tolist():
        fold[group] = lightest = loads.index(min(loads))
        loads[lightest] += int(sizes[group])
    return fold[groups]


def _strata(posed: Posed, sample: Sample) -> Floats | Ints:
    """The order in which rows are dealt. Classes and events come first, to be shared evenly."""
    if sample.operator is not None:
        return np.arange(len(sample.value))
    is_binary = posed.family.loss.domain == (0, 1) and np.isin(sample.value, (0, 1)).all()
    first = sample.value if sample.classes or is_binary else sample.event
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


def _is_count(folds: Any, groups: Any) -> bool:
    if isinstance(folds, numbers.Number):
        check_count("folds", folds, 2)
        return True
    if groups is not None:
        raise TVModelError(
            "`groups` is for a number of folds, but `folds` already assigns the rows."
        )
    return False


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
    precision = objective.loss.weights
    noise = rng.standard_normal((count, len(precision))) * np.sqrt(count / precision)
    for own in noise - noise.mean(axis=0):
        training, held = _apart(objective, own, 1 / count)
        yield Fold(training, objective.design, held, float(held.weights.sum()))


def normal_halves(
    objective: Objective, share: float, rng: np.random.Generator
) -> tuple[Objective, Loss]:
    """Split each into two, of which the second has this share of the precision."""
    spread = np.sqrt((1 - share) / (share * objective.loss.weights))
    return _apart(objective, spread * rng.standard_normal(len(spread)), share)


def _apart(objective: Objective, noise: Floats, share: float) -> tuple[Objective, Loss]:
    design, response, precision = objective.design, objective.loss.y, objective.loss.weights
    rest = Quadratic(design, response - noise * share / (1 - share), precision * (1 - share))
    training = replace(objective, fit=DataFit.of_squares(rest, objective.loss.constant))
    return training, squared_error(response + noise, precision * share)
