"""A randomised experiment, given as one row for each observation."""

from __future__ import annotations

from collections.abc import Hashable, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property

import narwhals.stable.v2 as nw
import numpy as np
import pandas as pd

from tvmodel._types import Floats
from tvmodel.data.cells import Overall
from tvmodel.data.checks import LEVEL, Check
from tvmodel.data.experiment import cuped, health
from tvmodel.data.experiment.comparison import Comparison
from tvmodel.data.experiment.contrast import Metric
from tvmodel.data.experiment.groups import Groups, crossed
from tvmodel.data.experiment.quantiles import Grid, check_quantile
from tvmodel.data.experiment.rows import Rows
from tvmodel.data.experiment.two_arms import TwoArms
from tvmodel.data.experiment.units import bucket_units, number_labels
from tvmodel.data.levels.layout import Layout
from tvmodel.data.query import moments
from tvmodel.data.query.grouping import Declared, Grouping
from tvmodel.data.query.measures import LARGEST, numbers
from tvmodel.data.query.survey import Survey
from tvmodel.data.query.table import Expr, Selection
from tvmodel.data.totals import Totals
from tvmodel.dsl.levels import plain, spelling
from tvmodel.errors import TVModelError, counted

_SUMMED = (
    *("weight", "squared_weight", "known", "propensity", "propensity_variance"),
    *("cut_rows", "cut_total", "cut_exposure"),
)


