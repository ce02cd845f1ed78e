"""Choose a column's type from the kinds of all its cells."""

from __future__ import annotations

from dataclasses import replace

from tvmodel.errors import counted, listing
from tvmodel.io import dates, numbers
from tvmodel.io.classify import FALSE, MISSING, TRUE, trimmed
from tvmodel.io.options import Options
from tvmodel.io.profiles import Column, ColumnProfile
from tvmodel.io.workspace import literals

_BOOLEAN = frozenset({"boolean", "NO", "bit"})


def choose_type(
    name: str, field: str, profile: ColumnProfile, options: Options, *, assume_decimal_point: bool
) -> Column:
    """How to read the text in `field`. A type is chosen only if it fits every cell."""
    cell = (
        trimmed(field) if any(summary.padded for summary in profile.summaries.values()) else field
    )
    typed = _typed(name, _unless_missing(cell, profile), profile, options, assume_decimal_point)
    if isinstance(typed, Column):
        return replace(typed, notes=typed.notes + _missing_note(name, profile))
    notes = (f"Column {name!r} was kept as text, because {typed}.",) if typed else ()
    text = f"replace(nfc_normalize({cell}), chr(160), ' ')"  # A no-break space looks the same.
    return Column(f"nullif({text}, '')", notes + _lines_note(name, profile))


def _typed(
    name: str, cell: str, profile: ColumnProfile, options: Options, assume_decimal_point: bool
) -> Column | str | None:
    """A typed column; or, for text, the reason if the reader might expect something else."""
    kinds = profile.kinds
    if not kinds:
        return None
    if kinds <= numbers.KINDS:
        return numbers.number_column(
            name, cell, profile, options.decimal, assume_decimal_point=assume_decimal_point
        )
    if kinds <= dates.KINDS:
        return dates.date_column(name, cell, profile, options.dayfirst)
    if kinds <= _BOOLEAN and kinds != {"NO"}:  # On its own, NO may well be Norway.
        true, false = literals((*TRUE, "1")), literals((*FALSE, "0"))
        return Column(
            f"CASE WHEN lower({cell}) IN ({true}) THEN true "
            f"WHEN lower({cell}) IN ({false}) THEN false END"
        )
    return _why_text(profile)


def _unless_missing(cell: str, profile: ColumnProfile) -> str:
    if "missing" in profile.summaries:
        return f"CASE WHEN lower({cell}) NOT IN ('', {literals(MISSING)}) THEN {cell} END"
    return f"nullif({cell}, '')"


def _why_text(profile: ColumnProfile) -> str | None:
    kinds = profile.kinds
    if "zero-led" in kinds and kinds <= numbers.KINDS | {"zero-led"}:
        return f"{profile.example({'zero-led'})!r} starts with a zero"
    families = {"numbers": numbers.KINDS, "dates": dates.KINDS, "true or false": _BOOLEAN}
    for what, family in families.items():
        strays = profile.examples(kinds - family)
        fitting, others = profile.count(family - {"NO"}), profile.count(kinds - family)
        if fitting and (fitting >= others or len(strays) == 1):
            shown = f"{'such as ' if len(strays) > 1 else ''}{listing(strays, 4)}"
            return f"its values are {what} except in {counted(others, 'row')}: {shown}"
    if 2 * profile.count({"decorated"}) > profile.count(kinds):
        return f"values such as {profile.example({'decorated'})!r} are not plain numbers"
    return None


def _missing_note(name: str, profile: ColumnProfile) -> tuple[str, ...]:
    if not (count := profile.count({"missing"})):
        return ()
    marks = listing(profile.examples({"missing"}))
    return (f"Column {name!r} has {counted(count, 'value')} marked as missing, by {marks}.",)


def _lines_note(name: str, profile: ColumnProfile) -> tuple[str, ...]:
    """Two stray quotation marks make one value of all the rows between them."""
    if not (count := profile.count({"lines"})):
        return ()
    return (
        f"Column {name!r} has {counted(count, 'quoted value')} of several lines, "
        f"such as {profile.example({'lines'})!r}.",
    )
