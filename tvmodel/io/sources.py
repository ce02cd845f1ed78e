"""From a path, a glob or a stream to local files whose form is known from their content."""

from __future__ import annotations

import glob
import gzip
import io
import os
import re
import shutil
import zlib
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import BinaryIO, Literal, cast

from tvmodel.errors import TVModelError, listing, suggestion
from tvmodel.io.workspace import Workspace

Form = Literal["text", "Parquet", "xlsx"]

_REFUSED = {
    rb"\xd0\xcf\x11\xe0": "an xls or password-protected workbook; save it as plain xlsx or CSV",
    rb"\x28\xb5\x2f\xfd|\xfd7zXZ|BZh\d1AY|7z\xbc\xaf": "compressed, but not with gzip; unpack it",
    rb"%PDF-": "a PDF document; export the table as CSV",
    rb"ARROW1\0|SQLite format 3": "an Arrow or SQLite file; export the table as Parquet or CSV",
    rb'\s*(\[\s*)?\{\s*"': "JSON; export the table as CSV or Parquet",
    rb"(?i)\s*<(!doctype|html|\?xml)": "HTML or XML; export the table as CSV",
}


@dataclass(frozen=True)
class Source:
    """One local file. `label` is what messages call it."""

    path: Path
    label: str
    form: Form = "text"
    gzipped: bool = False

    @contextmanager
    def open(self) -> Iterator[BinaryIO]:
        """The unpacked bytes."""
        try:
            with gzip.open(self.path) if self.gzipped else self.path.open("rb") as stream:
                yield cast(BinaryIO, stream)
        except (EOFError, zlib.error, gzip.BadGzipFile) as error:
            raise TVModelError(
                f"{self.label} is a gzip file that is cut short or damaged; copy it again."
            ) from error
        except OSError as error:
            raise TVModelError(f"{self.label} cannot be read: {error.strerror}.") from error


def locate(source: str | os.PathLike[str] | BinaryIO, workspace: Workspace) -> list[Source]:
    """The files that `source` stands for, in the order of their names."""
    if isinstance(source, str | os.PathLike):
        found = [Source(Path(name).absolute(), repr(name)) for name in _expand(os.fspath(source))]
    else:
        found = [_from_stream(source, workspace)]
    found = [_identify(item, workspace) for item in found]
    for item in found:
        if item.form != found[0].form:
            raise TVModelError(
                f"{found[0].label} is {found[0].form}, but {item.label} is {item.form}; "
                "narrow the pattern to files of one form."
            )
    return found


def check_headers(labels: Sequence[str], headers: Sequence[Sequence[str]]) -> None:
    """Refuse a name that stands twice in a header, and files whose headers differ."""
    first = headers[0]
    if len(set(first)) < len(first):
        repeated = next(name for name in first if first.count(name) > 1)
        raise TVModelError(
            f"{labels[0]} has more than one column named {repeated!r}; give each its own name."
        )
    for label, header in zip(labels, headers, strict=True):
        if header != first:
            odd = sorted(set(first) ^ set(header))
            difference = f"only one has {listing(odd)}" if odd else "the order differs"
            raise TVModelError(
                f"{labels[0]} and {label} have different headers: {difference}. "
                "Narrow the pattern to files with the same columns."
            )


def _expand(name: str) -> list[str]:
    if not os.path.exists(name):
        name = os.path.expanduser(name)
    if os.path.isdir(name):
        pattern = os.path.join(name, "*.csv")
        raise TVModelError(f"{name!r} is a directory; give a file or a pattern like {pattern!r}.")
    if os.path.exists(name):
        return [name]
    if re.match(r"\w\w+://", name):
        raise TVModelError(f"{name!r} is not a local file; download it first.")
    if glob.escape(name) == name:
        nearby = glob.glob(os.path.join(glob.escape(os.path.dirname(name)), "*"))
        near = suggestion(os.path.basename(name), map(os.path.basename, nearby))
        raise TVModelError(f"The file {name!r} does not exist.{near}")
    if names := sorted(filter(os.path.isfile, glob.glob(name, recursive=True))):
        return names
    raise TVModelError(f"No file matches {name!r}.")


def _from_stream(stream: BinaryIO, workspace: Workspace) -> Source:
    if isinstance(stream, io.TextIOBase) or not hasattr(stream, "read"):
        raise TVModelError(
            f"A {type(stream).__name__} cannot be read as a file; give a path, a pattern or a "
            "stream of bytes, such as open(path, 'rb')."
        )
    name = getattr(stream, "name", None)
    label = repr(name if isinstance(name, str) and name else "<stream>")
    try:
        return Source(_spool(stream, workspace), label)
    except (OSError, EOFError, ValueError, zlib.error) as error:
        raise TVModelError(f"{label} cannot be read: {error}.") from error


def _spool(stream: BinaryIO, workspace: Workspace) -> Path:
    path = workspace.new_path()
    with path.open("wb") as copy:
        shutil.copyfileobj(stream, copy)
    return path


def _copy(source: Source, workspace: Workspace) -> Source:
    with source.open() as stream:
        return Source(_spool(stream, workspace), source.label)


def _identify(source: Source, workspace: Workspace) -> Source:
    if not source.path.is_file() or not _duckdb_can_name(source.path):
        source = _copy(source, workspace)
    if _start(source).startswith(b"\x1f\x8b"):
        source = Source(source.path, source.label, gzipped=True)
    form = _form(_start(source), source.label)
    if form == "text":
        return source
    unpacked = _copy(source, workspace) if source.gzipped else source
    return Source(unpacked.path, source.label, form)


def _duckdb_can_name(path: Path) -> bool:
    """DuckDB needs valid Unicode, and splits patterns at backslashes on every system."""
    return not re.search(r"[\\\ud800-\udfff]", path.as_posix())


def _start(source: Source) -> bytes:
    with source.open() as stream:
        return stream.read(64)


def _form(start: bytes, label: str) -> Form:
    if re.match(rb"PAR1[^ -~\t\r\n]", start):
        return "Parquet"
    if start.startswith(b"PK\x03\x04"):
        return "xlsx"
    for signature, advice in _REFUSED.items():
        if re.match(signature, start):
            raise TVModelError(f"{label} is {advice}.")
    return "text"
