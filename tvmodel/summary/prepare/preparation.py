"""From a plan to the cells and terms that a fit works on."""

from __future__ import annotations

from collections.abc import Callable, Collection, Sequence
from dataclasses import dataclass, field, replace

import numpy as np

from tvmodel._types import Floats, Ints
from tvmodel.data.cells import Cells, Overall
from tvmodel.data.checks import Check
from tvmodel.data.experiment.comparison import Comparison
from tvmodel.data.experiment.prediction import adjusted
from tvmodel.data.experiment.two_arms import TwoArms
from tvmodel.data.levels.coding import Coding
from tvmodel.data.levels.layout import Layout
from tvmodel.data.tabulation import Data, Tabulation
from tvmodel.dsl.levels import spelling
from tvmodel.dsl.penalties.base import summands
from tvmodel.dsl.penalties.fusion import TV
from tvmodel.dsl.specification import Specification
from tvmodel.limits import check_unknowns
from tvmodel.summary.blocks import with_lower_orders
from tvmodel.summary.effects import Headline
from tvmodel.summary.inference.holdout import Holdout
from tvmodel.summary.inference.sequential import Looks
from tvmodel.summary.prepare.allocation import Inspected, inspect_allocation
from tvmodel.summary.prepare.cell_rules import CellRule
from tvmodel.summary.prepare.own_segments import Comparing
from tvmodel.summary.prepare.plan import Plan
from tvmodel.summary.prepare.screening import TermFamily, screen, screening_notes
from tvmodel.summary.prepare.tidying import tidy

_SPARSE = 0.25
"""With this share of rows in cells that lack an arm, covariates are screened."""


@dataclass(frozen=True, eq=False)
class Prepared:
    """All that the later steps of a fit know of the data."""

    cells: Cells
    layout: Layout
    """Every observed cell, also those that can give no response."""
    size: Floats
    """How much of the population each cell of `layout` is."""
    average: Overall
    by_segment: Callable[[Ints, int], list[Overall]]
    """The average effect in each of so many segments, given each cell's."""
    notes: tuple[str, ...]
    model: Specification = field(default_factory=lambda: Specification((), True))
    """The terms to search."""
    families: tuple[TermFamily, ...] = ()
    """The terms that count towards false alarms: those on `cells`, then any lost in the engine."""
    codings: tuple[Coding, ...] = ()
    plain_average: Overall | None = None
    """The average that ignores the strata, if there are any."""
    comparing: Comparing = field(default_factory=Comparing)
    checks: tuple[Check, ...] = ()
    headline: Headline | None = None
    better: str = "higher"
    looks: Looks | None = None

    @staticmethod
    def of(table: Tabulation, cells: Cells, notes: Sequence[str]) -> Prepared:
        """With no terms yet, and nothing of an experiment's design."""
        notes = (*table.notes, *notes)
        return Prepared(cells, table.layout, table.size, table.overall(), table.by_segment, notes)


def prepare(plan: Plan, data: Data, rule: CellRule, holdout: Holdout) -> Prepared:
    """Group the rows as planned, and prepare those cells."""
    whole = data.tabulate(plan.model.covariates)
    table, said = tidy(whole, _shaped(plan.model))
    found, comparing = _compared(table, _terms(plan.model, table), data, plan.adjusting, ())
    notes = [*plan.notes, *said, *found.notes]
    prepared = _screened(plan.model, found.table, rule, holdout, notes)
    codings = tuple(a.coding for a in whole.layout.axes if a.name not in found.kept_out)
    prepared = replace(prepared, codings=codings, families=prepared.families + plan.screened_out)
    return _with_design(prepared, data, found, comparing)


def prepare_again(
    whole: Tabulation, used: Collection[str], data: Data, rule: CellRule, adjusting: int | None
) -> Prepared:
    """The cells on which to measure blocks of the `used` covariates, which were chosen earlier."""
    table, said = tidy(whole, fixed=used, needed=used)
    terms = [(axis,) for axis in range(len(table.layout.axes))]
    found, comparing = _compared(table, terms, data, adjusting, used)
    table = found.table
    if _is_sparse(table):
        table = rule.restricted(table, table.layout.find(used))
    prepared = Prepared.of(table, rule.cells(table), [*found.notes, *said])
    return _with_design(prepared, data, found, comparing)


