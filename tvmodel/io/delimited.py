"""CSV and TSV: DuckDB reads a clean file in place, and any other from a rewritten copy."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from itertools import groupby

from tvmodel.errors import TVModelError, counted
from tvmodel.io.classify import profile_columns, trimmed
from tvmodel.io.columns import choose_type
from tvmodel.io.fast_path import check_guesses, guess
from tvmodel.io.layout import find_layout
from tvmodel.io.options import Options
from tvmodel.io.profiles import Column, ColumnProfile
from tvmodel.io.rewrite import rewrite
from tvmodel.io.sources import Source, check_headers
from tvmodel.io.text import SPACES, TextFile, open_text
from tvmodel.io.totals import TOTAL, may_be_totals
from tvmodel.io.workspace import Workspace, literal, matches, path_list

_SMALL_BYTES = 8_000_000

# DuckDB lets a row have extra fields if they are NULL, so no unquoted field may count as NULL.
_DIALECT = (
    """auto_detect = false, header = true, quote = '"', escape = '"', strict_mode = true, """
    "nullstr = chr(10), allow_quoted_nulls = false, hive_partitioning = false"
)


def open_delimited(
    sources: Sequence[Source], options: Options, workspace: Workspace
) -> DelimitedTable:
    """CSV or TSV files as one table."""
    return DelimitedTable([open_text(source, options) for source in sources], options, workspace)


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
        self._assume_decimal_point = all(
            file.delimiter == "," and not layout.decimal_commas
            for file, layout in zip(files, self._layouts, strict=True)
        )
        self._files, self._label = list(files), files[0].source.label
        self._read_in_place = set(range(len(files)))
        self._profiles: dict[int, ColumnProfile] = {}
        self._rows_checked = False
        self._rewrite([at for at in range(len(files)) if not self._looks_clean(at)])

    @property
    def sql(self) -> str:
        """The table with every field as text, named f0, f1 and so on."""
        return self._read_csv(len(self.names), _DIALECT)

    def _read_csv(self, width: int, dialect: str) -> str:
        fields = ", ".join(f"f{at}: 'VARCHAR'" for at in range(width))
        runs = groupby(self._files, lambda file: (file.delimiter, file.source.gzipped))
        reads = [
            f"FROM read_csv({path_list(file.source.path for file in run)}, columns = {{{fields}}}, "
            f"delim = {literal(delimiter)}, compression = '{'gzip' if gzipped else 'none'}', "
            f"{dialect})"
            for (delimiter, gzipped), run in runs
        ]
        return f"({' UNION ALL '.join(reads)})"

    def columns(self, positions: Sequence[int]) -> list[Column]:
        """How to read the columns at these positions. Those not seen before cost one pass."""
        if new := sorted(set(positions) - self._profiles.keys()):
            self._profile(new)
        return [self._column(at) for at in positions]

    def _column(self, at: int) -> Column:
        name, profile = self.names[at], self._profiles[at]
        column = choose_type(
            name, f"f{at}", profile, self._options, assume_decimal_point=self._assume_decimal_point
        )
        totals = _totals_note(profile.count({"total"}), profile.example({"total"}))
        return replace(column, notes=column.notes + totals)

    def _looks_clean(self, at: int) -> bool:
        file, layout = self._files[at], self._layouts[at]
        suits = layout.plain and not file.from_sheet and file.suits_duckdb()
        return suits and not may_be_totals(file.last_row(), layout)

    def _rewrite(self, which: Sequence[int]) -> None:
        for at in which:
            path = self._workspace.new_path()
            self._files[at], notes = rewrite(self._files[at], self._layouts[at], path)
            self.notes += notes
            self._read_in_place.remove(at)

    def _profile(self, positions: Sequence[int]) -> None:
        """Profile these columns. If DuckDB fails, rewriting either mends the row or names it."""
        import duckdb

        while True:
            try:
                self._check_guesses(positions)
                self._classify_cells([at for at in positions if at not in self._profiles])
                return
            except duckdb.Error as error:
                if not self._read_in_place:
                    reason = str(error).partition("\n")[0]
                    raise TVModelError(f"{self._label} cannot be read: {reason}") from error
            self._rewrite(sorted(self._read_in_place))

    def _check_guesses(self, positions: Sequence[int]) -> None:
        """Try the fast path. Its first run also looks for malformed rows and totals rows."""
        guesses = {at: found for at in positions if (found := guess(self._layouts[0].sample[at]))}
        if self._rows_checked and not guesses:
            return
        if self._rows_checked:
            table, label = self.sql, "NULL::VARCHAR"
        else:
            table, label = self._with_width_check(), self._totals_label()
        rows, profiles, totals = check_guesses(self._workspace.connection, table, guesses, label)
        if not rows:
            raise TVModelError(f"{self._label} has a header, but no rows of data.")
        self.notes += _totals_note(totals.count, totals.first)
        self._profiles.update(profiles)
        self._rows_checked = True

    def _with_width_check(self) -> str:
        """`sql`, such that a row with too many or too few fields is an error.

        DuckDB 1.x ignores extra fields that are empty. There, rows are padded with NULL to one
        column more than the header has, so that the first NULL shows where each row ended.
        """
        import duckdb

        if not self._read_in_place or not duckdb.__version__.startswith("1."):
            return self.sql
        width = len(self.names)
        # DuckDB cannot pad rows in parallel if values hold line breaks.
        cells = (cell for layout in self._layouts for values in layout.sample for cell in values)
        parallel = not any("\n" in cell for cell in cells)
        padded = self._read_csv(
            width + 1, f"{_DIALECT}, null_padding = true, parallel = {parallel}"
        )
        fits = f"f{width - 1} IS NOT NULL AND f{width} IS NULL"
        return f"(FROM {padded} WHERE if({fits}, true, error('wrong number of fields')))"

    def _classify_cells(self, positions: Sequence[int]) -> None:
        if positions:
            small = sum(file.source.path.stat().st_size for file in self._files) < _SMALL_BYTES
            fields = [f"f{at}" for at in positions]
            found = profile_columns(self._workspace.connection, self.sql, fields, small=small)
            self._profiles.update(zip(positions, found, strict=True))

    def _totals_label(self) -> str:
        """SQL for the first cell if it is like `Total`. It raises on a row that needs rewriting."""
        label = f"CASE WHEN f0 >= 'A' AND {matches('f0', TOTAL)} THEN f0 END"
        if not self._read_in_place:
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
