"""Choose a column's type from the kinds of all its cells."""

from __future__ import annotations

from tvmodel.errors import counted, listing
from tvmodel.io import dates, numbers
from tvmodel.io.census import FALSE, MISSING, TRUE, trimmed
from tvmodel.io.kinds import Census, Column
from tvmodel.io.options import Options
from tvmodel.io.workspace import literals

_BOOLEAN = frozenset({"boolean", "NO", "bit"})


def choose_type(
    name: str, field: str, census: Census, options: Options, *, point_is_usual: bool
) -> Column:
    """How to read the text in `field`. A type is chosen only if it fits every cell."""
    cell = trimmed(field) if any(tally.padded for tally in census.tallies.values()) else field
    typed = _typed(name, _unless_missing(cell, census), census, options, point_is_usual)
    if isinstance(typed, Column):
        return Column(typed.sql, typed.notes + _missing_note(name, census))
    notes = (f"Column {name!r} was kept as text, because {typed}.",) if typed else ()
    text = f"replace(nfc_normalize({cell}), chr(160), ' ')"  # A no-break space looks the same.
    return Column(f"nullif({text}, '')", notes + _lines_note(name, census))


def _typed(
    name: str, cell: str, census: Census, options: Options, point_is_usual: bool
) -> Column | str | None:
    """A typed column; or, for text, the reason if the reader might expect something else."""
    kinds = census.kinds
    if not kinds:
        return None
    if kinds <= numbers.KINDS:
        return numbers.number_column(
            name, cell, census, options.decimal, point_is_usual=point_is_usual
        )
    if kinds <= dates.KINDS:
        return dates.date_column(name, cell, census, options.dayfirst)
    if kinds <= _BOOLEAN and kinds != {"NO"}:  # On its own, NO may well be Norway.
        true, false = literals((*TRUE, "1")), literals((*FALSE, "0"))
        return Column(
            f"CASE WHEN lower({cell}) IN ({true}) THEN true "
            f"WHEN lower({cell}) IN ({false}) THEN false END"
        )
    return _why_text(census)


def _unless_missing(cell: str, census: Census) -> str:
    if "missing" in census.tallies:
        return f"CASE WHEN lower({cell}) NOT IN ('', {literals(MISSING)}) THEN {cell} END"
    return f"nullif({cell}, '')"


def _why_text(census: Census) -> str | None:
    kinds = census.kinds
    if "zero-led" in kinds and kinds <= numbers.KINDS | {"zero-led"}:
        return f"{census.example({'zero-led'})!r} starts with a zero"
    families = {"numbers": numbers.KINDS, "dates": dates.KINDS, "true or false": _BOOLEAN}
    for what, family in families.items():
        strays = census.examples(kinds - family)
        fitting, others = census.count(family - {"NO"}), census.count(kinds - family)
        if fitting and (fitting >= others or len(strays) == 1):
            shown = f"{'such as ' if len(strays) > 1 else ''}{listing(strays, 4)}"
            return f"its values are {what} except in {counted(others, 'row')}: {shown}"
    if 2 * census.count({"decorated"}) > census.count(kinds):
        return f"values such as {census.example({'decorated'})!r} are not plain numbers"
    return None


def _missing_note(name: str, census: Census) -> tuple[str, ...]:
    if not (count := census.count({"missing"})):
        return ()
    marks = listing(census.examples({"missing"}))
    return (f"Column {name!r} has {counted(count, 'value')} marked as missing, by {marks}.",)


def _lines_note(name: str, census: Census) -> tuple[str, ...]:
    """Two stray quotation marks make one value of all the rows between them."""
    if not (count := census.count({"lines"})):
        return ()
    return (
        f"Column {name!r} has {counted(count, 'quoted value')} of several lines, "
        f"such as {census.example({'lines'})!r}.",
    )
