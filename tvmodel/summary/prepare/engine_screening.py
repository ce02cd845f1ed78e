"""Screening where the data live, for rows and covariates too many to group by all at once.

The engine groups by a few covariates at a time, until each term has been in one such table. The
group lasso runs on each, and a covariate's score is its best.
"""

from __future__ import annotations

import itertools
import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass

from tvmodel._runtime.progress import stage
from tvmodel.data.cells import Cells
from tvmodel.data.experiment.two_arms import TwoArms
from tvmodel.data.query.counting import count_levels, count_rows
from tvmodel.data.query.grouping import Declared
from tvmodel.dsl.specification import Specification
from tvmodel.summary.blocks import with_lower_orders
from tvmodel.summary.prepare.allocation import inspect_allocation
from tvmodel.summary.prepare.screening import (
    ALWAYS_KEPT,
    TermFamily,
    how_many_kept,
    screen,
    screening_notes,
)
from tvmodel.summary.prepare.tidying import tidy

MOST_CELLS = 2_000_000
"""Covariates are screened out if there could be more cells than this, and until there cannot."""
_CELLS_AT_A_TIME = 100_000

Names = tuple[str, ...]


@dataclass(frozen=True, eq=False)
class Screened:
    """`model` is what is left. The terms `screened_out` still count towards false alarms."""

    model: Specification
    screened_out: tuple[TermFamily, ...] = ()
    notes: tuple[str, ...] = ()


def screen_in_engine(model: Specification, data: TwoArms) -> Screened:
    """The model on its most promising covariates, or all of it if its cells can be collected."""
    covariates = model.covariates
    if len(covariates) <= ALWAYS_KEPT:
        return Screened(model)
    if count_rows(data.table, covariates[0]) <= MOST_CELLS:
        return Screened(model)
    sizes = count_levels(data.table, covariates)
    if math.prod(sizes.values()) <= MOST_CELLS:
        return Screened(model)
    names = [name for name, size in sizes.items() if size <= MOST_CELLS]
    notes = [f"Left out {n}: it has {sizes[n]:,} levels." for n in sizes if n not in names]
    places = with_lower_orders(
        [names.index(n) for n in term.names if n in names] for term in model.terms
    )
    terms = [tuple(names[place] for place in own) for own in places]
    scores, tables = _scores(model, data, terms, sizes)
    ranked = sorted(names, key=lambda name: -scores.get(name, 0.0))
    entered = [name for name in ranked if scores.get(name, 0.0) > 1]
    kept = ranked[:1]
    for name in ranked[1 : how_many_kept(len(entered))]:
        if math.prod(sizes[n] for n in (*kept, name)) <= MOST_CELLS:
            kept.append(name)
    notes += screening_notes("There would be too many cells", names, kept, entered)
    lost = [term for term in terms if not set(term) <= set(kept)]
    return Screened(model.within(kept), _families(tables, lost), tuple(notes))


def cover(terms: Sequence[Names], sizes: Mapping[str, int], cells: int) -> list[Names]:
    """A few sets of covariates, grown greedily up to `cells`, such that each term lies in one."""
    left, sets = [set(term) for term in terms], []
    while left:
        chosen = max(left, key=len).copy()
        while True:
            gains = dict.fromkeys(sizes, 0.0)
            for missing in (term - chosen for term in left):
                for name in missing:
                    gains[name] += len(left) ** (1 - len(missing))
            room = cells / math.prod(sizes[name] for name in chosen)
            useful = [name for name in sizes if gains[name] and sizes[name] <= room]
            if not useful:
                break
            chosen.add(max(useful, key=gains.__getitem__))
        sets.append(tuple(name for name in sizes if name in chosen))
        left = [term for term in left if not term <= chosen]
    return sets


def _scores(
    model: Specification, data: TwoArms, terms: Sequence[Names], sizes: Mapping[str, int]
) -> tuple[dict[str, float], list[Cells]]:
    """Each covariate's best score, and the tables that it took.

    One over which the share treated varies must be kept, so that the fit can say so.
    """
    declared: dict[str, Declared] = {c.name: c for c in model.covariates}
    scores: dict[str, float] = {}
    sets, tables = cover(terms, sizes, _CELLS_AT_A_TIME), []
    for done, names in enumerate(sets):
        stage(f"screening, pass {done + 1} of {len(sets)}")
        whole = data.tabulate([declared[name] for name in names])
        declared |= {axis.name: axis.coding for axis in whole.layout.axes if axis.coding.binned}
        table = tidy(whole, fixed=())[0]
        present = [axis.name for axis in table.layout.axes]
        if own := [table.layout.find(term) for term in terms if set(term) <= set(present)]:
            tables.append(table.robust_cells())
            for name, score in zip(present, screen(tables[-1], own, len(terms)), strict=True):
                scores[name] = max(scores.get(name, 0.0), float(score))
            found = inspect_allocation(table, own, data.design.is_declared)
            unbalanced = [*(axis.name for axis in found.strata), *found.kept_out]
            scores |= dict.fromkeys(unbalanced, math.inf)
    return scores, tables


def _families(tables: Sequence[Cells], terms: Sequence[Names]) -> tuple[TermFamily, ...]:
    """Each term, with the first table that it lies in."""
    found = []
    for cells in tables:
        present = {axis.name for axis in cells.layout.axes}
        inside = [set(term) <= present for term in terms]
        found.append(
            TermFamily(cells, list(map(cells.layout.find, itertools.compress(terms, inside))))
        )
        terms = [term for term, taken in zip(terms, inside, strict=True) if not taken]
    return tuple(found)
