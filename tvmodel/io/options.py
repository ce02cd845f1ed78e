"""The options of `read`, for files that are ambiguous."""

from __future__ import annotations

from dataclasses import dataclass

from tvmodel.errors import TVModelError, check_choice, check_count


@dataclass(frozen=True)
class Options:
    """The keyword arguments of `read`, checked. `None` means detect it from the file."""

    encoding: str | None
    delimiter: str | None
    decimal: str | None
    dayfirst: bool | None
    sheet: str | int | None
    header: int | None = None
    verbatim: bool = False
    text: tuple[str, ...] = ()
    fill: tuple[str, ...] = ()
    yearfirst: bool = False

    def __post_init__(self) -> None:
        if self.encoding is not None:
            _check_encoding(self.encoding)
        if self.delimiter is not None:
            _check_delimiter(self.delimiter)
        if self.decimal is not None:
            check_choice("decimal", self.decimal, (".", ","))
        if not isinstance(self.dayfirst, bool | None):
            raise TVModelError(f"dayfirst={self.dayfirst!r} is not known; give True or False.")
        if self.yearfirst and self.dayfirst is not None:
            raise TVModelError("yearfirst=True puts the day last; leave out `dayfirst`.")
        if self.header is not None:
            check_count("header", self.header)
        if isinstance(self.sheet, bool) or not isinstance(self.sheet, str | int | None):
            raise TVModelError(f"sheet={self.sheet!r} is not known; give a name or a position.")


def _check_encoding(encoding: str) -> None:
    try:
        "a".encode(encoding)
    except (LookupError, TypeError, ValueError):
        raise TVModelError(
            f"encoding={encoding!r} is not known; give a name such as 'utf-8' or 'cp1252'."
        ) from None


def _check_delimiter(delimiter: object) -> None:
    if not isinstance(delimiter, str) or len(delimiter) != 1 or delimiter in '"\r\n\0':
        raise TVModelError(
            f"delimiter={delimiter!r} cannot separate fields; give one character, such as ';'."
        )
