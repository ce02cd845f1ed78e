"""Copy an untidy table to plain UTF-8 CSV, accounting for every row that is left out."""

from __future__ import annotations

import csv
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import NamedTuple

from tvmodel.errors import listing
from tvmodel.io.layout import TableShape
from tvmodel.io.options import Options
from tvmodel.io.outline import filled, outline_columns
from tvmodel.io.rows import DataRows
from tvmodel.io.sources import Source
from tvmodel.io.subtotals import Query, find_subtotals, may_have_subtotals
from tvmodel.io.text import TextFile


class Repairs(NamedTuple):
    """The `outline` columns to fill down, those that are only `suspected`, and lines to skip."""

    outline: Sequence[int] = ()
    suspected: Sequence[int] = ()
    subtotals: frozenset[int] = frozenset()
    notes: tuple[str, ...] = ()


def find_repairs(
    file: TextFile, layout: TableShape, options: Options, last: Sequence[str] | None, query: Query
) -> Repairs:
    """What the table's structure needs. It is read whole only if its first rows give cause."""
    rows, label, notes = DataRows(file, layout), file.source.label, list[str]()
    asked = [at for at, name in enumerate(layout.names) if name in options.fill]
    if options.verbatim:
        return Repairs(asked)
    proven, suspected = outline_columns(layout.rows, (row for _, row in rows))
    if found := [at for at in proven if at not in asked]:
        notes.append(
            f"In {listing(layout.names[at] for at in found)} of {label}, took a blank for the "
            "label above it; verbatim=True does not."
        )
    outline, lines = sorted(found + asked), set[int]()
    head = [row for _, row in filled(enumerate(map(list, layout.rows)), outline)]
    if may_have_subtotals(head, last, query):
        lines, said = find_subtotals(filled(rows, outline), layout.names, label, "line")
        notes += said
    return Repairs(
        outline, [at for at in suspected if at not in asked], frozenset(lines), tuple(notes)
    )


def rewrite(
    file: TextFile,
    layout: TableShape,
    repairs: Repairs,
    verbatim: bool,
    columns: tuple[Sequence[str], Mapping[str, str]],
    path: Path,
) -> tuple[TextFile, tuple[str, ...]]:
    """Write the named `columns` to `path`, with notes on the rows that are left out.

    Those that the file lacks are among the constants that come with the names.
    """
    (names, constants), rows = columns, DataRows(file, layout, verbatim=verbatim, padded=True)
    order = [[*layout.names, *constants].index(name) for name in names]
    is_same, added = order == [*range(len(layout.names))], list(constants.values())
    with path.open("w", encoding="utf-8", newline="") as out:
        writer = csv.writer(out)
        writer.writerow(f"f{at}" for at in range(len(names)))
        for line, row in filled(rows, repairs.outline) if repairs.outline else rows:
            if line not in repairs.subtotals:
                writer.writerow(row if is_same else [(row + added)[at] for at in order])
    copy = TextFile(Source(path, file.source.label, temporary=True), "utf-8", ",")
    return copy, tuple(rows.notes)
