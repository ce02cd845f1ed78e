"""One solve at one λ: its history, its best point, when it has stalled, and the judge's verdict.

A method only yields steps. What it says of their objective and gap steers the search, and nothing
else. The verdict comes from the program's own objective and from `program.bound`.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from tvmodel._types import Floats
from tvmodel.program.blocks import Block
from tvmodel.program.bound import NO_BOUND, Bound, Slopes, lower_bound
from tvmodel.program.point import Point
from tvmodel.program.program import Program
from tvmodel.solvers.options import Monitor, Options, Progress

_MOST_ROUNDING = 100
"""Where rounding explains a gap, up to this many times the tolerance counts as converged."""
_ERRORS = np.cos(np.arange(4_099) ** 2)
"""Numbers from −1 to 1 with no pattern that an operator could share."""

Proposal = tuple[Sequence[Floats], Slopes]
"""A dual vector for each block, and perhaps the loss's slopes that go with them."""

SecondOpinion = Callable[[float, float], Bound]
"""From λ and the objective of a point, a bound that rests on another solver's dual point."""


class Step(NamedTuple):
    """A method's `point`, and a function that gives the dual point that it would `propose`.

    `gap` is the method's own estimate, if it has one. The best step is the last of those with the
    least gap, or the least `rank` if they have one. With no `stage` there is no row of history.
    """

    stage: str
    point: Point
    propose: Callable[[], Proposal] | None = None
    gap: float = math.nan
    objective: float | None = None
    unknowns: int | None = None
    residuals: tuple[float, float] = (math.nan, math.nan)
    rho: float = math.nan
    has_exact_ties: bool = False
    rank: float | None = None

    def is_worse_than(self, other: Step) -> bool:
        """By the method's own measure."""
        if self.rank is None or other.rank is None:
            return self.gap > other.gap
        return self.rank > other.rank


class Start(NamedTuple):
    """Where to begin: an x, and a dual point if one is known."""

    x: Floats
    duals: Sequence[Floats] | None = None


class Verdict(NamedTuple):
    """A step, with its true objective, and its relative gap above a bound."""

    step: Step
    objective: float
    bound: Bound
    gap: float

    @property
    def standing(self) -> tuple[bool, float]:
        """Less is better: a feasible point before any other, and then the lower objective."""
        return not self.step.point.is_feasible, np.nan_to_num(self.objective, nan=math.inf)

    @property
    def start(self) -> Start:
        """The step as the start of another method."""
        return Start(self.step.point.x, self.bound.duals)


@dataclass(frozen=True, eq=False)
class Result:
    """The answer at one λ. `limit` is the option that ended the solve, if any did."""

    x: Floats
    objective: float
    bound: Bound
    gap: float
    converged: bool
    route: str = ""
    solver: str = ""
    history: tuple[Progress, ...] = ()
    limit: str | None = None
    has_exact_ties: bool = False

    @property
    def start(self) -> Start:
        """The answer as the start of another solve."""
        return Start(self.x, self.bound.duals)


def penalty_of_rounding(blocks: Sequence[Block], x: Floats) -> float:
    """The norms of errors in the last digit of each entry of `x`."""
    errors = 2e-16 * np.abs(x) * np.resize(_ERRORS, len(x))
    return sum([block.at(errors) for block in blocks if block.function.is_norm], 0.0)


class Stall:
    """Counts the steps in a row that have neither halved the gap nor lowered the objective."""

    def __init__(self) -> None:
        self.idle, self.gap, self._lowest = 0, math.inf, math.inf

    def note(self, gap: float, objective: float = math.inf, least_fall: float = 0.0) -> None:
        """Take a step into account."""
        has_halved, has_fallen = gap < self.gap / 2, objective < self._lowest - least_fall
        self.gap, self._lowest = gap if has_halved else self.gap, min(objective, self._lowest)
        self.idle = 0 if has_halved or has_fallen else self.idle + 1

    def patience(self, tolerance: float, far: int) -> int:
        """The idle steps to allow: `far` above the tolerance, and few where rounding takes over."""
        if self.gap > tolerance:
            return far
        return min(far, 2) if self.gap > tolerance / 100 else 0


