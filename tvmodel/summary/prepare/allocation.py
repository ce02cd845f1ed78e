"""A covariate over which the share treated varies, beyond what the design explains.

Either the split was meant to vary with it, and the arms must be compared within it; or the
treatment changed it, and they must not. The data cannot tell which. If the user declared a design,
it is believed, and the covariate is kept out of the search. If not, the covariate becomes a
stratum, as long as that keeps nearly all the rows.
"""

from __future__ import annotations

import warnings
from collections.abc import Collection, Sequence
from typing import NamedTuple

import numpy as np

from tvmodel.data.checks import LEVEL, Check
from tvmodel.data.experiment.comparison import Comparison
from tvmodel.data.experiment.groups import crossed
from tvmodel.data.experiment.imbalance import Imbalance, imbalances
from tvmodel.data.levels.axes import Axis
from tvmodel.data.levels.layout import Layout
from tvmodel.data.tabulation import Tabulation
from tvmodel.errors import TVModelError, TVModelWarning
from tvmodel.linalg.sums import divide
from tvmodel.summary.blocks import Block
from tvmodel.summary.labels import describe

_NAME = "split by segment"
_NEARLY_ALL = 0.8
"""Strata must keep this share of the rows. A ramp whose first days are all control does."""


class Inspected(NamedTuple):
    """The table within any `strata` that were found, and without what is `kept_out`."""

    table: Tabulation
    strata: tuple[Axis, ...] = ()
    kept_out: frozenset[str] = frozenset()
    checks: tuple[Check, ...] = ()

    @property
    def notes(self) -> list[str]:
        """A mismatch, which is also among the notes."""
        return [check.message for check in self.checks if not check.passed]


def inspect_allocation(
    table: Tabulation,
    terms: Sequence[tuple[int, ...]],
    is_declared: bool,
    needed: Collection[str] = (),
) -> Inspected:
    """Deal with the most unbalanced term of the lowest order, for as long as one is.

    A covariate that is `needed` stays in the table, even if it is named as kept out.
    """
    if not (isinstance(table, Comparison) and terms):
        return Inspected(table)
    axes, layout, least = table.layout.axes, table.layout, _NEARLY_ALL * table.size.sum()
    tests, places = imbalances(table, terms), list[str]()
    p_value, within, out = min(own.p_value for own in tests), dict[int, Axis](), dict[int, Axis]()
    while failed := [own for own in tests if own.p_value < LEVEL]:
        worst = min(failed, key=lambda own: (len(own.axes), -own.strength))
        places.append(_where(worst, layout))
        stratified = None if is_declared else _stratified(table, worst.axes)
        if stratified is not None and stratified.size.sum() >= least:
            table, within = stratified, within | {axis: axes[axis] for axis in worst.axes}
        else:
            out |= {axis: axes[axis] for axis in worst.axes if axis not in within}
            terms = [own for own in terms if own != worst.axes and out.keys().isdisjoint(own)]
        tests = imbalances(table, [own for own in terms if not within.keys() >= set(own)])
    if not places:
        given = table.groups.stratum is not None or table.groups.propensity is not None
        names = ", ".join(axes[own[0]].name for own in terms if len(own) == 1)
        message = f"The arms are balanced in {names}{', given the design' * given}."
        return Inspected(table, checks=(Check(_NAME, True, message, p_value),))
    kept = [place for place, axis in enumerate(axes) if place not in out or axis.name in needed]
    message = _message(places, [*within.values()], [*out.values()], needed)
    if len(kept) < len(axes):
        table = table.regrouped([axes[place] for place in kept], table.layout.codes[:, kept])
    names_out = frozenset(axis.name for axis in out.values())
    return Inspected(
        table, (*within.values(),), names_out, (Check(_NAME, False, message, p_value),)
    )


def warn_of_mismatch(checks: Sequence[Check]) -> None:
    """Warn, at the user's call of `fit` or `refit`, if the split by segment failed."""
    for check in checks:
        if check.name == _NAME and not check.passed:
            warnings.warn(check.message, TVModelWarning, stacklevel=4)


def _stratified(table: Comparison, axes: tuple[int, ...]) -> Comparison | None:
    """Within the levels of a term; None if none has both arms."""
    name = " and ".join(table.layout.axes[axis].name for axis in axes)
    try:
        return table.stratified(crossed(table.layout.nodes(axes))[0][table.groups.cell], name)
    except TVModelError:
        return None


def _message(
    places: Sequence[str], within: Sequence[Axis], out: Sequence[Axis], needed: Collection[str]
) -> str:
    def named(axes: Sequence[Axis]) -> str:
        return " and ".join(axis.name for axis in axes)

    lines = [
        f"Sample-ratio mismatch by {named([*within, *out])}: treatment has {'; '.join(places)}."
    ]
    if within:
        lines.append(f"The average compares the arms within {named(within)}.")
    lines.append(
        f"The treatment may have changed {named([*within, *out])}; or rows may have been lost "
        "there, which biases every effect."
    )
    if dropped := [axis for axis in out if axis.name not in needed]:
        lines.append(f"So {named(dropped)} had no part in the average or in the search.")
    return " ".join([*lines, "If the split was meant to vary so, name that as `strata`."])


def _where(found: Imbalance, layout: Layout) -> str:
    """The levels that the best split by share sets apart; of a pair, its most extreme node."""
    size, excess = found.size, found.treated - found.expected
    seen, inside = np.flatnonzero(size), np.zeros(len(size), dtype=bool)
    if len(found.axes) == 1:
        order = seen[np.argsort(excess[seen] / size[seen], kind="stable")]
        below = np.cumsum(size[order])[:-1]
        cut = int((np.cumsum(excess[order])[:-1] ** 2 / (below * (size.sum() - below))).argmax())
        inside[order[: cut + 1] if below[cut] <= size.sum() / 2 else order[cut + 1 :]] = True
    else:
        inside[divide(excess**2, size).argmax()] = True
    levels = inside.reshape([layout.sizes[axis] for axis in found.axes]).nonzero()
    pairs = zip(found.axes, levels, strict=True)
    block = Block.of({a: np.isin(np.arange(layout.sizes[a]), own) for a, own in pairs})
    where = {layout.axes[a].name: layout.axes[a].levels_of(s) for a, s in block.sides.items()}
    label = describe(where, {axis.name: axis.coding for axis in layout.axes})
    here, there = (found.treated @ side / (size @ side) for side in (inside, ~inside))
    return f"{here:.1%} where {label}, against {there:.1%} elsewhere"
