"""What each row of an experiment contributes, as expressions for the engine."""

from __future__ import annotations

import math
from collections.abc import Hashable
from dataclasses import dataclass, replace

import narwhals.stable.v2 as nw

from tvmodel.data.experiment.arms import Arms
from tvmodel.data.experiment.units import name_units
from tvmodel.data.query.measures import measure, numbers
from tvmodel.data.query.survey import Measures
from tvmodel.data.query.table import Expr, Selection, collect
from tvmodel.errors import TVModelError


@dataclass(frozen=True, eq=False)
class Rows:
    """The columns' roles. With `per_unit`, a unit's rows share a denominator of 1.

    The outcome is cut off at `ceiling`: each row's, or with `per_unit` each unit's total. With
    `lacking`, the outcome is whether any of those columns is missing.
    """

    measures: Measures
    units: tuple[Hashable, ...] = ()
    strata: tuple[Hashable, ...] = ()
    per_unit: bool = False
    ceiling: float | None = None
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

    def of_losses(self) -> Rows:
        """The same design, with whether the metric is missing as the outcome."""
        needed = tuple(own for key, own in self.measures.columns.items() if key in "yd")
        return replace(self.of_column(needed[0]), lacking=needed)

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
        capped = values["y"]
        if self.per_unit:
            capped = self._join_unit_totals(selection, values["y"])
            values["d"] = nw.when(~values["y"].is_null()).then(1 / nw.col("unit_rows"))
        if self.ceiling is not None:
            over = (capped > self.ceiling).fill_null(False)
            cut = values["y"] * (self.ceiling / capped) if self.per_unit else self.ceiling
            values["y"] = nw.when(over).then(cut).otherwise(values["y"])
        return values

    def weight(self, selection: Selection, values: dict[str, Expr], arms: Arms) -> Expr:
        """The sampling weight, over the chance of the row's own arm."""
        if "p" not in values:
            return values["w"]
        treated = arms.indicator(selection)
        return values.get("w", 1.0) / (treated * values["p"] + (1 - treated) * (1 - values["p"]))

    def capped_at(self, selection: Selection, arms: Arms, quantile: float) -> tuple[Rows, float]:
        """With the ceiling at this quantile of both arms together; and how many exceed it.

        The engine finds the two order statistics, between which NumPy too would interpolate.
        """
        y = self.values(selection)["y"]
        frame = selection.frame.filter(~arms.indicator(selection).is_null() & ~y.is_null())
        if self.per_unit:
            unit = selection.column(self.measures.unit)
            frame = frame.select(unit=unit, y=y).group_by("unit").agg(nw.col("y").sum())
        frame = frame.select("y") if self.per_unit else frame.select(y=y)
        count = numbers(collect(frame.select(n=nw.len())), "n")[0]
        if not count:
            return self, 0.0
        part, place = math.modf(quantile * (count - 1))
        top = frame.sort("y", descending=True).head(int(count - place))
        low, high = numbers(collect(top.sort("y").head(2)), "y")[[0, -1]]
        ceiling = float(low + part * (high - low) if part else low)
        over = (nw.col("y") > ceiling).cast(nw.Int64).sum()
        found = collect(frame.select(over=over, least=nw.col("y").min()))
        if not numbers(found, "least")[0] < ceiling < math.inf:
            raise TVModelError(
                f"cap={quantile:g} is at {ceiling:g} in {self.measures.columns['y']!r}, which "
                f"would leave {'infinite values' if ceiling > 1e300 else 'nothing to compare'}; "
                "choose another quantile."
            )
        return replace(self, ceiling=ceiling), float(numbers(found, "over")[0])

    def _join_unit_totals(self, selection: Selection, y: Expr) -> Expr:
        """Give each row its unit's number of usable rows, `unit_rows`; return the unit's total."""
        alias = selection.aliases[self.measures.unit]
        each = selection.frame.select(alias, y=y).drop_nulls().group_by(alias)
        totals = each.agg(unit_rows=nw.col("y").count(), unit_total=nw.col("y").sum())
        own = selection.frame.drop("unit_rows", "unit_total", strict=False)
        selection.frame = own.join(totals, on=alias, how="left")
        return nw.col("unit_total")
