"""An undeclared difference in the share treated: say where it is, and stratify by it."""

from __future__ import annotations

import warnings
from collections.abc import Sequence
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


class Inspected(NamedTuple):
    """The table with any strata that were found, those covariates, and the check."""

    table: Tabulation
    strata: tuple[Axis, ...] = ()
    checks: tuple[Check, ...] = ()


def inspect_allocation(table: Tabulation, terms: Sequence[tuple[int, ...]]) -> Inspected:
    """Test the split over these terms."""
    if not (isinstance(table, Comparison) and terms):
        return Inspected(table)
    stratified, found, p_value = stratify(table, terms)
    axes = table.layout.axes
    if not found:
        given = table.groups.stratum is not None or table.groups.propensity is not None
        names = ", ".join(axes[own[0]].name for own in terms if len(own) == 1)
        message = f"The arms are balanced in {names}{', given the design' * given}."
        return Inspected(table, (), (Check(_NAME, True, message, p_value),))
    strata = tuple(axes[a] for a in dict.fromkeys(a for own in found for a in own.axes))
    names = " and ".join(axis.name for axis in strata)
    places = "; ".join(_where(own, table.layout) for own in found)
    done = f" The average compares the arms within {names}." * (stratified is not table)
    message = (
        f"Sample-ratio mismatch by {names}: treatment has {places}.{done} If that was the plan, "
        "name it as `strata`. If not, rows may have been lost there, which biases every effect."
    )
    strata *= stratified is not table
    return Inspected(stratified, strata, (Check(_NAME, False, message, p_value),))


def warn_of_mismatch(checks: Sequence[Check]) -> None:
    """Warn, at the user's call of `fit` or `refit`, if the split by segment failed."""
    for check in checks:
        if check.name == _NAME and not check.passed:
            warnings.warn(check.message, TVModelWarning, stacklevel=4)


def stratify(
    table: Comparison, terms: Sequence[tuple[int, ...]]
) -> tuple[Comparison, list[Imbalance], float]:
    """Stratify by the most unbalanced term of the lowest order, for as long as one is.

    Also gives those terms, and the first test's p-value.
    """
    found: list[Imbalance] = []
    tests = imbalances(table, terms)
    p_value = min(own.p_value for own in tests)
    while failed := [own for own in tests if own.p_value < LEVEL]:
        found.append(worst := min(failed, key=lambda own: (len(own.axes), -own.strength)))
        name = " and ".join(table.layout.axes[axis].name for axis in worst.axes)
        try:
            stratum = crossed(table.layout.nodes(worst.axes))[0]
            table = table.stratified(stratum[table.groups.cell], name)
        except TVModelError:  # no level has both arms
            break
        used = {axis for own in found for axis in own.axes}
        tests = imbalances(table, [axes for axes in terms if not used >= set(axes)])
    return table, found, p_value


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
