"""CSV and TSV: DuckDB reads a clean file in place, and any other from a rewritten copy."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import replace
from itertools import groupby
from typing import Any, TypeVar

from tvmodel.errors import WARNING, TVModelError, counted
from tvmodel.io.classify import profile_columns, trimmed
from tvmodel.io.code_pages import NotDecodedError
from tvmodel.io.columns import choose_type
from tvmodel.io.fast_path import check_guesses, guess
from tvmodel.io.layout import find_layout, is_furniture
from tvmodel.io.numbers import habits_of
from tvmodel.io.options import Options
from tvmodel.io.profiles import Column, ColumnProfile, TextColumn
from tvmodel.io.rewrite import Repairs, find_repairs, rewrite
from tvmodel.io.sources import Source, check_headers, partition_columns
from tvmodel.io.text import SPACES, TextFile, open_text
from tvmodel.io.totals import TOTAL
from tvmodel.io.workspace import Workspace, literal, matches, path_list

T = TypeVar("T")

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
        self._layouts = [find_layout(file, options) for file in files]
        check_headers([f.source.label for f in files], [layout.names for layout in self._layouts])
        self._partitions = partition_columns([f.source for f in files], self._layouts[0].names)
        self.names = (*self._layouts[0].names, *self._partitions)
        self.notes: tuple[str, ...] = (
            *notes,
            *(note for layout in self._layouts for note in layout.notes),
        )
        self._habits = habits_of([layout.sample for layout in self._layouts], files[0].delimiter)
        if files[0].from_sheet:
            self._habits = self._habits._replace(is_stored=True)
        self._files, self._label = list(files), files[0].source.label
        self._read_in_place = set(range(len(files)))
        self._profiles: dict[int, ColumnProfile] = {}
        self._columns: dict[tuple[int, bool | None], Column] = {}
        self._rows_checked = False
        self._lasts = [file.last_row() if file.encoding == "utf-8" else None for file in files]
        self._repairs = [self._decoding(at, self._find_repairs) for at in range(len(files))]
        self._rewrite([at for at in range(len(files)) if not self._looks_clean(at)])
        self.notes += tuple(note for own in self._repairs for note in own.notes)

    @property
    def sql(self) -> str:
        """The table with every field as text, named f0, f1 and so on."""
        return _read_csv(self._files, len(self.names), _DIALECT)

    def columns(self, positions: Sequence[int], are_labels: Sequence[bool | None]) -> list[Column]:
        """How to read the columns at these positions. Those not seen before cost one pass."""
        if new := sorted(set(positions) - self._profiles.keys()):
            self._profile(new)
        for key in zip(positions, are_labels, strict=True):
            if key not in self._columns:
                self._columns[key] = self._column(*key)
        return [self._columns[key] for key in zip(positions, are_labels, strict=True)]

    def _column(self, at: int, is_label: bool | None) -> Column:
        profile, sample = self._profiles[at], self._sample(at)
        text = TextColumn(
            self.names[at], f"f{at}", profile, sample, self._workspace.connection, self.sql
        )
        column = choose_type(text, self._options, self._habits, is_label)
        totals = self._totals_note(profile.count({"total"}), profile.example({"total"}))
        return replace(column, notes=column.notes + totals + self._outline_note(at, is_label))

    def _outline_note(self, at: int, is_label: bool | None) -> tuple[str, ...]:
        """If a column's blanks may stand for the label above. No amount may have been filled."""
        name = self.names[at]
        for layout, repairs in zip(self._layouts, self._repairs, strict=True):
            filled, suspected = ([layout.names[own] for own in each] for each in repairs[:2])
            if name in filled and is_label is False and name not in self._options.fill:
                raise TVModelError(
                    f"Column {name!r} is written only on each group's first row. Pass "
                    f"verbatim=True to count it once, or fill={name!r} to count it in every row."
                )
            if name in suspected and is_label is not False:
                return (
                    f"{WARNING}The blanks in column {name!r} were read as missing, but may stand "
                    f"for the label above them. If they do, pass fill={name!r}.",
                )
        return ()

    def _totals_note(self, count: int, label: str | None) -> tuple[str, ...]:
        """For rows that the search for totals did not see."""
        is_said = any(note.startswith(WARNING) for own in self._repairs for note in own.notes)
        return (
            f"{WARNING}Kept {counted(count, 'row')} labelled {label!r}. If they total others, they "
            "count twice. Remove them; or, if they are data, pass verbatim=True.",
        ) * bool(count and not is_said and not self._options.verbatim)

    def _sample(self, at: int) -> Sequence[str]:
        first = self._layouts[0].sample
        return first[at] if at < len(first) else [v or "" for v in self._partitions[self.names[at]]]

    def _looks_clean(self, at: int) -> bool:
        file, layout, repairs = self._files[at], self._layouts[at], self._repairs[at]
        if not (layout.plain and layout.names == self.names and file.suits_duckdb()):
            return False
        if file.from_sheet or (last := self._lasts[at]) is None:
            return False
        has_footer = is_furniture(last, layout.width) and not self._options.verbatim
        return not (repairs.outline or repairs.subtotals or has_footer)

    def _find_repairs(self, at: int) -> Repairs:
        file, layout = self._files[at], self._layouts[at]

        def query(select: str) -> list[Any] | None:
            import duckdb

            if not (layout.plain and file.suits_duckdb()) or file.from_sheet:
                return None
            rows = _read_csv([file], layout.width, _DIALECT)
            try:
                return self._workspace.connection.execute(f"FROM {rows} {select}").fetchall()
            except duckdb.Error:
                return None

        return find_repairs(file, layout, self._options, self._lasts[at], query)

    def _decoding(self, at: int, step: Callable[[int], T]) -> T:
        """Run a step that reads a file's rows; again in Windows-1252, if they prove not UTF-8."""
        try:
            return step(at)
        except NotDecodedError:
            if (western := self._files[at].as_western(self._options)) is None:
                raise
        self._files[at] = western
        return step(at)

    def _rewrite(self, which: Sequence[int]) -> None:
        def copy(at: int) -> tuple[TextFile, tuple[str, ...]]:
            constants = {name: values[at] or "" for name, values in self._partitions.items()}
            parts = self._files[at], self._layouts[at], self._repairs[at]
            columns, path = (self.names, constants), self._workspace.new_path()
            return rewrite(*parts, self._options.verbatim, columns, path)

        for at in which:
            file, notes = self._decoding(at, copy)
            if self._files[at].is_guessed:
                said = f"{file.source.label} is not UTF-8, and was read as Windows-1252"
                notes = f"{said}; pass another `encoding` if its letters look wrong.", *notes
            self._files[at], self.notes = file, self.notes + notes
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
        guesses = {at: found for at in positions if (found := guess(self._sample(at)))}
        if self._rows_checked and not guesses:
            return
        if self._rows_checked:
            table, label = self.sql, "NULL::VARCHAR"
        else:
            table, label = self._with_width_check(), self._totals_label()
        rows, profiles, totals = check_guesses(self._workspace.connection, table, guesses, label)
        if not rows:
            raise TVModelError(f"{self._label} has a header, but no rows of data.")
        self.notes += self._totals_note(totals.count, totals.first)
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
        padded = _read_csv(
            self._files, width + 1, f"{_DIALECT}, null_padding = true, parallel = {parallel}"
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
        if len(self.names) > 1 and not self._options.verbatim:
            first = literal(self.names[0])  # the header again, or that of a second table
            untidy += f" OR if(contains(f0, {first}), ({trimmed('f0')}) = {first}, false)"
        return f"if({untidy}, error('untidy row'), {label})"


def _read_csv(files: Sequence[TextFile], width: int, dialect: str) -> str:
    fields = ", ".join(f"f{at}: 'VARCHAR'" for at in range(width))
    runs = groupby(files, lambda file: (file.delimiter, file.source.gzipped))
    reads = [
        f"FROM read_csv({path_list(file.source.path for file in run)}, columns = {{{fields}}}, "
        f"delim = {literal(delimiter)}, compression = '{'gzip' if gzipped else 'none'}', "
        f"{dialect})"
        for (delimiter, gzipped), run in runs
    ]
    return f"({' UNION ALL '.join(reads)})"
