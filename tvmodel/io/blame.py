"""An error that may follow from what the reader did says what that was."""

from __future__ import annotations

import contextlib
import re
from collections.abc import Iterable, Iterator
from contextvars import ContextVar

from tvmodel.errors import WARNING, TVModelError

_NOTES: ContextVar[dict[str, bool] | None] = ContextVar("notes", default=None)
_COLUMN = re.compile(r"""(?i)column ('[^']*'|"[^"]*")""")


def remember(notes: Iterable[str], is_general: bool) -> None:
    """Keep notes for any error: those of the table in general, or of one column."""
    if (kept := _NOTES.get()) is not None:
        kept.update(dict.fromkeys(notes, is_general))


@contextlib.contextmanager
def blaming_the_reader() -> Iterator[None]:
    """An error from within gets the notes on the table, and those on the columns that it names."""
    if _NOTES.get() is not None:
        yield
        return
    notes: dict[str, bool] = {}
    token = _NOTES.set(notes)
    try:
        yield
    except TVModelError as error:
        message = str(error)

        def is_named(note: str) -> bool:
            name = _COLUMN.search(note)
            return bool(name and re.search(rf"(?<!\w){re.escape(name[1][1:-1])}(?!\w)", message))

        if said := [note for note, is_general in notes.items() if is_general or is_named(note)]:
            told = " ".join(note.removeprefix(WARNING) for note in said)
            error.args = (f"{message} This may follow from how the file was read: {told}",)
        raise
    finally:
        _NOTES.reset(token)