@dataclass(frozen=True, eq=False, repr=False)
class Experiment(TwoArms):
    """Very many units are `bucketed`, and a quantile's very many values are rounded to a `grid`.

    `centres` are the means of the pre-experiment columns that are used. The others `failed`.
    """

    rows: Rows
    survey: Survey
    bucketed: bool
    grid: Grid | None = None
    centres: dict[str, float] = field(default_factory=dict)
    failed: tuple[Check, ...] = ()

    def tabulate(self, covariates: Sequence[Declared]) -> Comparison:
        """Sum up the rows by cell and arm, and by any unit and stratum."""
        found, layout, groups, notes = self._grouped(covariates)
        strata = {name: found[f"s{at}"] for at, name in enumerate(self.rows.strata)}
        table = self.compared(layout, groups, pd.DataFrame(strata), notes)
        if self.metric.quantile is not None:
            outcome = str(self.rows.measures.columns["y"])
            check_quantile(table.groups, self.metric.quantile, outcome, self.relative)
        return table

    def with_adjustments(self) -> Experiment:
        """Using each pre-experiment column, unless the arms lack it in different shares of rows."""
        survey, measures = self.survey, self.rows.measures
        centres, uneven, notes = {}, {}, []
        for key in measures.optional:
            column, present = measures.columns[key], survey.total(f"{key}_count").sum()
            lacking = survey.total("y_count").sum() - present
            if lacking and (gaps := self._gaps([column])) and gaps.p_value < LEVEL:
                uneven[column] = gaps
                continue
            centres[key] = float(survey.total(f"{key}_sum").sum() / max(present, 1))
            if lacking:
                notes.append(f"Took the mean of {column} in {counted(lacking, 'row')} without it.")
        failed = (health.missing_adjustments(uneven),) if uneven else ()
        notes += [check.message for check in failed]
        return replace(self, centres=centres, failed=failed, notes=(*self.notes, *notes))

    @cached_property
    def checks(self) -> tuple[Check, ...]:
        """The health checks that need no covariates. No single value can dominate a quantile."""
        columns, survey = self.rows.measures.columns, self.survey
        needed = [columns[key] for key in "yd" if key in columns]
        has_gaps = (survey.total("y_count") < survey.total("rows")).any()
        gaps = self._gaps(needed) if has_gaps else None
        before = {
            columns[key]: self._about(self.rows.of_column(columns[key]), centre)._difference()
            for key, centre in self.centres.items()
        }
        return (
            *super().checks,
            health.missing_outcomes(" or ".join(map(str, needed)), gaps),
            *self.failed,
            *([health.balance(before)] if before else []),
            *([self._dominance()] if self.metric.quantile is None else []),
        )

    def _gaps(self, columns: Sequence[Hashable]) -> health.Gaps | None:
        """The rows that lack any of these columns, if there are such."""
        about = self._about(self.rows.of_gaps(columns))
        found = about._surveyed(weighted=False)
        if not found.total("y_sum").any():
            return None
        return health.Gaps(found.total("y_count"), found.total("y_sum"), about._difference())

    def _about(self, rows: Rows, shift: float = 0.0) -> Experiment:
        return replace(self, rows=rows, metric=Metric("", False, shift), centres={})

    def _difference(self) -> Overall:
        """The average effect; NaN if no stratum has rows in both arms."""
        try:
            return self.tabulate(()).overall()
        except TVModelError:
            return Overall(np.nan, np.nan, 1.0)

    def _dominance(self) -> Check:
        rows = self.rows
        if rows.units:
            found, _, groups, _ = replace(self, centres={})._grouped(())
            names = None if self.bucketed else [spelling(plain(own)) for own in found["unit"]]
            return health.dominant_unit(groups, str(rows.measures.unit), names)
        is_plain = not (rows.is_ratio or rows.is_weighted)
        survey = self.survey if is_plain else self._surveyed(weighted=True)
        return health.dominant_row(survey, self.metric.name, is_plain)

    def _surveyed(self, weighted: bool) -> Survey:
        rows, column = self.rows, self.arms.column
        selection = self.table.select([column, *rows.labels, *rows.measured], rows.measured)
        y = (self._values(selection)[0] if weighted else rows.values(selection))["y"]
        survey = Survey.of(selection, rows.measures, column, values={"y": y}, spread=True)
        side = self.arms.encode(survey.found["label"])
        return replace(survey, found=survey.found[side >= 0], group=side[side >= 0], groups=2)

    def _grouped(
        self, covariates: Sequence[Declared]
    ) -> tuple[pd.DataFrame, Layout, Groups, list[str]]:
        """The engine's result, with a row for each of the groups; and notes."""
        rows, unit = self.rows, self.rows.measures.unit
        reserved = {self.arms.column: "arm", rows.measures.columns["y"]: "outcome"}
        labels = [self.arms.column, *rows.labels]
        grouping = Grouping(self.table, covariates, labels, rows.measured, reserved)
        selection = grouping.selection
        values, summed = self._values(selection)
        keys = {"arm": selection.column(self.arms.column)}
        keys |= {f"s{at}": selection.column(column) for at, column in enumerate(rows.strata)}
        if rows.units:
            keys["unit"] = (
                bucket_units(selection, unit) if self.bucketed else selection.column(unit)
            )
        if self.metric.quantile is not None:
            outcome = rows.values(selection)["y"]
            keys["value"] = outcome if self.grid is None else self.grid.bucket(outcome)
        derived, results = moments.request(values, scatter=not rows.units)
        results |= {name: nw.col(name).sum() for name in summed}
        found = grouping.aggregate(keys, derived | summed, results)
        arm = self.arms.encode(found["arm"])
        used = (arm >= 0) & (numbers(found, "n") > 0)
        if not used.any():
            raise TVModelError(f"No row of either arm has a usable {self.metric.name}.")
        found, arm = found[used], arm[used]
        layout, cell, notes = grouping.layout(found)
        count = numbers(found, "n")
        if rows.units:
            mean = count[:, None] * moments.read(found, "yd")[0]
            totals, units = Totals.of_pieces(count, *mean.T), number_labels(found["unit"])
        else:
            totals, units = moments.totals(found), None
        sums = {name: numbers(found, name) if name in summed else None for name in _SUMMED}
        groups = Groups(totals, cell, arm, None if units is None else crossed(units, arm)[0])
        groups = replace(groups, **sums)  # type: ignore[arg-type]
        if self.metric.quantile is not None:
            groups = replace(groups, value=self._outcomes(numbers(found, "value"), totals))
        if groups.cut_total is not None:  # an infinite value has no uncapped mean
            is_finite = np.abs(groups.cut_total) < LARGEST
            groups = replace(groups, cut_total=np.where(is_finite, groups.cut_total, np.nan))
        if self.centres:
            by_cell = self.relative or rows.is_ratio
            order = ["y", "d", "one", *self.centres]
            groups, share = cuped.adjust(groups, *moments.read(found, order), by_cell)
            names = ", ".join(str(rows.measures.columns[key]) for key in self.centres)
            notes.append(f"Adjusting for {names} removed {share:.0%} of the variance.")
        return found, layout, groups, notes

    def _outcomes(self, keys: Floats, totals: Totals) -> Floats:
        """Each group's outcome: its key, or on a grid the mean of its bucket in both arms."""
        if self.grid is None:
            return keys
        bucket = np.unique(keys, return_inverse=True)[1]
        return totals.merged(bucket, int(bucket.max()) + 1).ratio[bucket] + self.metric.shift

    def _cut(self, selection: Selection, capped: dict[str, Expr], weight: Expr) -> dict[str, Expr]:
        """What the cap took from each row."""
        whole = replace(self.rows, cap=None).values(selection)
        lost = {key: (whole[key] - capped[key]) * weight for key in "yd" if key in whole}
        is_cut = (lost["y"].abs() > 0).fill_null(False)
        found = {"cut_rows": is_cut.cast(nw.Float64), "cut_total": lost["y"]}
        if "d" in lost:
            found["cut_total"] = lost["y"] - lost["d"] * self.metric.shift
            found["cut_exposure"] = lost["d"]
        return found

    def _values(self, selection: Selection) -> tuple[dict[str, Expr], dict[str, Expr]]:
        """The weighted measures, whose moments are needed; and the further sums of `Groups`.

        They are centred, so that sums keep their digits. A missing x is taken as its mean.
        """
        raw = self.rows.values(selection)
        values = {"y": raw["y"] - raw.get("d", 1.0) * self.metric.shift}
        values |= {"d": raw["d"]} if "d" in raw else {}
        for name, centre in self.centres.items():
            values[name] = nw.when(~raw["y"].is_null()).then((raw[name] - centre).fill_null(0.0))
        summed = {"known": raw["v"]} if "v" in raw else {}
        weight = self.rows.weight(selection, raw, self.arms) if self.rows.is_weighted else 1.0
        if self.rows.is_weighted:
            values = {"d": weight} | {name: weight * value for name, value in values.items()}
            values |= {"one": weight} if self.centres else {}
            summed = {name: weight * weight * value for name, value in summed.items()}
            summed |= {"weight": weight, "squared_weight": weight * weight}
        if self.rows.cap:
            summed |= self._cut(selection, raw, weight)
        if "p" in raw:
            summed |= {"propensity": raw["p"], "propensity_variance": raw["p"] * (1 - raw["p"])}
        if self.rows.per_unit and self.centres:  # a unit's x is then the mean over its rows
            values |= {name: values[name] * raw["d"] for name in self.centres}
            values["one"] = values["d"]
        return values, summed
