"""A randomised experiment, given as one row for each observation."""

from __future__ import annotations

from collections.abc import Hashable, Sequence
from dataclasses import dataclass
from typing import Any

import narwhals.stable.v2 as nw
import numpy as np
import pandas as pd

from tvmodel._sums import sums
from tvmodel._types import Floats, Ints
from tvmodel.data import cuped, moments, settings
from tvmodel.data.arms import Arms, choose_arms
from tvmodel.data.coding import factorize
from tvmodel.data.comparison import Comparison
from tvmodel.data.contrast import Metric
from tvmodel.data.grouping import Declared, Grouping
from tvmodel.data.measures import check_range, complete, extremes, measure, numbers
from tvmodel.data.table import Expr, Selection, Table
from tvmodel.data.totals import Totals
from tvmodel.data.units import MOST_UNITS, bucket_units, count_units, number_units
from tvmodel.data.variances import METHODS
from tvmodel.errors import TVModelError, counted

_ROLES = {"y": "outcome", "d": "denominator", "v": "variance"}
_LEAST = {"d": "non-negative", "v": "positive"}


@dataclass(frozen=True, eq=False, repr=False)
class Experiment:
    """`measures` maps y, d (denominator), v (known variance) and x0, x1, ... to their columns."""

    table: Table
    arms: Arms
    metric: Metric
    measures: dict[str, Hashable]
    centres: dict[str, float]
    unit: Hashable | None
    bucketed: bool
    notes: tuple[str, ...]

    @property
    def title(self) -> str:
        return settings.title(self.metric, self.arms)

    @property
    def relative(self) -> bool:
        return self.metric.relative

    def __repr__(self) -> str:
        return f"<experiment: {self.title}>"

    def tabulate(self, covariates: Sequence[Declared]) -> Comparison:
        """Sum up the rows by cell and arm, and by unit if units were randomised."""
        labels = {"arm": self.arms.column} | ({} if self.unit is None else {"unit": self.unit})
        reserved = {self.arms.column: "arm", self.measures["y"]: "outcome"}
        measured = list(self.measures.values())
        grouping = Grouping(self.table, covariates, list(labels.values()), measured, reserved)
        keys = {name: grouping.selection.column(column) for name, column in labels.items()}
        values = self._centred(_complete_rows(grouping.selection, self.measures, self.unit))
        if self.bucketed:
            keys["unit"] = bucket_units(grouping.selection, self.unit)
        found = grouping.aggregate(keys, *moments.request(values, scatter=self.unit is None))
        found = found[(self.arms.encode(found["arm"]) >= 0) & (numbers(found, "n") > 0)]
        layout, cell, notes = grouping.layout(found)
        arm, rows = self.arms.encode(found["arm"]), numbers(found, "n")
        groups, overall, said = self._totals(found, cell, arm)
        unit = None if self.unit is None else number_units(found["unit"], arm)
        known = rows * numbers(found, "v") if "v" in values else None
        notes = list(dict.fromkeys([*self.notes, *notes, *said]))
        return Comparison(
            layout, self.metric, groups, cell, arm, unit, known, tuple(notes), overall
        )

    def _centred(self, values: dict[str, Expr]) -> dict[str, Expr]:
        """Centred, so that sums keep their digits. A missing pre-experiment value is the mean."""
        centred = {**values, "y": values["y"] - values.get("d", 1.0) * self.metric.shift}
        for name, centre in self.centres.items():
            filled = (values[name] - centre).fill_null(0.0)
            centred[name] = nw.when(~values["y"].is_null()).then(filled)
        return centred

    def _totals(
        self, found: pd.DataFrame, cell: Ints, arm: Ints
    ) -> tuple[Totals, Totals | None, list[str]]:
        """The groups' totals; other ones for the average, if it needs them; and notes."""
        if self.unit is None and not self.centres:
            return moments.totals(found), None, []
        rows = count = numbers(found, "n")
        mean, scatter = moments.read(found, ["y", "d", "one", *self.centres])
        if self.unit is not None:
            mean, count = mean * rows[:, None], np.ones(len(rows))

        def totals(mean: Floats, scatter: Floats) -> Totals:
            if self.unit is not None:
                return Totals.of_pieces(rows, mean[:, 0], mean[:, 1])
            return Totals.of_moments(rows, mean[:, :2], scatter[:, :2, :2])

        if not self.centres:
            return totals(mean, scatter), None, []
        slopes, removed = cuped.regress(count, mean, scatter, cell, arm)
        used = ", ".join(str(self.measures[name]) for name in self.centres)
        notes = [f"Adjusting for {used} removed {removed:.0%} of the variance."]
        overall = totals(*cuped.adjusted(count, mean, scatter, slopes, None))
        if not self.relative and "d" not in self.measures:
            return overall, None, notes
        return totals(*cuped.adjusted(count, mean, scatter, slopes, cell)), overall, notes


