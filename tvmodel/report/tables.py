"""Plain-text tables."""

from __future__ import annotations

import unicodedata
from collections.abc import Sequence

from tvmodel.errors import visible


def width(text: str) -> int:
    """The columns that text takes in a terminal: two for a wide character, none for an accent."""
    return sum(
        0 if unicodedata.combining(c) else 2 if unicodedata.east_asian_width(c) in "WF" else 1
        for c in text
    )


def align(rows: Sequence[Sequence[str]], left: int = 1) -> list[str]:
    """Lines with columns lined up: the first `left` flush left, the others flush right."""
    rows = [list(map(visible, row)) for row in rows]
    widths = [max(map(width, column)) for column in zip(*rows, strict=True)]
    lines = []
    for row in rows:
        gaps = [" " * (room - width(text)) for text, room in zip(row, widths, strict=True)]
        cells = [
            t + g if i < left else g + t for i, (t, g) in enumerate(zip(row, gaps, strict=True))
        ]
        lines.append("  ".join(cells).rstrip())
    return lines