def prepare_cells(
    model: Specification, whole: Tabulation, rule: CellRule, holdout: Holdout
) -> Prepared:
    """For sums whose two sides were not randomised, such as two periods."""
    table, said = tidy(whole, _shaped(model))
    prepared = _screened(model, table, rule, holdout, said)
    return replace(prepared, codings=tuple(axis.coding for axis in whole.layout.axes))


def _shaped(model: Specification) -> set[str]:
    """The covariates with a penalty other than a TV, whose levels must not be pooled."""
    terms = [t for t in model.terms if not all(isinstance(p, TV) for _, p in summands(t.penalty))]
    return {name for term in terms for name in term.names}


def _terms(model: Specification, table: Tabulation) -> list[tuple[int, ...]]:
    """The model's terms on the table's covariates, with their lower-order terms."""
    names = [axis.name for axis in table.layout.axes]
    if (model := model.within(names)).terms:
        check_unknowns(model.unknowns(dict(zip(names, table.layout.sizes, strict=True))))
    return with_lower_orders(table.layout.find(term.names) for term in model.terms)


def _compared(
    table: Tabulation,
    terms: Sequence[tuple[int, ...]],
    data: Data,
    adjusting: int | None,
    needed: Collection[str],
) -> tuple[Inspected, Comparing]:
    """Test the split over the terms, and then adjust for those that the arm cannot have changed."""
    if not (isinstance(table, Comparison) and isinstance(data, TwoArms)):
        return Inspected(table), Comparing()
    found = inspect_allocation(table, terms, data.design.is_declared, needed)
    if adjusting is None:
        return found, Comparing(found.strata)
    assert isinstance(found.table, Comparison)
    named = [[table.layout.axes[axis].name for axis in axes] for axes in terms]
    layout = found.table.layout
    usable = tuple(layout.find(own) for own in named if found.kept_out.isdisjoint(own))
    comparing = Comparing(found.strata, layout.axes, usable, adjusting)
    return found._replace(table=adjusted(found.table, usable, adjusting)), comparing


def _screened(
    model: Specification, table: Tabulation, rule: CellRule, holdout: Holdout, notes: Sequence[str]
) -> Prepared:
    """The cells, and the terms to search: if cells are sparse, those of the best covariates."""
    terms, names = _terms(model, table), [axis.name for axis in table.layout.axes]
    model, is_screened = model.within(names), len(names) > rule.always_kept and _is_sparse(table)
    cells = table.robust_cells() if is_screened else rule.cells(table)
    family = TermFamily(cells, terms)
    if is_screened:
        scores = screen(holdout.choosing(cells), terms, len(terms))
        ranked, entered = np.argsort(-scores, kind="stable").tolist(), int((scores > 1).sum())
        best, count = [names[axis] for axis in ranked], rule.how_many(table, ranked, entered)
        notes = [*notes, *screening_notes("Cells are sparse", names, best[:count], best[:entered])]
        model = model.within(best[:count])
        if (coarser := rule.restricted(table, ranked[:count])) is not table:
            table, cells = coarser, rule.cells(coarser)
    return replace(Prepared.of(table, cells, notes), model=model, families=(family,))


def _with_design(
    prepared: Prepared, data: Data, found: Inspected, comparing: Comparing
) -> Prepared:
    """With what an experiment's arms add. The split by segment is checked after the split."""
    if not (isinstance(data, TwoArms) and isinstance(found.table, Comparison)):
        return prepared
    design, average, groups = data.design, prepared.average, found.table.groups
    control, treatment = map(spelling, data.arms.names)
    headline = Headline(
        metric=data.metric.name,
        arms=(control, treatment),
        rows=average.arm_rows,
        means=average.means,
        per=design.per,
        unit=design.unit,
        units=design.units,
        quantile=data.metric.quantile,
        planned_rows=design.planned_rows,
        strata=tuple(axis.name for axis in found.strata),
        is_adjusted=groups.predicted is not None,
    )
    first, planned = int(data.split is not None), design.planned_rows
    return replace(
        prepared,
        plain_average=found.table.plain,
        comparing=comparing,
        checks=(*data.checks[:first], *found.checks, *data.checks[first:]),
        headline=headline,
        better=design.better,
        looks=None if planned is None else Looks(average.rows / planned),
    )


def _is_sparse(table: Tabulation) -> bool:
    """Whether too many rows are in cells that lack an arm."""
    return (table.unpaired(range(len(table.layout.axes))) or 0.0) > _SPARSE
