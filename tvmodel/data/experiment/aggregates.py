"""An experiment that is already summed up: one row for each cell and arm."""

from __future__ import annotations

from collections.abc import Hashable, Sequence
from dataclasses import dataclass
from typing import Any

import narwhals.stable.v2 as nw
import numpy as np
import pandas as pd

from tvmodel._types import Bools, Floats
from tvmodel.data.experiment.allocation import check_split
from tvmodel.data.experiment.arms import choose_arms
from tvmodel.data.experiment.comparison import Comparison
from tvmodel.data.experiment.groups import Groups
from tvmodel.data.experiment.two_arms import Design, TwoArms, describe_metric, find_columns
from tvmodel.data.levels.coding import factorize
from tvmodel.data.query.grouping import Declared, Grouping
from tvmodel.data.query.measures import check_range, measure, numbers
from tvmodel.data.query.table import Table
from tvmodel.data.totals import Totals
from tvmodel.errors import TVModelError, counted
from tvmodel.io.blame import blaming_the_reader
from tvmodel.linalg.sums import divide, sums

_ROUNDING = 1e-3
"""Exported sums are rounded, so a sum of squares may fall short by this share."""


@dataclass(frozen=True, eq=False, repr=False)
class Aggregates(TwoArms):
    """`measures` maps "n", "mean" or "total", and any "var" or "squares", to their columns."""

    measures: dict[str, Hashable]
    strata: tuple[Hashable, ...]

    def tabulate(self, covariates: Sequence[Declared]) -> Comparison:
        """Merge the rows that fall in the same cell and arm."""
        grouping, found = _read(
            self.table, covariates, self.arms.column, self.measures, self.strata
        )
        found = found[(self.arms.encode(found["arm"]) >= 0) & _usable(found)]
        layout, cell, notes = grouping.layout(found)
        n, copies = numbers(found, "n"), numbers(found, "rows")
        mean, scatter = _means(found) - self.metric.shift, np.maximum(_scatters(found), 0.0)
        totals = Totals.of_means(copies * n, mean, copies * np.where(n > 1, scatter, 0.0))
        strata = pd.DataFrame({name: found[f"s{at}"] for at, name in enumerate(self.strata)})
        groups = Groups(totals, cell, self.arms.encode(found["arm"]))
        return self.compared(layout, groups, strata, notes)


@blaming_the_reader()
def aggregates(
    frame: Any,
    *,
    arm: str,
    control: Hashable | list[Hashable],
    n: str,
    mean: str | None = None,
    var: str | None = None,
    total: str | None = None,
    squares: str | None = None,
    treatment: Hashable | list[Hashable] = None,
    effect: str = "absolute",
    variance: Any = "moderated",
    allocation: float | None = None,
    strata: str | Sequence[str] | None = None,
    sequential: float | None = None,
    better: str = "higher",
) -> Aggregates:
    """An A/B test as a warehouse query returns it, with a count `n` for each cell and arm.

    Give the outcome's `mean` or its `total`, and its sample variance `var` (divided by n − 1) or
    its sum of `squares`. With neither of the last two, the outcome is a conversion: 0 or 1 in each
    observation. Rows may be finer than the model's cells. The other arguments are those of
    `tv.experiment`.
    """
    if (mean is None) == (total is None) or (var is not None and squares is not None):
        raise TVModelError(
            "Give one of `mean` and `total`, and at most one of `var` and `squares`."
        )
    table = Table(frame)
    named = {"n": n, "mean": mean, "total": total, "var": var, "squares": squares}
    measures = {role: table.find(name, role) for role, name in named.items() if name is not None}
    column, within = table.find(arm, "arm"), find_columns(table, strata, "strata")
    found = _read(table, (), column, measures, ())[1]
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
        check_range(bounds, role, role, name, "" if role in ("mean", "total") else "non-negative")
    usable, outcome = _usable(found), measures.get("mean", measures.get("total"))
    if lost := numbers(found, "rows") @ (~usable & (numbers(found, "n") != 0)):
        notes.append(f"Dropped {counted(lost, 'row')} with no {n} or no {outcome}.")
    found = found[usable]
    notes += _check_spread(found, measures)
    side, sizes = arms.encode(found["arm"]), numbers(found, "rows") * numbers(found, "n")
    added, exposure = (sums(side, v, 2) for v in (sizes * _means(found), sizes))
    name = str(outcome) if total is None else f"{outcome} / {measures['n']}"
    metric = describe_metric(name, effect, variance, arms, added, exposure)
    design = Design.of(better, sequential, bool(within) or allocation is not None)
    split, said = check_split(exposure, allocation, "row", guess=not within)
    return Aggregates(table, arms, metric, design, (*notes, *said), split, measures, within)


def _read(
    table: Table,
    covariates: Sequence[Declared],
    arm: Hashable,
    measures: dict[str, Hashable],
    strata: Sequence[Hashable],
) -> tuple[Grouping, pd.DataFrame]:
    """The table's distinct rows, with how often each stands."""
    grouping = Grouping(table, covariates, [arm, *strata], list(measures.values()), {arm: "arm"})
    selection = grouping.selection
    keys = {role: measure(selection, column, role) for role, column in measures.items()}
    keys |= {f"s{at}": selection.column(column) for at, column in enumerate(strata)}
    return grouping, grouping.aggregate(
        {**keys, "arm": selection.column(arm)}, {}, {"rows": nw.len()}
    )


def _usable(found: pd.DataFrame) -> Bools:
    return np.asarray((numbers(found, "n") > 0) & ~np.isnan(_means(found)))


def _means(found: pd.DataFrame) -> Floats:
    if "mean" in found:
        return numbers(found, "mean")
    return divide(numbers(found, "total"), numbers(found, "n"))


def _scatters(found: pd.DataFrame) -> Floats:
    """Each row's sum of squares about its mean."""
    n, mean = numbers(found, "n"), _means(found)
    if "var" in found:
        return (n - 1) * numbers(found, "var")
    return (numbers(found, "squares") if "squares" in found else n * mean) - n * mean**2


def _check_spread(found: pd.DataFrame, measures: dict[str, Hashable]) -> list[str]:
    """Refuse what no observations could add up to. A conversion gets a note."""
    n, mean, scatter = numbers(found, "n"), _means(found), _scatters(found)
    role = "mean" if "mean" in measures else "total"
    spread = next((own for own in ("var", "squares") if own in measures), None)
    if spread is None:
        values = numbers(found, role)
        if (odd := (mean < 0) | (mean > 1) | ((role == "total") & (values % 1 != 0))).any():
            raise TVModelError(
                f"{role}={measures[role]!r} holds {values[odd][0]:g} where {measures['n']} is "
                f"{n[odd][0]:g}, so it is not of conversions; give its `var` or its `squares`."
            )
        return [f"Took {measures[role]} as conversions, at most one for each of {measures['n']}."]
    if (lacking := (n > 1) & np.isnan(scatter)).any():
        raise TVModelError(
            f"{spread}={measures[spread]!r} is missing where {measures['n']} is "
            f"{n[lacking].max():g}; give it wherever there is more than one observation."
        )
    if spread == "squares" and (odd := scatter < -_ROUNDING * n * mean**2).any():
        raise TVModelError(
            f"squares={measures[spread]!r} holds {numbers(found, spread)[odd][0]:g}, which is less "
            f"than {n[odd][0]:g} values with a mean of {mean[odd][0]:g} can give. It must be the "
            "sum of the squared values, not of their deviations."
        )
    return []
