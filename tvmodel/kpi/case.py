"""One KPI's data and settings, from which any two sets of periods can be explained."""

from __future__ import annotations

import math
import warnings
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from tvmodel._types import Bools
from tvmodel.data.query.table import Table
from tvmodel.errors import TVModelWarning
from tvmodel.kpi import attribution
from tvmodel.kpi.attribution import Attribution
from tvmodel.kpi.cycles import cycles
from tvmodel.kpi.explain import Explainer, Referee
from tvmodel.kpi.history.moves import FEWEST_EARLIER, History, Suspect, earlier_than
from tvmodel.kpi.reading import Record, Request, read_record
from tvmodel.kpi.search.space import Space
from tvmodel.kpi.weekdays import with_weekdays
from tvmodel.kpi.windows import Windows
from tvmodel.summary.blocks import block_of, with_lower_orders
from tvmodel.summary.effects import Where

_EXCUSE = "These changed too, but no more than they did among earlier periods"


@dataclass(frozen=True, eq=False)
class Case:
    """The KPI's `record`, and one for each of its funnel's `steps`, or else itself again."""

    table: Table
    request: Request
    explainer: Explainer
    record: Record
    steps: list[Record]

    @staticmethod
    def of(table: Table, request: Request, explainer: Explainer) -> Case:
        """Sum up the rows."""
        covariates = explainer.model.covariates
        record = read_record(table, covariates, request)
        steps = [read_record(table, covariates, request, step) for step in request.funnel]
        return Case(table, request, explainer, record, steps or [record])

    @cached_property
    def space(self) -> Space:
        """The segments that may be named."""
        layout, explainer = self.record.every.layout, self.explainer
        terms = with_lower_orders(layout.find(term.names) for term in explainer.model.terms)
        return Space(layout, terms, explainer.depth)

    @cached_property
    def history(self) -> History:
        """Of the KPI, of each step, and of the mix."""
        explainer, kpi = self.explainer, self.record.panel()
        is_plain = self.steps[0] is self.record and not self.record.every.blank.any()
        return History(
            kpi,
            [kpi] if is_plain else [own.panel(as_recorded=True) for own in self.steps],
            self.record.volumes() if self.record.every.is_ratio else None,
            cycles(self.record.timeline),
            self.space,
            explainer.effect,
            explainer.level,
        )

    def sides(self, windows: Windows) -> tuple[Bools, Bools] | None:
        """The periods before and after, if history is to judge the change between them."""
        usable = self.record.usable
        before, after = (
            np.isin(np.arange(len(usable)), own) for own in (windows.before, windows.after)
        )
        is_long = earlier_than(before, after)[usable].sum() >= FEWEST_EARLIER
        judges = is_long and self.record.timeline.is_ordered and not self.explainer.noise.is_whole
        return (before, after) if judges else None

    def explain_given(self, windows: Windows) -> Attribution:
        """A cause must have changed by more than it usually wanders."""
        referee = None
        if windows.before and (sides := self.sides(windows)):
            judge = self.judging(lambda own: self.history.usual_evidence(own, *sides))
            referee = Referee(judge, _EXCUSE)
        return self.explain(windows, referee, is_reported=True)

    def explain(
        self, windows: Windows, referee: Referee | None, is_reported: bool, seek: bool = True
    ) -> Attribution:
        """If the result `is_reported`, it allows for the days of the week, and warns."""
        whole, alerts = self.record.between(windows), list[str]()
        if is_reported and windows.before:
            chosen, timeline = [*windows.before, *windows.after], self.record.timeline
            whole, mixed = with_weekdays(whole, self.table, self.request.roles, timeline, chosen)
            alerts = [*self.record.alerts, *mixed] if self.record.windows else []
            whole = replace(whole, notes=(*alerts, *whole.notes))
        for alert in alerts:
            warnings.warn(alert, TVModelWarning, stacklevel=5)
        steps = [
            whole if own is self.record else replace(own.between(windows), days=whole.days)
            for own in self.steps
        ]
        return self.explainer.explain(whole, steps, referee, seek)

    def judging(
        self, evidence: Callable[[Suspect], float]
    ) -> Callable[[int, bool, Sequence[Where]], list[float]]:
        """A referee's `evidence`, from the cells in each block alone, against those in none."""

        def judge(aspect: int, relative: bool, wheres: Sequence[Where]) -> list[float]:
            panel, layout = self.history.panel(aspect, relative), self.record.every.layout
            blocks, found = [block_of(where, layout) for where in wheres], []
            held = np.array([block.holds(layout.codes) for block in blocks])
            quiet, is_alone = held.sum(axis=0) == 0, held.sum(axis=0) == 1
            for block, inside in zip(blocks, held, strict=True):
                own = inside & is_alone if (inside & is_alone).any() else inside
                series = panel.series(own, quiet if quiet.any() else ~inside, self.history.seasons)
                found.append(evidence(Suspect(panel, block, series)) if series else math.inf)
            return found

        return judge

    def within_usable(self, series: attribution.Series) -> attribution.Series:
        """With no value in the periods that were left out."""
        inside, outside = (
            tuple(np.where(self.record.usable, own, np.nan).tolist()) if own else ()
            for own in (series.inside, series.outside)
        )
        return replace(series, inside=inside, outside=outside)
