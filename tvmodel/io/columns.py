"""Choose a column's type from the kinds of all its cells."""

from __future__ import annotations

import re
from collections.abc import Sequence
from dataclasses import replace

from tvmodel.errors import counted, listing
from tvmodel.io import dates, numbers
from tvmodel.io.classify import FALSE, MISSING, TRUE, profile_columns, trimmed
from tvmodel.io.options import Options
from tvmodel.io.profiles import Column, ColumnProfile, TextColumn
from tvmodel.io.workspace import literal, literals, matches

_BOOLEAN = frozenset({"boolean", "NO", "bit"})
_VERSION = re.compile(r"\d+[.,]0*[1-9]\d*")
_EXACT_DIGITS = 15
_FEW_LEVELS = 31
_FEWEST_LISTS = 3
_MONTH = r"[1-5]?[0-9]\.(19|20)[0-9]{2}"
_DECIMAL_POINTS = {"$", "US$", "£", "¥", "₹", "USD", "GBP"}


def choose_type(
    column: TextColumn, options: Options, habits: numbers.Habits, is_label: bool | None
) -> Column:
    """How to read a column. A type is chosen only if it fits every cell.

    One that is not known to hold amounts never loses a distinction that its text makes.
    """
    name, profile = column.name, column.profile
    padded = any(summary.padded for summary in profile.summaries.values())
    cell = trimmed(column.field) if padded else column.field
    typed: Column | str | None = None
    if name not in options.text:
        typed = _typed(column, _unless_missing(cell, profile), options, habits, is_label)
    if isinstance(typed, Column) and is_label is not False:
        typed = _unless_lossy(column, typed)
    if isinstance(typed, Column):
        return replace(typed, notes=typed.notes + _missing_note(name, profile))
    notes = (f"Column {name!r} was kept as text, because {typed}.",) * bool(typed)
    text = f"replace(nfc_normalize({cell}), chr(160), ' ')"  # A no-break space looks the same.
    text = f"nullif({text}, '')"
    if padded and is_label:
        notes += _merged_note(name, column.spellings(text))
    return Column(text, notes + _lines_note(name, profile))


def _unless_lossy(column: TextColumn, typed: Column) -> Column | str:
    """Versions such as 4.1 and 4.10 are not one value, though 4 and 4.0 are."""
    kinds = column.profile.kinds
    if kinds <= _BOOLEAN and kinds != {"bit"}:
        merged = _merged_note(column.name, column.spellings(typed.sql))
        return replace(typed, notes=typed.notes + merged)
    if not kinds <= numbers.KINDS or not kinds & numbers.FRACTIONS:
        return typed
    groups = [sorted({cell.strip() for cell in own}) for own in column.spellings(typed.sql)]
    for cells in groups:
        digits = {re.sub(r"\D", "", cell).rstrip("0") for cell in cells}
        versions = {cell.replace(",", ".") for cell in cells if _VERSION.fullmatch(cell)}
        if len(versions) > 1 or (len(digits) > 1 and min(map(len, digits)) > _EXACT_DIGITS):
            return f"{listing(cells, 3)} would otherwise be one"
    cells = [cell for own in groups for cell in own]
    for ninth in (cell for cell in cells if re.fullmatch(r"\d+\.9", cell)):
        if (tenth := f"{ninth[:-1]}10") in cells:
            return f"{ninth!r} and {tenth!r} look like versions"
    return typed


def _typed(
    column: TextColumn, cell: str, options: Options, habits: numbers.Habits, is_label: bool | None
) -> Column | str | None:
    """A typed column; or, for text, the reason if the reader might expect something else."""
    name, profile, kinds = column.name, column.profile, column.profile.kinds
    levels = len(set(column.sample))
    if not kinds or (is_label and _has_named_level(profile)):
        return None
    if options.yearfirst and (found := dates.year_first_column(column, cell)):
        return found
    if kinds <= numbers.KINDS:
        if not options.decimal and (reason := _why_no_numbers(column, cell, habits, is_label)):
            return reason
        mark = _usual_mark(column.cells, habits)
        return numbers.number_column(name, cell, profile, options.decimal, mark)
    if kinds <= numbers.KINDS | {"decorated"}:
        is_few = is_label and levels <= min(_FEW_LEVELS, len(column.sample) / 2)
        return None if is_few else _amounts(column, cell, options, habits)
    if kinds <= dates.KINDS:
        return dates.date_column(column, cell, options.dayfirst)
    if kinds <= _BOOLEAN and kinds != {"NO"}:  # On its own, NO may well be Norway.
        true, false = literals((*TRUE, "1")), literals((*FALSE, "0"))
        return Column(
            f"CASE WHEN lower({cell}) IN ({true}) THEN true "
            f"WHEN lower({cell}) IN ({false}) THEN false END"
        )
    return _why_text(profile)


