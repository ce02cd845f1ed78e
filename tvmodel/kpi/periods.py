"""A KPI's rows in the periods before and after it moved, summed up by period and cell."""

from __future__ import annotations

from collections.abc import Hashable, Iterable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from tvmodel._types import Floats, Ints
from tvmodel.data.levels.axes import Axis
from tvmodel.data.levels.coding import factorize
from tvmodel.data.levels.layout import Layout
from tvmodel.data.levels.matching import Spellings, encode_labels, match
from tvmodel.data.query import moments
from tvmodel.data.query.grouping import Grouping
from tvmodel.data.query.measures import numbers
from tvmodel.data.query.survey import Measures, Survey
from tvmodel.data.query.table import Table
from tvmodel.data.totals import Totals
from tvmodel.dsl.covariates import Covariate
from tvmodel.dsl.levels import spelling, stable_order
from tvmodel.errors import TVModelError, counted, listing


@dataclass(frozen=True)
class Kinds:
    """Whether each measure is a count, and whether the numerator is a part of the denominator."""

    numerator_counts: bool
    denominator_counts: bool
    proportion: bool


@dataclass(frozen=True, eq=False)
class Periods:
    """`groups[i]` is in cell `cell[i]` of period `period[i]`. The first `before` are before.

    The groups' numerator has had `shift` times the denominator taken off, to keep its digits.
    """

    layout: Layout
    groups: Totals
    cell: Ints
    period: Ints
    before: int
    shift: float
    kinds: Kinds
    name: str
    is_ratio: bool
    labels: tuple[str, str]
    notes: tuple[str, ...]

    @cached_property
    def totals(self) -> Totals:
        """The totals as periods × cells."""
        shape = int(self.period.max()) + 1, len(self.layout.codes)
        return self.groups.merged(self.period * shape[1] + self.cell, shape[0] * shape[1]).shaped(
            *shape
        )

    @cached_property
    def numerator(self) -> Floats:
        """The numerator as periods × cells."""
        taken = self.shift * self.totals.exposure
        total = self.totals.total + taken
        total[np.abs(total) <= 1e-12 * np.abs(taken)] = 0.0
        return np.rint(total) if self.kinds.numerator_counts else total

    @property
    def denominator(self) -> Floats:
        """The denominator as periods × cells; for a plain total, 1 in every period."""
        return self.totals.exposure if self.is_ratio else np.ones(self.numerator.shape)

    def halves(self, values: Floats) -> Floats:
        """Periods × cells, summed to before and after."""
        return np.array([values[: self.before].sum(axis=0), values[self.before :].sum(axis=0)])

    def regrouped(self, axes: Sequence[Axis], codes: Ints) -> Periods:
        """The same data in coarser cells."""
        layout, coarse = Layout.of(axes, codes)
        return replace(self, layout=layout, cell=coarse[self.cell])


def read_periods(
    table: Table,
    covariates: Sequence[Covariate],
    numerator: str,
    denominator: str | None,
    period: str,
    before: Any,
    after: Any,
) -> Periods:
    """Check the columns and the periods, and sum up their rows."""
    named = {"y": numerator} | ({} if denominator is None else {"d": denominator})
    roles = dict(zip(named, ("numerator", "denominator"), strict=False))
    columns = {key: table.find(name, roles[key]) for key, name in named.items()}
    measures, when = Measures(columns, roles), table.find(period, "period")
    reserved = {when: "period", **{columns[key]: role for key, role in roles.items()}}
    grouping = Grouping(table, covariates, [when], list(columns.values()), reserved)
    values = measures.values(grouping.selection)
    probes = {f"{key}_fraction": (value - value.round()).abs() for key, value in values.items()}
    survey = Survey.of(
        grouping.selection, measures, when, {**probes, "over": values["y"] - values.get("d", 0.0)}
    )
    labels = survey.found["label"]
    earlier, later = _choose(when, factorize(labels)[1], before, after)
    periods = earlier + later
    place = encode_labels(labels, periods)
    others = numbers(survey.found, "rows")[place < 0].sum()
    survey = survey.chosen(place, len(periods))
    for own, exposure in zip(periods, survey.exposure, strict=True):
        if exposure <= 0:
            raise TVModelError(
                f"Period {own[0]!r} has no {denominator or numerator}; choose another."
            )
    shift = float(survey.total("y_sum").sum() / survey.exposure.sum())
    values["y"] = values["y"] - values.get("d", 1.0) * shift
    keys = {"period": grouping.selection.column(when)}
    found = grouping.aggregate(keys, *moments.request(values, scatter=True))
    found = found[(encode_labels(found["period"], periods) >= 0) & (numbers(found, "n") > 0)]
    layout, cell, notes = grouping.layout(found)
    notes += [f"Left out {counted(others, 'row')} of other periods."] * bool(others) + survey.notes
    return Periods(
        layout=layout,
        groups=moments.totals(found),
        cell=cell,
        period=encode_labels(found["period"], periods),
        before=len(earlier),
        shift=shift,
        kinds=_kinds(survey),
        name=measures.name,
        is_ratio=denominator is not None,
        labels=(_words(earlier), _words(later)),
        notes=tuple(notes),
    )


def _kinds(survey: Survey) -> Kinds:
    def counts(key: str) -> bool:
        whole = key in survey.measures.columns and not survey.total(f"{key}_fraction").any()
        return whole and bool(np.nanmin(numbers(survey.found, f"{key}_min")) >= 0)

    within = bool(np.nanmax(numbers(survey.found, "over")) <= 0)
    return Kinds(counts("y"), counts("d"), counts("y") and counts("d") and within)


def _choose(
    column: Hashable, values: Sequence[Hashable], before: Any, after: Any
) -> list[list[Spellings]]:
    """The periods before, and those after, each as its spellings in the data."""
    chosen = []
    for role, given in (("before", before), ("after", after)):
        several = isinstance(given, Iterable) and not isinstance(given, str)
        found = [match(role, one, column, values) for one in (given if several else [given])]
        if not found:
            raise TVModelError(f"{role} is empty; give at least one value of {column!r}.")
        distinct = {own[0]: own for own in {frozenset(own): own for own in found}.values()}
        chosen.append([distinct[first] for first in stable_order(list(distinct))])
    if both := [own[0] for own in chosen[0] if any(own[0] in other for other in chosen[1])]:
        raise TVModelError(f"{listing(both)} is both before and after; give each period once.")
    return chosen


def _words(periods: Sequence[Spellings]) -> str:
    names = [spelling(own[0]) for own in periods]
    return ", ".join(names) if len(names) < 4 else f"{names[0]} ... {names[-1]}"
