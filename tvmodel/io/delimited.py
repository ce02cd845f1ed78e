"""A table in delimited text, which DuckDB reads in place unless it has to be tidied first."""

from __future__ import annotations

from collections.abc import Sequence
from itertools import groupby

from tvmodel.errors import TVModelError, counted
from tvmodel.io.census import take_census, trimmed
from tvmodel.io.columns import choose_type
from tvmodel.io.kinds import Census, Column
from tvmodel.io.layout import find_layout
from tvmodel.io.options import Options
from tvmodel.io.plain import confirm, guess
from tvmodel.io.rewrite import rewrite
from tvmodel.io.sources import check_headers
from tvmodel.io.text import SPACES, TextFile
from tvmodel.io.totals import TOTAL, may_be_totals
from tvmodel.io.workspace import Workspace, literal, matches, path_list

_SMALL_BYTES = 8_000_000

# DuckDB lets a row have extra fields if they are NULL, so no unquoted field may count as NULL.
_DIALECT = (
    """auto_detect = false, header = true, quote = '"', escape = '"', strict_mode = true, """
    "nullstr = chr(10), allow_quoted_nulls = false, hive_partitioning = false"
)


class DelimitedTable:
    """One or more text files with the same header."""

    def __init__(
        self,
        files: Sequence[TextFile],
        options: Options,
        workspace: Workspace,
        notes: Sequence[str] = (),
    ) -> None:
        self._options, self._workspace = options, workspace
        self._layouts = [find_layout(file) for file in files]
        check_headers([f.source.label for f in files], [layout.names for layout in self._layouts])
        self.names = self._layouts[0].names
        self.notes = (*notes, *(note for layout in self._layouts for note in layout.notes))
        self._point_is_usual = all(
            file.delimiter == "," and not layout.decimal_commas
            for file, layout in zip(files, self._layouts, strict=True)
        )
        self._files, self._label = list(files), files[0].source.label
        self._untidied = set(range(len(files)))
        self._censuses: dict[int, Census] = {}
        self._rows_checked = False
        self._tidy([at for at in range(len(files)) if not self._looks_clean(at)])

    @property
    def sql(self) -> str:
        """The table with every field as text, named f0, f1 and so on."""
        fields = ", ".join(f"f{at}: 'VARCHAR'" for at in range(len(self.names)))
        runs = groupby(self._files, lambda file: (file.delimiter, file.source.gzipped))
        reads = [
            f"FROM read_csv({path_list(file.source.path for file in run)}, columns = {{{fields}}}, "
            f"delim = {literal(delimiter)}, compression = '{'gzip' if gzipped else 'none'}', "
            f"{_DIALECT})"
            for (delimiter, gzipped), run in runs
        ]
        return f"({' UNION ALL '.join(reads)})"

    def columns(self, positions: Sequence[int]) -> list[Column]:
        """How to read the columns at these positions. Those not seen before cost one pass."""
        if new := sorted(set(positions) - self._censuses.keys()):
            self._survey(new)
        return [self._column(at) for at in positions]

    def _column(self, at: int) -> Column:
        name, census = self.names[at], self._censuses[at]
        column = choose_type(
            name, f"f{at}", census, self._options, point_is_usual=self._point_is_usual
        )
        totals = _totals_note(census.count({"total"}), census.example({"total"}))
        return Column(column.sql, column.notes + totals)

    def _looks_clean(self, at: int) -> bool:
        file, layout = self._files[at], self._layouts[at]
        suits = layout.plain and file.source.form == "text" and file.suits_duckdb()
        return suits and not may_be_totals(file.last_row(), layout)

    def _tidy(self, which: Sequence[int]) -> None:
        for at in which:
            path = self._workspace.new_path()
            self._files[at], notes = rewrite(self._files[at], self._layouts[at], path)
            self.notes += notes
            self._untidied.remove(at)

    def _survey(self, positions: Sequence[int]) -> None:
        """Take the census. If DuckDB stumbles, tidying either mends the row or names it."""
        import duckdb

        while True:
            try:
                self._confirm_plain(positions)
                self._sort_cells([at for at in positions if at not in self._censuses])
                return
            except duckdb.Error as error:
                if not self._untidied:
                    reason = str(error).partition("\n")[0]
                    raise TVModelError(f"{self._label} cannot be read: {reason}") from error
            self._tidy(sorted(self._untidied))

    def _confirm_plain(self, positions: Sequence[int]) -> None:
        """The first pass also checks the rows themselves."""
        guesses = {at: found for at in positions if (found := guess(self._layouts[0].sample[at]))}
        if self._rows_checked and not guesses:
            return
        label = "NULL::VARCHAR" if self._rows_checked else self._totals_label()
        rows, censuses, totals = confirm(self._workspace.connection, self.sql, guesses, label)
        if not rows:
            raise TVModelError(f"{self._label} has a header, but no rows of data.")
        self.notes += _totals_note(totals.count, totals.first)
        self._censuses.update(censuses)
        self._rows_checked = True

    def _sort_cells(self, positions: Sequence[int]) -> None:
        if positions:
            small = sum(file.source.path.stat().st_size for file in self._files) < _SMALL_BYTES
            fields = [f"f{at}" for at in positions]
            found = take_census(self._workspace.connection, self.sql, fields, small=small)
            self._censuses.update(zip(positions, found, strict=True))

    def _totals_label(self) -> str:
        """SQL for a first cell like `Total`, which fails on an empty row or a repeated header."""
        label = f"CASE WHEN f0 >= 'A' AND {matches('f0', TOTAL)} THEN f0 END"
        if not self._untidied:
            return label
        cells = ", ".join(f"f{at}" for at in range(len(self.names)))
        empty = f"trim(concat({cells}), {literal(SPACES)}) = ''"
        untidy = f"if(f0 >= '!' AND f0 < '~', false, {empty})"
        if len(self.names) > 1:
            first, second = map(literal, self.names[:2])
            untidy += f" OR if(contains(f1, {second}), ({trimmed('f0')}) = {first}, false)"
        return f"if({untidy}, error('untidy row'), {label})"


def _totals_note(count: int, label: str | None) -> tuple[str, ...]:
    if not count:
        return ()
    return (
        f"Read {counted(count, 'row')} labelled {label!r} as data; "
        "remove any that sum up other rows, or those count twice.",
    )