def experiment(
    frame: Any,
    *,
    outcome: str,
    arm: str,
    control: Hashable,
    treatment: Hashable = None,
    effect: str = "absolute",
    variance: Any = "moderated",
    denominator: str | None = None,
    unit: str | None = None,
    adjust: str | Sequence[str] | None = None,
    allocation: float | None = None,
) -> Experiment:
    """An A/B test with one row for each observation. `frame` is a data frame or a file's path.

    `treatment` is needed when `arm` has more than two values. `effect` is "absolute" or "relative".
    `variance` is "moderated", "cell" or "pooled", or known: a number, a (control, treatment) pair,
    a mapping from arm to number, or a column's name. `denominator` makes the metric a ratio of
    sums. `unit` names what was randomised, if not the row. `adjust` names pre-experiment columns
    that take noise out (CUPED). `allocation` is the planned share of treatment.
    """
    table = Table(frame)
    before = [adjust] if isinstance(adjust, str) else list(adjust if adjust is not None else ())
    named = {"y": outcome, "d": denominator, **{f"x{i}": name for i, name in enumerate(before)}}
    if isinstance(variance, str) and variance not in METHODS and variance in table.columns:
        named["v"], variance = variance, "cell"
    measures = {
        k: table.find(v, _ROLES.get(k, "adjust")) for k, v in named.items() if v is not None
    }
    arm_column = table.find(arm, "arm")
    unit_column = None if unit is None else table.find(unit, "unit")
    known = "v" in measures or not isinstance(variance, str)
    if known and (unit is not None or denominator is not None or before):
        raise TVModelError(
            "Known variances describe a plain outcome; leave `variance` out with denominator, "
            "unit or adjust."
        )
    for name, column in measures.items():
        if column == arm_column or (name != "y" and column == measures["y"]):
            role = _ROLES.get(name, "adjust")
            other = "arm" if column == arm_column else "outcome"
            raise TVModelError(f"{role}={column!r} is the {other} itself; name another column.")
    labels = [arm_column] + ([] if unit_column is None else [unit_column])
    selection = table.select([*labels, *measures.values()], list(measures.values()))
    found = _overview(selection, arm_column, measures, unit_column)
    arms = choose_arms(arm_column, factorize(found["arm"])[1], control, treatment)
    side, rows = arms.encode(found["arm"]), numbers(found, "rows")
    notes = [*selection.notes, *arms.notes(found["arm"], rows)]
    found, rows, side = found[side >= 0], rows[side >= 0], side[side >= 0]

    def by_arm(name: str) -> Floats:
        return sums(side, np.nan_to_num(numbers(found, name)), 2)

    for name, column in measures.items():
        check_range(found, name, _ROLES.get(name, "adjust"), column, _LEAST.get(name, ""))
    label = str(measures["y"]) + (f" / {measures['d']}" if "d" in measures else "")
    exposure = by_arm("d_sum" if "d" in measures else "y_count")
    metric = settings.describe_metric(label, effect, variance, arms, by_arm("y_sum"), exposure)
    usable = by_arm("y_count").sum()
    if lost := rows.sum() - usable:
        needed = [measures[name] for name in _ROLES if name in measures] + labels[1:]
        notes.append(f"Dropped {counted(lost, 'row')} with no {' or no '.join(map(str, needed))}.")
    centres = {}
    for name in (name for name in measures if name not in _ROLES):
        present = by_arm(f"{name}_count").sum()
        centres[name] = float(by_arm(f"{name}_sum").sum() / max(present, 1))
        if present < usable:
            gaps = counted(usable - present, "row")
            notes.append(f"Took the mean of {measures[name]} for {gaps} where it is missing.")
    sizes = sums(side, rows, 2) if unit is None else count_units(selection, arms, unit_column)
    notes += settings.check_allocation(sizes, allocation, "row" if unit is None else "unit")
    if bucketed := unit is not None and bool(sizes.sum() > MOST_UNITS):
        notes.append(
            f"Dealt the {sizes.sum():,.0f} units into buckets, from which errors were estimated."
        )
    return Experiment(table, arms, metric, measures, centres, unit_column, bucketed, tuple(notes))


def _complete_rows(
    selection: Selection, measures: dict[str, Hashable], unit: Hashable | None
) -> dict[str, Expr]:
    """The measures, all blanked in a row that lacks one that is needed."""
    values = {
        k: measure(selection, column, _ROLES.get(k, "adjust")) for k, column in measures.items()
    }
    needed = [values[name] for name in _ROLES if name in values]
    needed += [] if unit is None else [selection.column(unit)]
    return complete(values, needed)


def _overview(
    selection: Selection, arm: Hashable, measures: dict[str, Hashable], unit: Hashable | None
) -> pd.DataFrame:
    """For each label of the arm: its rows, and each measure's count, sum and extremes."""
    values, results = _complete_rows(selection, measures, unit), {"rows": nw.len()}
    for name in values:
        results |= {f"{name}_count": nw.col(name).count(), f"{name}_sum": nw.col(name).sum()}
        results |= extremes(name)
    return selection.aggregate({"arm": selection.column(arm)}, values, results)
