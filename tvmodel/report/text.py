"""What reports in text share: numbers, tables and notes."""

from __future__ import annotations

import math
import textwrap
from collections.abc import Sequence
from dataclasses import dataclass

from tvmodel.errors import WARNING, visible
from tvmodel.report.tables import align, width
from tvmodel.summary.effects import Estimate

WIDTH = 100
_LONGEST_LABEL = 48


@dataclass(frozen=True)
class Style:
    """How one report writes its numbers: as percentages, or plain, to the same decimal place."""

    percent: bool
    decimals: int

    @staticmethod
    def of(estimates: Sequence[Estimate], percent: bool) -> Style:
        """Two digits of the smallest standard error; of the estimates, where they are exact."""
        sizes = [max(e.se if e.se > 0 else 0.0, 1e-5 * abs(e.estimate)) for e in estimates]
        least = min((size for size in sizes if size > 0), default=1.0) * (100 if percent else 1)
        return Style(percent, max(1 - math.floor(math.log10(least)), 0))

    def __call__(self, value: float) -> str:
        if math.isnan(value):
            return "unknown"
        value *= 100 if self.percent else 1
        plain = self.decimals <= 8 and abs(value) < 1e15
        text = f"{value:+z,.{self.decimals}f}" if plain else f"{value:+z.3g}"
        return text + "%" * self.percent

    def interval(self, estimate: Estimate) -> str:
        """`low to high`."""
        return "unknown" if math.isnan(estimate.se) else " to ".join(map(self, estimate.interval))


def percent(share: float) -> str:
    """A share, with a decimal place where it is small or nearly the whole."""
    if 0 < abs(share) < 0.001:
        return "<0.1%" if share > 0 else "0%"
    return f"{share:.1%}" if 0 < abs(share) < 0.1 or 0.995 <= share < 1 else f"{share:.0%}"


def p_text(p_value: float) -> str:
    """A p-value, to three places."""
    return "unknown" if math.isnan(p_value) else "<0.001" if p_value < 0.001 else f"{p_value:.3f}"


def paragraph(text: str, bullet: str = "") -> list[str]:
    """The text's lines, at the report's width."""
    return textwrap.wrap(
        visible(text), WIDTH, initial_indent=bullet, subsequent_indent=" " * len(bullet)
    )


def table(rows: Sequence[Sequence[str]], left: int = 1) -> list[str]:
    """An indented table. A long first column has a line to itself, above its numbers."""
    room = WIDTH - 2 - width(align([["", *row[1:]] for row in rows], left)[0])
    long = [width(row[0]) > min(_LONGEST_LABEL, max(room, 12)) for row in rows]
    body = align(
        [["", *row[1:]] if own else row for row, own in zip(rows, long, strict=True)], left
    )
    lines = []
    for row, own, line in zip(rows, long, body, strict=True):
        lines += [*textwrap.wrap(visible(row[0]), WIDTH - 2, subsequent_indent="  ") * own, line]
    return [f"  {line}" for line in lines]


def with_notes(lines: Sequence[str], notes: Sequence[str]) -> str:
    """A report, with any warnings below its title, and the other notes as a list at its end."""
    top = [line for note in notes if note.startswith(WARNING) for line in paragraph(note, "! ")]
    end = [line for note in notes if not note.startswith(WARNING) for line in paragraph(note, "- ")]
    return "\n".join([*lines[:1], *top, *lines[1:], *["", "Notes:"] * bool(end), *end])
