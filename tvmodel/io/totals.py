"""The labels that say that a row is a total, and the numbers that can prove it."""

from __future__ import annotations

import functools
import re
from collections.abc import Mapping

from tvmodel.io.numbers import UNIT

TOTAL = (
    r"(?i:(grand |sub-?)?totals?|total général|totale|totaal|sum|summe|suma|gesamt(summe|ergebnis)?"
    r"|итого|всего|合计|总计|合計)(:|: .+)?"
)
"""Such as `Grand Total`, and `Total: Account`."""

_WORD = "(?i:(sub-?)?total|ergebnis|sum)"
_AFFIX = re.compile(rf"(?P<before>.{{1,200}}) {_WORD}:?|{_WORD}( for|:)? (?P<after>.{{1,200}})")
_ALL = re.compile(r"(?i)[(<\[]?((all|alle|tous|overall)( \w+){0,2}|world|worldwide|\*)[)>\]]?")
_BLANK = re.compile(r"(?i)[(<\[]?(null|nan|\\N|--?|)[)>\]]?")

_DECORATION = re.compile(rf"{UNIT}|[\s'’]")
_NUMBERS = {
    mark: re.compile(
        rf"[-+]?(?=[{mark}]?[0-9])([0-9]*|[0-9]{{1,3}}([{other}][0-9]{{2,3}})*[{other}][0-9]{{3}})"
        rf"([{mark}][0-9]*)?([eE][-+]?[0-9]+)?"
    )
    for mark, other in (".,", ",.")
}


def names_a_total(cell: str) -> bool:
    """Whether a label is such as `Total`, or `iOS Total`."""
    return bool(re.fullmatch(TOTAL, cell) or _AFFIX.fullmatch(cell))


@functools.lru_cache(maxsize=4096)
def says_total(cell: str) -> bool:
    """Whether a label names a total, or is such as `All users`."""
    return names_a_total(cell) or bool(_ALL.fullmatch(cell))


@functools.lru_cache(maxsize=4096)
def is_marked(cell: str) -> bool:
    """Whether a label says that it is a total, or is blank, as a ROLLUP leaves it."""
    return bool(_BLANK.fullmatch(cell)) or says_total(cell)


def total_of(cell: str) -> str:
    """What a label such as `iOS Total` is the total of."""
    parts = None if cell.casefold().startswith("grand") else _AFFIX.fullmatch(cell)
    return (parts["before"] or parts["after"]) if parts else ""


@functools.lru_cache(maxsize=4096)
def as_numbers(cell: str) -> Mapping[str, float]:
    """The number in `cell` under each decimal mark that makes it one."""
    found, cell = dict[str, float](), _DECORATION.sub("", cell).replace("−", "-")
    if cell[-1:] in ")-":
        cell = re.sub(r"^\((.+)\)$|^(.+)-$", r"-\1\2", cell)
    for mark, other in (".,", ",."):
        if _NUMBERS[mark].fullmatch(cell):
            number = float(cell.replace(other, "").replace(mark, "."))
            found |= {mark: number} if abs(number) < 1e200 else {}
    return found


def places(cell: str, mark: str) -> int:
    """The decimal places that a number shows."""
    return min(sum(map(str.isdigit, cell.partition(mark)[2])), 30)
