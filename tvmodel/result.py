"""What a fit and a diagnosis share: the ways to save and show them."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Generic, TypeVar

from tvmodel.kpi.attribution import Attribution
from tvmodel.report import pages, storage
from tvmodel.report.frames import csv_text
from tvmodel.report.writing import PathLike, write_text
from tvmodel.summary.effects import Family, Summary

Content = TypeVar("Content", Summary, Family, Attribution)


@dataclass(frozen=True, eq=False, repr=False)
class Result(Generic[Content]):
    """A result holds no data, so it can be saved and shared."""

    _content: Content

    @property
    def notes(self) -> list[str]:
        """All that was dropped, pooled or guessed."""
        return list(self._content.notes)

    def save(self, path: PathLike) -> None:
        """Write versioned JSON, which `tv.load` reads."""
        write_text(path, storage.dumps(storage.document(self._content)))

    def to_html(self, path: PathLike) -> None:
        """Write one self-contained page: the finding, the table, pictures and notes."""
        write_text(path, pages.page(self._content))

    def to_csv(self, path: PathLike, table: str = "effects") -> None:
        """Write a table for a spreadsheet, in which no text can run as a formula.

        A fit also has the tables "segments", "checks" and "policy".
        """
        write_text(path, csv_text(self._content, table), "utf-8-sig")

    def _repr_html_(self) -> str:
        return pages.fragment(self._content)
