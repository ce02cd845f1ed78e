"""Copy an untidy table to plain UTF-8 CSV, accounting for every row that is left out."""

from __future__ import annotations

import csv
from collections.abc import Collection, Iterator, Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path

from tvmodel.errors import listing
from tvmodel.io.layout import TableShape
from tvmodel.io.outline import filled, outline_columns
from tvmodel.io.rows import DataRows
from tvmodel.io.sources import Source
from tvmodel.io.subtotals import Query, find_subtotals, may_have_subtotals
from tvmodel.io.text import Record, TextFile, trim
from tvmodel.io.totals import end_totals, may_be_totals


@dataclass(frozen=True)
class Repairs:
    """The `outline` columns to fill down, and the lines of `subtotals` to skip."""

    outline: Sequence[int] = ()
    subtotals: frozenset[int] = frozenset()
    notes: tuple[str, ...] = ()


def find_repairs(
    file: TextFile, layout: TableShape, last: Sequence[str] | None, query: Query
) -> Repairs:
    """What the table's structure needs. It is read whole only if its first rows give cause."""
    rows, label, notes = DataRows(file, layout), file.source.label, list[str]()
    if outline := outline_columns(layout.rows, (row for _, row in rows)):
        notes.append(
            f"In {listing(layout.names[at] for at in outline)} of {label}, took a blank for the "
            "label above it; verbatim=True does not."
        )
    head = [row for _, row in filled(enumerate(map(list, layout.rows)), outline)]
    lines = set[int]()
    if may_have_subtotals(head, last, query):
        lines, said = find_subtotals(filled(rows, outline), layout.names, label, "line")
        notes += said
    return Repairs(outline, frozenset(lines), tuple(notes))


def rewrite(
    file: TextFile,
    layout: TableShape,
    repairs: Repairs | None,
    names: Sequence[str],
    constants: Mapping[str, str],
    path: Path,
) -> tuple[TextFile, tuple[str, ...]]:
    """Write the columns `names` to `path`, with notes on the rows that are left out.

    Those that the file lacks are `constants`. With no `repairs`, every row is data.
    """
    label, needs = file.source.label, repairs or Repairs()
    rows = DataRows(file, layout, verbatim=repairs is None, padded=True)
    order = [[*layout.names, *constants].index(name) for name in names]
    is_same, added = order == [*range(len(layout.names))], list(constants.values())

    def kept(without: Collection[int] = ()) -> Iterator[Record]:
        records = filled(rows, needs.outline) if needs.outline else rows
        return (own for own in records if own[0] not in needs.subtotals and own[0] not in without)

    def write(records: Iterator[Record]) -> list[Record]:
        """Returns the first record and the last."""
        first = record = None
        with path.open("w", encoding="utf-8", newline="") as out:
            writer = csv.writer(out)
            writer.writerow(f"f{at}" for at in range(len(names)))
            for record in records:
                first, row = first or record, record[1]
                writer.writerow(row if is_same else [(row + added)[at] for at in order])
        return [own for own in (first, record) if own]

    ends = {line: trim(row) for line, row in write(kept())}
    notes = [*rows.notes, *needs.notes]
    ends = {line: row for line, row in ends.items() if may_be_totals(row, layout.label_columns)}
    if repairs and ends and (totals := end_totals(ends, kept(), layout.label_columns, label)):
        write(kept(totals))
        notes += [
            f"Skipped line {line:,} of {label}, which totals the other rows." for line in totals
        ]
    return TextFile(Source(path, label, temporary=True), "utf-8", ","), tuple(notes)
