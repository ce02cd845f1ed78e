"""Delimited text as records: its encoding, its delimiter, its first and its last rows."""

from __future__ import annotations

import codecs
import csv
import io
import os
import re
from collections import Counter
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass, replace
from itertools import islice, takewhile
from typing import TYPE_CHECKING

from tvmodel.errors import TVModelError
from tvmodel.io.code_pages import NotDecodedError, is_western, likely_encodings
from tvmodel.io.options import Options
from tvmodel.io.sources import Source

if TYPE_CHECKING:
    import _csv

Record = tuple[int, list[str]]

SPACES = " \t\r\n\0\x1a\u00a0\u2007\u2009\u200b\u202f\u3000\ufeff"
RULE = r"-=+:_` \u2500-\u257f"
"""The characters of a rule, for a class in a regular expression."""
LONGEST_ROW = 2_000_000

_HEAD_LINES, _MOST_COMMENTS = 200, 5_000
_TAIL_BYTES = 1 << 16
_DELIMITERS = "│\t;|,"  # Ties go to the first: commas are the likeliest to stand inside values.
_ENCODINGS = {
    rb"\xff\xfe\0\0|\0\0\xfe\xff": "utf-32",
    rb"\xff\xfe|\xfe\xff": "utf-16",
    rb"\xef\xbb\xbf": "utf-8",
}
_UNMARKED = {rb"([^\0]\0){3}": "utf-16-le", rb"(\0[^\0]){3}": "utf-16-be"}


@dataclass(frozen=True)
class TextFile:
    """A file and the way to split it into rows of cells."""

    source: Source
    encoding: str
    delimiter: str
    from_sheet: bool = False  # Exported from a workbook, so each row ends at its last value.
    is_guessed: bool = False  # Of the encoding.

    def records(self) -> Iterator[Record]:
        """Every row, not trimmed, with the number of its first line. Broken quoting is an error."""
        reader, line = _split(_lines(self.source, self.encoding), self.delimiter, strict=True), 1
        try:
            for row in reader:
                yield line, row
                line = reader.line_num + 1
        except csv.Error as error:
            if "field limit" in str(error):
                raise too_long(line, self.source) from error
            raise TVModelError(
                f"Line {line:,} of {self.source.label} has a quotation mark that is not closed "
                f"where its field ends ({error}); close it, and double any inside the field."
            ) from error

    def head(self, more: int = 0) -> list[list[str]]:
        """The first rows, trimmed, blank ones included."""
        return _rows(_head(self.source, self.encoding, more), self.delimiter)

    def last_row(self) -> list[str] | None:
        """The last row of a UTF-8 file; None if it is very long. This verifies a gzip checksum."""
        tail = b""
        with self.source.open() as stream:
            if not self.source.gzipped:
                stream.seek(max(0, os.path.getsize(self.source.path) - _TAIL_BYTES))
            while block := stream.read(1 << 20):
                tail = tail[-_TAIL_BYTES:] + block
        lines = tail[-_TAIL_BYTES:].rstrip().splitlines() or [b""]
        if len(lines) < 2 or (len(tail) >= _TAIL_BYTES and lines[-1].count(b'"') % 2):
            return None
        return _rows([lines[-1].decode(errors="replace")], self.delimiter)[0]

    def suits_duckdb(self) -> bool:
        """Whether DuckDB would see the same cells. It keeps quotes that follow several spaces."""
        if self.encoding != "utf-8" or self.delimiter == " " or not self.delimiter.isascii():
            return False
        start = "".join(islice(_lines(self.source, self.encoding), _HEAD_LINES))
        return '  "' not in start

    def check_decoded(self, line: int, row: Sequence[str], names: Sequence[str] = ()) -> None:
        """Refuse a row with bytes that the encoding has no letter for."""
        for at, cell in enumerate(row):
            if (shown := re.sub("[\ud800-\udfff]", "\ufffd", cell)) != cell:
                column = f" in column {names[at]!r}" if at < len(names) else ""
                raise NotDecodedError(
                    f"Line {line:,} of {self.source.label} is not {self.encoding.upper()} text: "
                    f"it has {shown[:60]!r}{column}. {likely_encodings(self.source)}"
                )

    def as_western(self, options: Options) -> TextFile | None:
        """The file in Windows-1252, if that reads plausibly and UTF-8 was only assumed."""
        assumed = options.encoding is None and self.encoding == "utf-8"
        is_marked = self.source.first_bytes().startswith(codecs.BOM_UTF8)
        if assumed and not is_marked and is_western(self.source):
            return replace(self, encoding="cp1252", is_guessed=True)
        return None


def too_long(line: int, source: Source) -> TVModelError:
    """The error for a row that DuckDB would not read."""
    return TVModelError(
        f"The row at line {line:,} of {source.label} is too long: the limit is {LONGEST_ROW:,} "
        "bytes. Check that its quotation marks are closed, or shorten it."
    )


