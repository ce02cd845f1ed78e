"""From a path, a glob or a stream to local files that can be read more than once."""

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
from dataclasses import dataclass, replace
from pathlib import Path, PurePath
from typing import BinaryIO, cast
from urllib.parse import unquote

from tvmodel.errors import TVModelError, listing, suggestion
from tvmodel.io.workspace import Workspace

_COMPANION = re.compile(r"(?i)(read_?me|licen[sc]e)(\.\w+)?|manifest(\.json)?|.*\.pdf")
_MARKER = re.compile(r"_(SUCCESS|(common_)?metadata|(started|committed)_.*)|.*(\.crc|\$folder\$)")


@dataclass(frozen=True)
class Source:
    """One local file. `label` is what messages call it. A `temporary` one is in the workspace.

    `name` is its path within a folder or an archive, which may hold Hive partitions.
    """

    path: Path
    label: str
    gzipped: bool = False
    temporary: bool = False
    name: str = ""

    @property
    def partitions(self) -> dict[str, str | None]:
        """The columns that folders such as `year=2024` stand for."""
        pairs = (part.partition("=") for part in PurePath(self.name).parts[:-1])
        return {
            unquote(key): None if value == "__HIVE_DEFAULT_PARTITION__" else unquote(value)
            for key, equals, value in pairs
            if key and equals
        }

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
            reason = error.strerror or "it is cut short or damaged"
            raise TVModelError(f"{self.label} cannot be read: {reason}.") from error

    def first_bytes(self) -> bytes:
        """The start of the unpacked content, which shows its format."""
        with self.open() as stream:
            return stream.read(512)


def locate(source: str | os.PathLike[str] | BinaryIO, workspace: Workspace) -> list[Source]:
    """The files that `source` stands for, in the order of their names.

    A stream or a pipe can be read only once, so it is copied to a temporary file.
    """
    if not isinstance(source, str | os.PathLike):
        return [_from_stream(source, workspace)]
    given = os.fspath(source) if os.path.exists(source) else os.path.expanduser(source)
    names = expand(given)
    fixed = given if os.path.exists(given) else os.path.dirname(re.split(r"[*?[]", given)[0])
    found = [
        Source(Path(name).absolute(), repr(name), name=os.path.relpath(name, fixed or "."))
        for name in names
    ]
    return [item if item.path.is_file() else unpacked_copy(item, workspace) for item in found]


def prepare(source: Source, workspace: Workspace) -> Source:
    """The file under a name that DuckDB accepts, and marked if it is gzipped."""
    if not _duckdb_can_name(source.path):
        source = unpacked_copy(source, workspace)
    return replace(source, gzipped=source.first_bytes().startswith(b"\x1f\x8b"))


def unpacked_copy(source: Source, workspace: Workspace) -> Source:
    """A temporary file with the bytes that `source.open` gives."""
    with source.open() as stream:
        return replace(spool(stream, source.label, workspace), name=source.name)


def spool(stream: BinaryIO, label: str, workspace: Workspace) -> Source:
    """A temporary file with the rest of the stream."""
    path = workspace.new_path()
    with path.open("wb") as copy:
        shutil.copyfileobj(stream, copy)
    return Source(path, label, temporary=True)


def check_headers(labels: Sequence[str], headers: Sequence[Sequence[str]]) -> None:
    """Refuse a name that stands twice in a header, and files whose headers differ."""
    first = headers[0]
    if len(set(first)) < len(first):
        repeated = next(name for name in first if first.count(name) > 1)
        raise TVModelError(
            f"{labels[0]} has more than one column named {repeated!r}; give each its own name."
        )
    for label, header in zip(labels, headers, strict=True):
        if sorted(header) != sorted(first):
            odd = sorted(set(first) ^ set(header))
            difference = f"only one has {listing(odd)}" if odd else "one repeats a name"
            raise TVModelError(
                f"{labels[0]} and {label} have different headers: {difference}. "
                "Narrow the pattern to files with the same columns."
            )


def partition_columns(
    sources: Sequence[Source], stored: Sequence[str]
) -> dict[str, list[str | None]]:
    """Each file's value of each Hive partition that is not among the `stored` columns."""
    each = [source.partitions for source in sources]
    keys = dict.fromkeys(key for own in each for key in own if key not in stored)
    return {key: [own.get(key) for own in each] for key in keys}


def without_companions(sources: Sequence[Source]) -> tuple[Sequence[Source], tuple[str, ...]]:
    """Of several files, those that are not empty or such as a README, and a note on the others."""
    others = [
        source
        for source in sources
        if _COMPANION.fullmatch(PurePath(source.name).name) or not source.first_bytes()
    ]
    if len(others) in (0, len(sources)):
        return sources, ()
    note = f"Left out {listing((source.name for source in others), 3)}: empty, or not data."
    return [source for source in sources if source not in others], (note,)


def is_marker(name: str) -> bool:
    """Whether a file is one that tools leave beside data, such as `_SUCCESS` or `.part.crc`."""
    parts = [part for part in PurePath(name).parts if part not in (".", "..")]
    return any(part[0] in "._" and "=" not in part for part in parts) or name.endswith("$folder$")


def expand(name: str) -> list[str]:
    """The files that a path, a folder or a glob names. It is an error if there are none."""
    if not os.path.exists(name):
        name = os.path.expanduser(name)
    if os.path.isdir(name):
        inside = glob.glob("**/*", root_dir=name, recursive=True)
        paths = (os.path.join(name, own) for own in sorted(inside) if not is_marker(own))
        if files := list(filter(os.path.isfile, paths)):
            return files
        raise TVModelError(f"{name!r} is a directory with no files of data.")
    if os.path.exists(name):
        return [name]
    if re.match(r"\w\w+://", name):
        raise TVModelError(f"{name!r} is not a local file; download it first.")
    if glob.escape(name) == name:
        nearby = glob.glob(os.path.join(glob.escape(os.path.dirname(name)), "*"))
        near = suggestion(os.path.basename(name), map(os.path.basename, nearby))
        raise TVModelError(f"The file {name!r} does not exist.{near}")
    if names := sorted(filter(os.path.isfile, glob.glob(name, recursive=True))):
        return [own for own in names if not _MARKER.fullmatch(os.path.basename(own))] or names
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
        return spool(stream, label, workspace)
    except (OSError, EOFError, ValueError, zlib.error) as error:
        raise TVModelError(f"{label} cannot be read: {error}.") from error


def _duckdb_can_name(path: Path) -> bool:
    """DuckDB needs valid Unicode, and splits patterns at backslashes on every system."""
    return not re.search(r"[\\\ud800-\udfff]", path.as_posix())