def _usual_mark(cells: Sequence[str], habits: numbers.Habits) -> str | None:
    """The file's, unless the column's own whole numbers speak against it."""
    is_doubted = habits.mark == "." and numbers.are_whole_beside_fractions(cells)
    return None if is_doubted and not habits.is_stored else habits.mark


def _why_no_numbers(
    column: TextColumn, cell: str, habits: numbers.Habits, is_label: bool | None
) -> str | None:
    """If cells that could be numbers are likelier to be lists, or months with their years."""
    cells = column.cells
    pairs = sorted({own for own in cells if "," in own})
    are_lists = numbers.are_lists(pairs) and (habits.has_commas or len(pairs) >= _FEWEST_LISTS)
    if are_lists and habits.mark != ",":
        whole = column.distinct(f"if(contains({cell}, ','), {cell}, NULL)", 100)
        if numbers.are_lists(whole):
            return f"{pairs[0]!r} may be a list; pass decimal=',' if it is a number"
    are_months = is_label is not False and all(re.fullmatch(_MONTH, own) for own in cells)
    if are_months and not column.distinct(f"if({matches(cell, _MONTH)}, NULL, {cell})"):
        return f"{cells[0]!r} looks like a month or a week, and its year"
    return None


def _has_named_level(profile: ColumnProfile) -> bool:
    """`None` beside 10 and 20 may well be an arm or a level, and no missing value."""
    return any(mark.lower() == "none" for mark in profile.examples({"missing"}))


def _amounts(
    column: TextColumn, cell: str, options: Options, habits: numbers.Habits
) -> Column | str:
    """Numbers with a currency, a percent sign or brackets, profiled again without those."""
    name, bare = column.name, numbers.undecorated(cell)
    unit = f"regexp_extract({cell}, {literal(numbers.UNIT)})"
    units = column.distinct(f"if({unit} = '' AND regexp_matches({cell}, '[1-9]'), ' ', {unit})")
    if len(named := [own for own in units if own != " "]) > 1:
        return f"it mixes the units {listing(named)}"
    if units == [" ", "%"]:
        return "only some of its numbers are percentages"
    (profile,) = profile_columns(
        column.connection, column.table, [f"coalesce({bare}, '')"], small=False
    )
    example = column.profile.example({"decorated"})
    if not profile.kinds <= numbers.KINDS:
        return f"values such as {profile.example(profile.kinds - numbers.KINDS)!r} are not numbers"
    mark = habits.mark or ("." if _DECIMAL_POINTS & set(named) else None)
    typed = numbers.number_column(name, bare, profile, options.decimal, mark)
    if isinstance(typed, str):
        return typed
    sql, how = (f"{typed.sql} / 100", "fractions") if named == ["%"] else (typed.sql, "numbers")
    note = f"In column {name!r}, values such as {example!r} were read as {how}; `text` keeps them."
    return Column(sql, (note, *typed.notes))


def _unless_missing(cell: str, profile: ColumnProfile) -> str:
    if "missing" in profile.summaries:
        return f"CASE WHEN lower({cell}) NOT IN ('', {literals(MISSING)}) THEN {cell} END"
    return f"nullif({cell}, '')"


def _why_text(profile: ColumnProfile) -> str | None:
    kinds = profile.kinds
    if "zero-led" in kinds and kinds <= numbers.KINDS | {"zero-led"}:
        return f"{profile.example({'zero-led'})!r} starts with a zero"
    families = {
        "numbers": numbers.KINDS | {"decorated"},
        "dates": dates.KINDS,
        "true or false": _BOOLEAN,
    }
    for what, family in families.items():
        strays = profile.examples(kinds - family)
        fitting, others = profile.count(family - {"NO"}), profile.count(kinds - family)
        if fitting and (fitting >= others or len(strays) == 1):
            shown = f"{'such as ' if len(strays) > 1 else ''}{listing(strays, 4)}"
            return f"its values are {what} except in {counted(others, 'row')}: {shown}"
    return None


def _missing_note(name: str, profile: ColumnProfile) -> tuple[str, ...]:
    if not (count := profile.count({"missing"})):
        return ()
    marks = listing(profile.examples({"missing"}))
    return (f"Column {name!r} has {counted(count, 'value')} marked as missing, by {marks}.",)


def _merged_note(name: str, groups: Sequence[Sequence[str]]) -> tuple[str, ...]:
    merged = [listing(cells, 3) for cells in groups if len(cells) > 1]
    return tuple(f"In column {name!r}, {cells} were read as one." for cells in merged[:3])


def _lines_note(name: str, profile: ColumnProfile) -> tuple[str, ...]:
    """Two stray quotation marks make one value of all the rows between them."""
    if not (count := profile.count({"lines"})):
        return ()
    return (
        f"Column {name!r} has {counted(count, 'quoted value')} of several lines, "
        f"such as {profile.example({'lines'})!r}.",
    )