def open_text(source: Source, options: Options) -> TextFile:
    """Choose the encoding and the delimiter, from the options or else from the file."""
    encoding = _encoding(source, options.encoding)
    lines = _head(source, encoding)
    file = TextFile(source, encoding, options.delimiter or _delimiter(lines))
    undecoded = any(not line.isascii() and re.search("[\ud800-\udfff]", line) for line in lines)
    return (undecoded and file.as_western(options)) or file


def _encoding(source: Source, given: str | None) -> str:
    with source.open() as stream:
        start = stream.read(256)
    for signature, encoding in (_ENCODINGS if given else _ENCODINGS | _UNMARKED).items():
        if re.match(signature, start):
            return encoding
    if given is None and re.search(rb"[\x01-\x08].*\0|\0.*[\x01-\x08]", start, re.DOTALL):
        raise TVModelError(
            f"{source.label} is not CSV, TSV, Parquet or xlsx, nor Feather, JSON lines or "
            "Stata; export the table as one of these."
        )
    return codecs.lookup(given or "utf-8").name.removesuffix("-sig")


def _lines(source: Source, encoding: str) -> Iterator[str]:
    """Undecodable bytes come through as surrogates, so that an error can name their cell."""
    codec = "utf-8-sig" if encoding == "utf-8" else encoding
    try:
        with (
            source.open() as stream,
            io.TextIOWrapper(stream, codec, errors="surrogateescape", newline="") as text,
        ):
            yield from text
    except UnicodeError as error:
        raise TVModelError(
            f"{source.label} is cut short or is not {encoding.upper()} text; "
            "name the right encoding, such as encoding='cp1252'."
        ) from error


def _head(source: Source, encoding: str, more: int = 0) -> list[str]:
    """The first lines, not counting the comments above them."""
    start = islice(_lines(source, encoding), _MOST_COMMENTS)
    comments = sum(1 for _ in takewhile(lambda line: line.startswith("#"), start))
    return list(islice(_lines(source, encoding), comments + _HEAD_LINES + more))


def _split(lines: Iterable[str], delimiter: str, *, strict: bool = False) -> _csv.Reader:
    if delimiter == " ":  # Aligned columns leave spaces at the end of a line.
        lines = (re.sub(r"(?<! ) +(?=[\r\n]*$)", "", line) for line in lines)
    csv.field_size_limit(max(csv.field_size_limit(), LONGEST_ROW))
    return csv.reader(lines, delimiter=delimiter, skipinitialspace=True, strict=strict)


def trim(row: Sequence[str]) -> list[str]:
    """The cells without spaces around them."""
    return [cell.strip(SPACES) for cell in row]


def _rows(lines: Iterable[str], delimiter: str) -> list[list[str]]:
    try:
        return [trim(row) for row in _split(lines, delimiter)]
    except csv.Error as error:
        raise TVModelError(
            f"The file has a field of over {LONGEST_ROW:,} characters; check its quotation marks."
        ) from error


def _delimiter(lines: Sequence[str]) -> str:
    """The delimiter that splits the most rows into the same number of fields."""
    lines = [line for line in lines if not re.match(rf"#\s|[{RULE}|]{{4,}}\s*$", line)] or lines
    filled = [line.strip() for line in lines if line.strip()]
    if filled and (declared := re.fullmatch(r'"?sep=([^"])"?', filled[0])):
        return declared[1]
    numbers = all(re.fullmatch(r"[-+]?[\d.]+(,\d+)?", line) for line in filled[1:])
    if numbers and len(filled) > 1 and not set(filled[0]) & set(_DELIMITERS):
        return ";" if any("," in line for line in filled) else ","  # A single column.
    agreement = {delimiter: _agreement(lines, delimiter) for delimiter in _DELIMITERS}
    best = max(_DELIMITERS, key=agreement.__getitem__)
    if filled and re.fullmatch(r'("[^"]*" )+"[^"]*"', filled[0]):
        return " "  # as R's write.table has it
    if agreement[best] > 0.25 or (filled and best in filled[0]):
        return best
    return " " if len(filled) > 2 and _agreement(filled, " ") == 1 and _has_numbers(filled) else ","


def _has_numbers(lines: Sequence[str]) -> bool:
    """Whether a column is of numbers, if spaces are taken to separate them."""
    columns = zip(*_rows(lines[1:], " "), strict=False)
    return any(all(re.fullmatch(r"-?[\d.]+|NA|NaN", cell) for cell in own) for own in columns)


def _agreement(lines: Sequence[str], delimiter: str) -> float:
    widths = [len(row) for row in _rows(lines, delimiter) if any(row)]
    split = Counter(width for width in widths if width > 1)
    return max(split.values()) / len(widths) if split else 0.0
