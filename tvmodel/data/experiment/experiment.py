"""A randomised experiment, given as one row for each observation."""

from __future__ import annotations

from collections.abc import Hashable, Sequence
from dataclasses import dataclass
from typing import Any

import narwhals.stable.v2 as nw
import numpy as np
import pandas as pd

from tvmodel._types import Floats, Ints
from tvmodel.data.experiment import cuped
from tvmodel.data.experiment.allocation import check_allocation
from tvmodel.data.experiment.arms import choose_arms
from tvmodel.data.experiment.comparison import Comparison
from tvmodel.data.experiment.two_arms import TwoArms, describe_metric
from tvmodel.data.experiment.units import MOST_UNITS, bucket_units, count_units, number_units
from tvmodel.data.experiment.variances import ESTIMATORS
from tvmodel.data.levels.coding import factorize
from tvmodel.data.query import moments
from tvmodel.data.query.grouping import Declared, Grouping
from tvmodel.data.query.measures import numbers
from tvmodel.data.query.survey import Measures, Survey
from tvmodel.data.query.table import Expr, Table
from tvmodel.data.totals import Totals
from tvmodel.errors import TVModelError


@dataclass(frozen=True, eq=False, repr=False)
class Experiment(TwoArms):
    """`centres` are the pre-experiment columns' means. Very many units are `bucketed`."""

    measures: Measures
    centres: dict[str, float]
    bucketed: bool

    def tabulate(self, covariates: Sequence[Declared]) -> Comparison:
        """Sum up the rows by cell and arm, and by unit if units were randomised."""
        columns, clustered = self.measures.columns, self.measures.unit is not None
        labels = {"arm": self.arms.column} | ({"unit": self.measures.unit} if clustered else {})
        reserved = {self.arms.column: "arm", columns["y"]: "outcome"}
        grouping = Grouping(
            self.table, covariates, [*labels.values()], [*columns.values()], reserved
        )
        keys = {name: grouping.selection.column(column) for name, column in labels.items()}
        values = self._centred(self.measures.values(grouping.selection))
        if self.bucketed:
            keys["unit"] = bucket_units(grouping.selection, self.measures.unit)
        found = grouping.aggregate(keys, *moments.request(values, scatter=not clustered))
        arm = self.arms.encode(found["arm"])
        used = (arm >= 0) & (numbers(found, "n") > 0)
        found, arm = found[used], arm[used]
        layout, cell, notes = grouping.layout(found)
        groups, overall, said = self._totals(found, cell, arm)
        unit = number_units(found["unit"], arm) if clustered else None
        known = numbers(found, "n") * numbers(found, "v") if "v" in values else None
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
        if self.measures.unit is None and not self.centres:
            return moments.totals(found), None, []
        rows = count = numbers(found, "n")
        mean, scatter = moments.read(found, ["y", "d", "one", *self.centres])
        if self.measures.unit is not None:
            mean, count = mean * rows[:, None], np.ones(len(rows))

        def totals(mean: Floats, scatter: Floats) -> Totals:
            if self.measures.unit is not None:
                return Totals.of_pieces(rows, mean[:, 0], mean[:, 1])
            return Totals.of_moments(rows, mean[:, :2], scatter[:, :2, :2])

        if not self.centres:
            return totals(mean, scatter), None, []
        slopes, removed = cuped.regress(count, mean, scatter, cell, arm)
        used = ", ".join(str(self.measures.columns[name]) for name in self.centres)
        notes = [f"Adjusting for {used} removed {removed:.0%} of the variance."]
        overall = totals(*cuped.adjusted(count, mean, scatter, slopes, None))
        if not self.relative and "d" not in self.measures.columns:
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
    in_column = isinstance(variance, str) and variance not in ESTIMATORS and table.has(variance)
    named = {"y": outcome, "d": denominator, "v": variance if in_column else None}
    measures, column = _find_measures(table, named, adjust, unit), table.find(arm, "arm")
    _check_roles(measures, column, known=in_column or not isinstance(variance, str))
    measured = list(measures.columns.values())
    selection = table.select([column, *measured, *[measures.unit] * (unit is not None)], measured)
    survey = Survey.of(selection, measures, column)
    labels = survey.found["label"]
    arms = choose_arms(column, factorize(labels)[1], control, treatment)
    notes = [*selection.notes, *arms.notes(labels, numbers(survey.found, "rows"))]
    survey = survey.chosen(arms.encode(labels), 2)
    metric = describe_metric(
        measures.name,
        effect,
        "cell" if in_column else variance,
        arms,
        survey.total("y_sum"),
        survey.exposure,
    )
    centres = {
        key: float(survey.total(f"{key}_sum").sum() / max(survey.total(f"{key}_count").sum(), 1))
        for key in measures.optional
    }
    sizes = survey.total("rows") if unit is None else count_units(selection, arms, measures.unit)
    notes += survey.notes
    notes += check_allocation(sizes, allocation, "row" if unit is None else "unit")
    if bucketed := unit is not None and bool(sizes.sum() > MOST_UNITS):
        notes.append(f"Dealt the {sizes.sum():,.0f} units into buckets, to estimate errors from.")
    return Experiment(table, arms, metric, tuple(notes), measures, centres, bucketed)


def _find_measures(
    table: Table, named: dict[str, str | None], adjust: Any, unit: str | None
) -> Measures:
    before = list(adjust) if pd.api.types.is_list_like(adjust) else [adjust] * (adjust is not None)
    given = {key: name for key, name in named.items() if name is not None or key == "y"}
    given |= {f"x{place}": name for place, name in enumerate(before)}
    roles = {
        key: {"y": "outcome", "d": "denominator", "v": "variance"}.get(key, "adjust")
        for key in given
    }
    columns = {key: table.find(name, roles[key]) for key, name in given.items()}
    return Measures(columns, roles, None if unit is None else table.find(unit, "unit"))


def _check_roles(measures: Measures, arm: Hashable, known: bool) -> None:
    if known and (measures.unit is not None or measures.columns.keys() - {"y", "v"}):
        raise TVModelError(
            "Known variances describe a plain outcome; leave `variance` out with denominator, "
            "unit or adjust."
        )
    for key, column in measures.columns.items():
        if column == arm or (key != "y" and column == measures.columns["y"]):
            other = "arm" if column == arm else "outcome"
            raise TVModelError(
                f"{measures.roles[key]}={column!r} is the {other} itself; name another column."
            )
