"""Number formats, and which decimal mark a column uses."""

from __future__ import annotations

import re
from collections.abc import Collection, Sequence
from typing import NamedTuple

from tvmodel.errors import TVModelError
from tvmodel.io.profiles import Column, ColumnProfile
from tvmodel.io.workspace import literal, matches

_SIGN = "[-+−]?"
_WHOLE = "(0|[1-9][0-9]*)"
_LEAD = "[1-9][0-9]{0,2}"
_EXPONENT = "([eE][-+]?[0-9]{1,3})"
_GAP = "[ \u00a0\u2009\u202f'’]"
_BY_GAPS = f"{_LEAD}({_GAP}[0-9]{{3}})+"
_BY_POINTS = rf"{_LEAD}(\.[0-9]{{3}})+"
_BY_COMMAS = f"({_LEAD}(,[0-9]{{3}})+|[1-9][0-9]?(,[0-9]{{2}})+,[0-9]{{3}})"  # Also 1,23,456.

CANDIDATE = f"{_SIGN}[.,]?[0-9]([-+0-9.,eE]|{_GAP})*"
INFINITY = f"{_SIGN}(?i:inf|infinity)"
_CODES = (
    "USD|EUR|GBP|JPY|CHF|CAD|AUD|NZD|INR|BRL|SEK|NOK|DKK|PLN|CZK|HUF|RON|TRY|RUB|UAH|CNY|RMB|HKD|"
    "TWD|KRW|SGD|MYR|THB|IDR|PHP|VND|MXN|ARS|CLP|COP|ZAR|NGN|EGP|AED|SAR|ILS"
)
UNIT = rf"[A-Z]{{0,2}}\$|[%¢-¥₠-₿฿￥円元원]|{_CODES}|(?:kr|Rs|Fr)\.?|zł|Kč|Ft|lei|Rp"
_AMOUNT = f"[.,]?[0-9]([0-9.,]|{_GAP})*"
_WITH_UNIT = rf"({UNIT}){_GAP}*[-−(]?{_AMOUNT}|{_AMOUNT}{_GAP}*({UNIT})"
_NOTHING = f"({UNIT}){_GAP}*-|-{_GAP}*({UNIT})"  # Zero, in a spreadsheet's accounting format.
DECORATED = rf"[-−–+(]?{_GAP}?({_WITH_UNIT})\)?-?|\({_AMOUNT}\)|{_AMOUNT}-|–{_AMOUNT}|{_NOTHING}"
POINT_OR_THOUSANDS = rf"{_SIGN}{_LEAD}\.[0-9]{{3}}"
COMMA = f"{_SIGN}{_WHOLE}?,[0-9]+{_EXPONENT}?"
COMMA_GROUPED = f"{_SIGN}({_BY_POINTS}|{_BY_GAPS}),[0-9]+"

# In the order of testing. A name starts with the decimal mark that the spelling implies.
_PATTERNS = {
    "integer": "[-+]?(0|[1-9][0-9]{0,17})",
    "point or thousands": POINT_OR_THOUSANDS,
    "point": rf"[-+]?({_WHOLE}?\.[0-9]+){_EXPONENT}?",
    "comma or thousands": f"{_SIGN}{_LEAD},[0-9]{{3}}",
    "comma": f"{COMMA}|{COMMA_GROUPED}",
    "point grouped": rf"{_SIGN}({_BY_COMMAS}|{_BY_GAPS})\.[0-9]+|−{_WHOLE}?\.[0-9]+{_EXPONENT}?",
    "point whole": f"{_SIGN}{_BY_COMMAS}",
    "comma whole": f"{_SIGN}{_BY_POINTS}",
    "grouped": f"{_SIGN}{_BY_GAPS}|−[1-9][0-9]{{0,17}}",
    "real": f"{_SIGN}{_WHOLE}[eE][-+]?[0-2]?[0-9]{{1,2}}",
    "zero-led": "0[0-9]+",
}
_POINTS = {"point", "point grouped", "point whole"}
_COMMAS = {"comma", "comma whole"}
_AMBIGUOUS = {"point or thousands", "comma or thousands"}
_FRACTIONS = {
    ".": {"real", "point", "point grouped", "point or thousands"},
    ",": {"real", "comma", "comma or thousands"},
}
FRACTIONS = frozenset(_FRACTIONS["."] | _FRACTIONS[","])
KINDS = frozenset(_PATTERNS) - {"zero-led"} | {"bit", "long"}


_PAIR = re.compile(r"([1-9]),([1-9]|1[0-2])")
_NO_LIST = {
    mark: re.compile(
        rf"(?![^0-9]*{_LEAD}[{mark}][0-9]{{3}}[^0-9]*$)"
        rf"([-−(]?0[{mark}][0-9]+|[-−(]?{_LEAD}([{other}][0-9]{{3}})+[{mark}][0-9]+\)?"
        rf"|({UNIT}){_GAP}*[0-9]+[{mark}][0-9]+|[0-9]+[{mark}][0-9]+{_GAP}*({UNIT}))"
    )
    for mark, other in (".,", ",.")
}
"""Spellings of a fraction that can be no list, no version and no whole number."""


class Habits(NamedTuple):
    """The decimal `mark` that a file proves, if it does; and whether commas separate its fields.

    Its numbers were written out here if each `is_stored` as a number, as in a workbook.
    """

    mark: str | None
    has_commas: bool
    is_stored: bool = False


