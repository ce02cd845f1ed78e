"""What each row of an experiment contributes, as expressions for the engine."""

from __future__ import annotations

from collections.abc import Hashable, Sequence
from dataclasses import dataclass, replace

import narwhals.stable.v2 as nw

from tvmodel.data.experiment.arms import Arms
from tvmodel.data.experiment.caps import Cap
from tvmodel.data.experiment.units import name_units
from tvmodel.data.query.measures import measure
from tvmodel.data.query.survey import Measures
from tvmodel.data.query.table import Expr, Frame, Selection


@dataclass(frozen=True, eq=False)
class Rows:
    """The columns' roles. With `per_unit`, a unit's rows share a denominator of 1.

    The outcome is cut off at the `cap`: each row's, or with `per_unit` each unit's total. With
    `lacking`, the outcome is whether any of those columns is missing.
    """

    measures: Measures
    units: tuple[Hashable, ...] = ()
    strata: tuple[Hashable, ...] = ()
    per_unit: bool = False
    cap: Cap | None = None
    lacking: tuple[Hashable, ...] = ()

    @property
    def labels(self) -> list[Hashable]:
        """The columns that are not numbers."""
        return [*self.units, *self.strata]

    @property
    def measured(self) -> list[Hashable]:
        """Those that are."""
        return [*self.measures.columns.values(), *self.lacking]

    @property
    def is_weighted(self) -> bool:
        """Whether rows count unequally."""
        return bool({"w", "p"} & self.measures.columns.keys())

    @property
    def is_ratio(self) -> bool:
        """Whether the metric has a denominator other than the rows."""
        return self.per_unit or "d" in self.measures.columns

    def of_column(self, column: Hashable) -> Rows:
        """The same design, with another column as a plain outcome."""
        columns = {key: own for key, own in self.measures.columns.items() if key in "wp"}
        measures = replace(self.measures, columns={"y": column, **columns})
        return Rows(measures, self.units, self.strata)

    def of_gaps(self, columns: Sequence[Hashable]) -> Rows:
        """The same design, with whether any of these columns is missing as the outcome."""
        return replace(self.of_column(columns[0]), lacking=tuple(columns))

    def values(self, selection: Selection) -> dict[str, Expr]:
        """The measures, before any weights. This adds columns to the selection."""
        measures = self.measures
        if self.units:
            name_units(selection, self.units)
        if self.lacking:
            absent = (measure(selection, column, "outcome").is_null() for column in self.lacking)
            lost = nw.any_horizontal(*absent, ignore_nulls=False).cast(nw.Float64)
            selection.add(("missing",), lost)
            measures = replace(measures, columns={**measures.columns, "y": ("missing",)})
        values = measures.values(selection)
        if "p" in values:
            random = (values["p"] != 0) & (values["p"] != 1)
            values = {key: nw.when(random.fill_null(False)).then(v) for key, v in values.items()}
        if not self.per_unit:
            return self.cap.on_rows(values) if self.cap else values
        y, total = values["y"], self._join_unit_totals(selection, values["y"])
        values["d"] = nw.when(~y.is_null()).then(1 / nw.col("unit_rows"))
        if self.cap:
            values["y"] = self.cap.on_units(y, total, nw.col("unit_rows"))
        return values

    def weight(self, selection: Selection, values: dict[str, Expr], arms: Arms) -> Expr:
        """The sampling weight, over the chance of the row's own arm."""
        if "p" not in values:
            return values["w"]
        treated = arms.indicator(selection)
        return values.get("w", 1.0) / (treated * values["p"] + (1 - treated) * (1 - values["p"]))

    def outcomes(self, selection: Selection, arms: Arms) -> Frame:
        """The column y of both arms together: each row's, or with `per_unit` each unit's total."""
        y = self.values(selection)["y"]
        frame = selection.frame.filter(~arms.indicator(selection).is_null() & ~y.is_null())
        if not self.per_unit:
            return frame.select(y=y)
        unit = selection.column(self.measures.unit)
        return frame.select(unit=unit, y=y).group_by("unit").agg(nw.col("y").sum()).select("y")

    def _join_unit_totals(self, selection: Selection, y: Expr) -> Expr:
        """Give each row its unit's number of usable rows, `unit_rows`; return the unit's total."""
        alias = selection.aliases[self.measures.unit]
        each = selection.frame.select(alias, y=y).drop_nulls().group_by(alias)
        totals = each.agg(unit_rows=nw.col("y").count(), unit_total=nw.col("y").sum())
        own = selection.frame.drop("unit_rows", "unit_total", strict=False)
        selection.frame = own.join(totals, on=alias, how="left")
        return nw.col("unit_total")
