"""What a page says, before it is marked up. All text here is plain, and is escaped later."""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

from tvmodel.report.canvas import Drawing


class Bar(NamedTuple):
    """An interval and an estimate, to draw beside a table's row."""

    low: float
    high: float
    value: float
    colour: str


class Part(NamedTuple):
    """A heading, and under it whichever of these it has, in this order.

    `rows` is a table, headings first, and `guide` says how to read it. Each drawing comes with its
    description. `items` is a list, and so are `checks`, each with whether it passed. `bars` has
    one for each row, or none.
    """

    heading: str = ""
    rows: Sequence[Sequence[str]] = ()
    guide: str = ""
    drawings: Sequence[tuple[str, Drawing]] = ()
    items: Sequence[str] = ()
    checks: Sequence[tuple[bool, str]] = ()
    bars: Sequence[Bar] = ()


class Outline(NamedTuple):
    """One result: its title, what was found in a sentence or two, the parts, and any warning."""

    title: str
    findings: Sequence[str]
    parts: Sequence[Part]
    alert: str = ""