def habits_of(samples: Sequence[Sequence[Sequence[str]]], delimiter: str) -> Habits:
    """From the first values of each column of each file.

    A comma may separate a list's items, and a point the parts of a version. So a column proves its
    mark only by a spelling that is neither; or by having it in every value, where the delimiter
    leaves room for it. Between commas, and with no proof, the mark is the point.
    """
    marks = set[str]()
    for values in ({cell for cell in own if cell} for sample in samples for own in sample):
        for mark, rival in ((".", ";"), (",", ",")):
            fraction = re.compile(rf"[-+]?[0-9]+[{mark}]([0-9]{{1,2}}|[0-9]{{4,}})")
            is_usual = values and delimiter != rival and all(map(fraction.fullmatch, values))
            is_usual = is_usual and not (len(values) > 1 and are_lists(values))
            if is_usual or any(map(_NO_LIST[mark].fullmatch, values)):
                marks.add(mark)
    marks = marks or ({"."} if delimiter == "," else marks)
    return Habits(marks.pop() if len(marks) == 1 else None, delimiter == ",")


def are_lists(cells: Collection[str]) -> bool:
    """Whether each comma may part two small numbers in rising order, as in a survey's answers."""
    pairs = [_PAIR.fullmatch(cell) for cell in cells if "," in cell]
    return bool(pairs) and all(own and int(own[1]) < int(own[2]) for own in pairs)


def are_whole_beside_fractions(cells: Collection[str]) -> bool:
    """Whether whole numbers stand beside such as 1.006 in a way that suggests thousands.

    They do if they are the larger; or if a fraction ends in a zero, which they would have too.
    """
    whole = [int(cell) for cell in cells if re.fullmatch("[1-9][0-9]{0,2}", cell)]
    unsure = [cell for cell in cells if re.fullmatch(rf"{_LEAD}\.[0-9]{{3}}", cell)]
    is_padded = any(cell.endswith("0") for cell in unsure)
    return bool(whole and unsure) and (is_padded or max(whole) > max(map(float, unsure)))


def kinds(cell: str) -> str:
    """The branches of an SQL CASE that name the kind of a number."""
    branches = [
        f"WHEN {matches(cell, pattern)} THEN '{kind}'" for kind, pattern in _PATTERNS.items()
    ]
    # Only a number near the limit of BIGINT needs converting to be classified.
    fits = f"TRY_CAST({cell} AS BIGINT) IS NOT NULL"
    whole = f"WHEN {matches(cell, _SIGN + _WHOLE)} THEN if({fits}, 'integer', 'long')"
    too_long = f"{_SIGN}{_LEAD}(([.,]|{_GAP})[0-9]{{3}}){{6,}}"
    branches.insert(3, f"WHEN {matches(cell, too_long)} THEN 'text'")
    return " ".join([*branches, whole])


def undecorated(cell: str) -> str:
    """SQL for a number without its currency or percent sign, and with a minus for its brackets."""
    for pattern, replacement in (
        (f"{_GAP}*({UNIT}){_GAP}*", ""),
        (r"^[(] *(.*)[)]$|^(.+)-$|^–(.*)", r"-\1\2\3"),
        ("^-$", "0"),
    ):
        cell = f"regexp_replace({cell}, {literal(pattern)}, {literal(replacement)}, 'g')"
    return cell


def number_column(
    name: str, cell: str, profile: ColumnProfile, decimal: str | None, usual: str | None
) -> Column | str:
    """How to read a column of numbers, or the reason why it has to stay text.

    `usual` is the decimal mark that the rest of the file suggests, if it suggests one.
    """
    if decimal and (odd := profile.example(_COMMAS if decimal == "." else _POINTS)):
        return f"{odd!r} is not a number with decimal={decimal!r}"
    mark, notes = (decimal, ()) if decimal else _decimal_mark(name, profile, usual)
    whole = not profile.kinds & _FRACTIONS[mark]
    if whole and "long" in profile.kinds:
        return f"{profile.example({'long'})!r} is too long for an integer"
    plain = {"bit", "integer", "long", "point"} | ({"point or thousands"} if mark == "." else set())
    signs = "".join(summary.last[:1] for summary in profile.summaries.values())
    if not profile.kinds <= plain or "−" in signs:
        grouping = literal(f"{_GAP}|[{',' if mark == '.' else '.'}]")
        cell = f"translate(regexp_replace({cell}, {grouping}, '', 'g'), ',−', '.-')"
    return Column(f"CAST({cell} AS {'BIGINT' if whole else 'DOUBLE'})", notes)


def _decimal_mark(
    name: str, profile: ColumnProfile, usual: str | None
) -> tuple[str, tuple[str, ...]]:
    point, comma, unsure = (
        profile.example(_POINTS),
        profile.example(_COMMAS),
        profile.example(_AMBIGUOUS),
    )
    if point and comma:
        raise TVModelError(
            f"Column {name!r} has both {point!r} and {comma!r}, which use different decimal "
            "marks; write its numbers in one way."
        )
    if comma:
        return ",", (f"Column {name!r} was read with a decimal comma, going by {comma!r}.",)
    if point and (grouped := profile.example({"comma or thousands"})):
        return ".", (
            f"In column {name!r}, the comma in {grouped!r} was read as marking thousands.",
        )
    if point or not unsure:
        return ".", ()
    own, other = (".", ",") if "." in unsure else (",", ".")
    if usual:
        word, rival = {".": "point", ",": "comma"}[own], "," if usual == "." else "."
        roles = [f"a decimal {word}", "marking thousands"]
        return usual, (
            f"In column {name!r}, the {word} in {unsure!r} was read as {roles[own != usual]}; "
            f"pass decimal={rival!r} if it {'marks thousands' if own == usual else 'is decimal'}.",
        )
    raise TVModelError(
        f"Column {name!r} has {unsure!r}, which can be read in two ways. Pass decimal={own!r} if "
        f"it is a fraction, or decimal={other!r} if it is {unsure.replace(own, '')}."
    )