class Run(Monitor):
    """A method reads `program`, `lam` and `start`, and may name its `route` more exactly.

    A `second_opinion` bounds the minimum for a method that proposes no dual point. An `audited`
    run has a row for every step, with the program's own objective, and no other rows. Unless it
    `is_judged`, a method's own word ends its steps.
    """

    def __init__(
        self,
        program: Program,
        lam: float,
        options: Options,
        second_opinion: SecondOpinion | None = None,
        audited: bool = False,
        is_judged: bool = True,
    ) -> None:
        super().__init__(options)
        self.program, self.lam, self.route = program, lam, ""
        self.start: Start | None = None
        self.bound: Bound = NO_BOUND
        """The best so far that does not rest on one step's neighbourhood."""
        self.best: Step | None = None
        self._verdict: Verdict | None = None
        self._second_opinion, self._audited = second_opinion, audited
        self._is_judged, self._repairs = is_judged, True

    def begin(self, route: str, start: Start | None, repairs: bool = True) -> None:
        """Turn to a route. Clarabel's word does not outlast its own."""
        self.route, self.start, self.best, self._repairs = route, start, None, repairs
        self.bound = NO_BOUND if self.bound.kind == "reference" else self.bound

    def take(self, step: Step) -> None:
        """Record a step, and keep it unless the method's own estimate says that it is worse."""
        if self.best is None or not step.is_worse_than(self.best):
            self.best = step
        if not step.stage and not self._audited:
            return
        objective, gap = None if self._audited else step.objective, math.nan
        with self.clock.stopped():
            if objective is None:
                is_unfit = self._audited and not step.point.is_feasible
                objective = math.inf if is_unfit else step.point.objective(self.lam)
            if self.options.callback:
                is_own = step.propose is not None
                gap = (self._judged(step, False) if is_own else self._against(step, self.bound)).gap
            unknowns = self.program.size if step.unknowns is None else step.unknowns
            self.record(step.stage, unknowns, objective, step.residuals, step.rho, gap)

    def record_inner(
        self,
        stage: str,
        unknowns: int,
        objective: float,
        residuals: tuple[float, float],
        rho: float,
    ) -> None:
        """Record progress on a problem within a step."""
        if not self._audited:
            self.record(stage, unknowns, objective, residuals, rho)

    def while_gaining(self, steps: Iterable[Step], patience: int, aim: float = 0) -> Iterator[Step]:
        """These steps, until they stall, or are solved with a gap of `aim` times the tolerance.

        Far from the tolerance, they have stalled after more than `patience` idle ones.
        """
        tolerance, stall = self.options.gap_tolerance, Stall()
        for step in steps:
            yield step
            objective = self.history[-1].objective
            least_fall = tolerance / 1000 * self.program.fit.gap_scale(objective)
            stall.note(step.gap, objective, least_fall)
            if stall.idle > stall.patience(tolerance, patience):
                return
            if step.gap <= aim * tolerance and self.is_solved():
                return

    def is_solved(self, repair: bool = True) -> bool:
        """Whether the judge finds the best step to be within the tolerance.

        Without the `repair` of its dual point, that is quick, but a no is not final.
        """
        assert self.best is not None
        if not self._is_judged:
            return True
        if repair:
            return self.is_within(self.verdict(), self.options.gap_tolerance)
        with self.clock.stopped():
            quick = self._judged(self.best, repair=False)
        self.offer(quick.bound)
        if quick.gap <= self.options.gap_tolerance:
            self._verdict = quick
        return self._verdict is quick

    def verdict(self) -> Verdict:
        """That on the best step."""
        assert self.best is not None
        if self._verdict is None or self._verdict.step is not self.best:
            options = self.options
            is_believed = not options._needs_proof and self.best.gap <= options.gap_tolerance
            repair = self._repairs and self.limit != "time_limit" and not is_believed
            with self.clock.stopped():
                found = self._judged(self.best, repair)
            self._verdict = found._replace(gap=self.best.gap) if is_believed else found
            self.offer(self._verdict.bound)
        return self._verdict

    def tightened(self, verdict: Verdict) -> Verdict:
        """An earlier verdict, with the best bound that has been found since."""
        is_better = verdict.bound.value < self.bound.value <= verdict.objective
        return self._against(verdict.step, self.bound) if is_better else verdict

    def offer(self, bound: Bound) -> None:
        """Keep a bound that the judge has given, if it is the best so far."""
        if bound.kind != "local" and bound.value >= self.bound.value:
            self.bound = bound

    def ask_second_opinion(self, objective: float) -> None:
        """Keep it if it is the best bound so far. It is asked for only once in a run."""
        if self._second_opinion is not None and math.isfinite(objective):
            bound, self._second_opinion = self._second_opinion(self.lam, objective), None
            self.bound = bound if bound.value >= self.bound.value else self.bound

    def accepts(self, point: Point, allowance: float) -> bool:
        """Put a tidier point in place of the best, if it is still solved and costs little more.

        That is up to ten times the best one's gap, plus `allowance`.
        """
        old = self.verdict()
        new = self._against(old.step._replace(point=point), old.bound)
        if not new.gap <= 10 * np.fmin(old.gap, old.step.gap) + allowance:
            return False
        if not self.is_within(new, self.options.gap_tolerance):
            return False
        self.best, self._verdict = new.step, new
        return True

    def is_within(self, verdict: Verdict, tolerance: float) -> bool:
        """Whether its gap is; or is near enough, where λ magnifies the last digits of x."""
        if verdict.gap <= tolerance or not verdict.gap <= _MOST_ROUNDING * tolerance:
            return verdict.gap <= tolerance
        point, sizes = verdict.step.point, np.zeros(self.program.size)
        for block, y in zip(self.program.blocks, verdict.bound.duals or (), strict=False):
            block.add_sizes(y, sizes)
        fit = point.fit
        rounding = 2e-16 * fit.radius(point.x) * float((sizes * fit.units).sum())
        rounding += 4 * self.lam * penalty_of_rounding(point.blocks, point.x)
        if not fit.loss.is_smooth:
            rounding += 2e-16 * float(fit.loss.weights.sum() * np.abs(point.x / fit.units).sum())
        return verdict.gap <= fit.relative_gap(rounding, verdict.objective)

    def _judged(self, step: Step, repair: bool) -> Verdict:
        point, bound = step.point, self.bound
        value = point.objective(self.lam)
        enough = value - self.options.gap_tolerance * point.fit.gap_scale(value)
        if step.propose is not None:
            duals, slopes = step.propose()
            own = lower_bound(point, duals, self.lam, slopes, enough=enough, repair=repair)
            is_usable = own.kind != "local" or own.value >= enough or bound.value == -math.inf
            is_usable |= point.fit.design.is_matrix_free
            bound = own if is_usable and own.value >= min(bound.value, enough) else bound
        elif bound.value < enough and bound.kind != "reference" and point.is_feasible:
            self.ask_second_opinion(value)
            bound = self.bound
        return self._against(step, bound)

    def _against(self, step: Step, bound: Bound) -> Verdict:
        point = step.point
        value = point.objective(self.lam)
        gap = point.fit.relative_gap(value - bound.value, value) if point.is_feasible else math.inf
        return Verdict(step, value, bound, gap)
