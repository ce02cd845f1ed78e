"""With no periods given: the history says when a KPI moved, and two periods then say where."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from tvmodel._runtime.progress import stage
from tvmodel.errors import counted
from tvmodel.kpi import caveats
from tvmodel.kpi.attribution import Attribution, Cause, Event, series_of
from tvmodel.kpi.case import Case
from tvmodel.kpi.cycles import WEEK
from tvmodel.kpi.explain import Referee
from tvmodel.kpi.history.moves import MOST_MOVES, WHOLE, History, Move, Suspect
from tvmodel.kpi.history.shapes import Shape, test
from tvmodel.kpi.windows import around, halves
from tvmodel.summary.blocks import where_of

EVERYWHERE = "all segments"
_MOST_AT_ONCE, _SLIGHT = 5, 0.1
"""Of the causes at one time, so many are events, if each is a tenth of the largest."""
_MOST_DRAWN = 6


def find_events(case: Case) -> Attribution:
    """All the events, and the causes of the clearest."""
    stage("searching for events")
    history, record = case.history, case.record
    moves, kept = history.moves(), [own.name for own in history.cycles]
    # Segments may have weekly patterns that the KPI does not show.
    felt = [own for own in history.candidates if own.name in (*kept, WEEK)]
    notes = [f"Allowed for the KPI's pattern over {' and '.join(kept)}."] * bool(kept)
    notes += [f"The search stopped at {MOST_MOVES} moves."] * (len(moves) == MOST_MOVES)
    if not record.every.is_ratio and (blank := record.every.blank.sum()):
        notes.append(
            f"In segments, the {counted(blank, 'row')} with no value count as missing, not 0."
        )
    swings = caveats.swings(case, felt, moves)
    explained, events = list[Attribution](), list[Event]()
    for move in moves:
        others = [own for own in moves if own is not move]
        series = history.series(move.aspect, move.block)
        assert series is not None
        windows = around(move, others, series, felt)
        explained.append(case.explain(windows, _referee(case, move, others), move is moves[0]))
        events += _events(case, move, others, explained[-1])
    if moves:
        is_told = not events[0].where and events[0].kind != "drift"
        found = replace(explained[0], caveats=() if is_told else tuple(swings.said))
    else:
        windows = swings.widest or halves(felt, np.flatnonzero(record.usable))
        found = case.explain(windows, None, is_reported=True, seek=False)
        found = replace(found, caveats=(*swings.said, *caveats.of_a_series(case)))
    apart = {
        (own.label, own.is_mix, own.step): own.where for own in events if own.where or own.step
    }
    shown = [(where, *key) for key, where in apart.items()][:_MOST_DRAWN]
    drawn = series_of(record.every, [own.every for own in case.steps], shown)
    shape = moves[0].shape if moves else None
    return replace(
        found,
        notes=(*record.alerts, *notes, *found.notes),
        contributors=(),
        searched=True,
        moved_at=events[0].start if shape and shape.first else None,
        events=tuple(events),
        times=tuple(own[0] for own in record.timeline.periods),
        first_after=shape.first if shape else 0,
        series=tuple(case.within_usable(own) for own in drawn),
    )


def _referee(case: Case, move: Move, others: Sequence[Move]) -> Referee:
    """A cause must have the move's shape in its own series.

    One that lies within the move's block need not pay for that block's search again.
    """
    known, codes = case.history.known(others), case.record.every.layout.codes

    def evidence(own: Suspect) -> float:
        found = test(own.series, move.shape, known)
        is_within = move.block.axes and (move.block.holds(codes) >= own.block.holds(codes)).all()
        return (found.evidence if found else 0.0) + (
            case.space.cost(move.block) if is_within else 0
        )

    referee = Referee(case.judging(evidence))
    if move.aspect is None or not move.block.axes:
        return referee
    return referee._replace(known=(move.aspect, where_of(move.block, case.record.every.layout)))


def _events(case: Case, move: Move, others: Sequence[Move], found: Attribution) -> list[Event]:
    """One for the whole KPI, if what all segments share made most of the move; and its causes'."""
    shape, periods = move.shape, case.record.timeline.periods
    places = np.flatnonzero(case.record.usable[: shape.stop])
    start, end = periods[shape.first][0], periods[places[-1]][0]

    def event(own: Cause) -> Event:
        has_risen = not own.after <= own.before
        kind = "step" if shape.stop == shape.periods else "spike" if has_risen else "dip"
        kind, is_mix = "drift" if shape.is_drift else kind, own.kind == "mix"
        return Event(
            kind, start, end, own.where, own.label, own.before, own.after, is_mix, own.step
        )

    whole = Cause({}, EVERYWHERE, "rate", found.change, found.before, found.after)
    is_general = found.common * found.change > found.change**2 / 2
    if not found.causes or (is_general and not move.block.axes):
        return [event(whole)]
    largest = max(abs(own.contribution) for own in found.causes)
    causes = [own for own in found.causes if abs(own.contribution) >= _SLIGHT * largest]
    has_whole = is_general and _is_in_the_whole(case.history, shape, others)
    return [*map(event, [whole] * has_whole + causes[:_MOST_AT_ONCE])]


def _is_in_the_whole(history: History, shape: Shape, others: Sequence[Move]) -> bool:
    """Whether the KPI's own series has this shape too."""
    series = history.series(None, WHOLE)
    tested = test(series, shape, history.known(others)) if series else None
    return tested is not None and tested.evidence > history.needed(None, WHOLE) + shape.cost
