"""An experiment that is already summed up: one row for each cell and arm."""

from __future__ import annotations

from collections.abc import Hashable, Sequence
from dataclasses import dataclass
from typing import Any

import narwhals.stable.v2 as nw
import numpy as np
import pandas as pd

from tvmodel._types import Bools
from tvmodel.data.experiment.allocation import check_allocation
from tvmodel.data.experiment.arms import choose_arms
from tvmodel.data.experiment.comparison import Comparison
from tvmodel.data.experiment.two_arms import TwoArms, describe_metric
from tvmodel.data.levels.coding import factorize
from tvmodel.data.query.grouping import Declared, Grouping
from tvmodel.data.query.measures import check_range, measure, numbers
from tvmodel.data.query.table import Table
from tvmodel.data.totals import Totals
from tvmodel.errors import TVModelError, counted
from tvmodel.linalg.sums import sums


@dataclass(frozen=True, eq=False, repr=False)
class Aggregates(TwoArms):
    """`measures` maps "n", "mean" and "var" to their columns."""

    measures: dict[str, Hashable]

    def tabulate(self, covariates: Sequence[Declared]) -> Comparison:
        """Merge the rows that fall in the same cell and arm."""
        grouping, found = _read(self.table, covariates, self.arms.column, self.measures)
        found = found[(self.arms.encode(found["arm"]) >= 0) & _usable(found)]
        layout, cell, notes = grouping.layout(found)
        n, mean, var, copies = (
            np.nan_to_num(numbers(found, k)) for k in ("n", "mean", "var", "rows")
        )
        scatter = copies * np.maximum(n - 1, 0) * var
        groups = Totals.of_means(copies * n, mean - self.metric.shift, scatter)
        arm, notes = self.arms.encode(found["arm"]), list(dict.fromkeys([*self.notes, *notes]))
        return Comparison(layout, self.metric, groups, cell, arm, notes=tuple(notes))


def aggregates(
    frame: Any,
    *,
    arm: str,
    control: Hashable,
    n: str,
    mean: str,
    var: str,
    treatment: Hashable = None,
    effect: str = "absolute",
    variance: Any = "moderated",
    allocation: float | None = None,
) -> Aggregates:
    """An A/B test as a warehouse query returns it: a count, mean and variance by cell and arm.

    `var` is the sample variance (divided by n − 1), and may be missing where n is 1. Rows may be
    finer than the model's cells. The other arguments are those of `tv.experiment`.
    """
    table = Table(frame)
    measures = {
        role: table.find(name, role) for role, name in (("n", n), ("mean", mean), ("var", var))
    }
    column = table.find(arm, "arm")
    found = _read(table, (), column, measures)[1]
    arms = choose_arms(column, factorize(found["arm"])[1], control, treatment)
    sizes = np.nan_to_num(numbers(found, "rows") * numbers(found, "n"))
    labels = (
        found.assign(size=sizes)
        .groupby("arm", dropna=False, observed=True, sort=False)["size"]
        .sum()
    )
    notes = arms.notes(pd.Series(labels.index), labels.to_numpy())
    found = found[arms.encode(found["arm"]) >= 0]
    for role, name in measures.items():
        bounds = pd.DataFrame({f"{role}_min": found[role], f"{role}_max": found[role]})
        check_range(bounds, role, role, name, "" if role == "mean" else "non-negative")
    usable, counts = _usable(found), numbers(found, "n")
    if (lacking := usable & (counts > 1) & np.isnan(numbers(found, "var"))).any():
        raise TVModelError(
            f"var={var!r} is missing where {n} is {counts[lacking].max():g}; give a sample "
            "variance wherever there is more than one observation."
        )
    if lost := numbers(found, "rows") @ (~usable & (counts != 0)):
        notes.append(f"Dropped {counted(lost, 'row')} with no {n} or no {mean}.")
    found = found[usable]
    side, sizes = arms.encode(found["arm"]), numbers(found, "rows") * numbers(found, "n")
    total, exposure = (sums(side, v, 2) for v in (sizes * numbers(found, "mean"), sizes))
    metric = describe_metric(str(measures["mean"]), effect, variance, arms, total, exposure)
    notes += check_allocation(exposure, allocation, "row")
    return Aggregates(table, arms, metric, tuple(notes), measures)


def _read(
    table: Table, covariates: Sequence[Declared], arm: Hashable, measures: dict[str, Hashable]
) -> tuple[Grouping, pd.DataFrame]:
    """The table's distinct rows, with how often each stands."""
    grouping = Grouping(table, covariates, [arm], list(measures.values()), {arm: "arm"})
    selection = grouping.selection
    keys = {role: measure(selection, column, role) for role, column in measures.items()}
    return grouping, grouping.aggregate(
        {**keys, "arm": selection.column(arm)}, {}, {"rows": nw.len()}
    )


def _usable(found: pd.DataFrame) -> Bools:
    return np.asarray((numbers(found, "n") > 0) & ~np.isnan(numbers(found, "mean")))
