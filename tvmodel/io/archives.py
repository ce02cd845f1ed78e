"""Compressed files and archives, unpacked to temporary files. Only gzip is read in place."""

from __future__ import annotations

import bz2
import lzma
import re
import tarfile
import zipfile
import zlib
from collections.abc import Callable, Iterator
from dataclasses import replace
from typing import Any

from tvmodel.errors import TVModelError
from tvmodel.io.sources import Source, is_marker, prepare, spool
from tvmodel.io.workspace import Workspace

Members = Iterator[tuple[str, Any]]
"""Each file's name within its archive, which is empty for a compressed file, and its stream."""

_DEEPEST = 3
DAMAGE = (
    *(OSError, EOFError, ValueError, RuntimeError, OverflowError),
    *(zlib.error, lzma.LZMAError, zipfile.BadZipFile, tarfile.TarError),
)
"""What the standard library raises for an archive that it cannot unpack."""
_DOCUMENTS = {"[Content_Types].xml", "xl/workbook.xml", "mimetype"}


def unpack(source: Source, workspace: Workspace, depth: int = 0) -> list[Source]:
    """The files of data in `source`, which is itself the one if it is not packed."""
    source = prepare(source, workspace)
    start = source.first_bytes()
    kind = next((kind for kind, (mark, _) in _KINDS.items() if re.match(mark, start, re.S)), None)
    if kind is None or (kind == "zip" and _is_document(source)):
        return [source]
    if depth == _DEEPEST:
        raise TVModelError(f"{source.label} holds archives within archives; unpack it.")
    found = []
    try:
        with source.open() as stream:
            for name, member in _KINDS[kind][1](stream):
                label = f"{name!r} in {source.label}" if name else source.label
                found.append(replace(spool(member, label, workspace), name=name or source.name))
    except DAMAGE as error:
        raise TVModelError(
            f"{source.label} is a {kind} archive that is cut short, damaged or locked: {error}."
        ) from error
    if not found:
        raise TVModelError(f"{source.label} is a {kind} archive with no files of data.")
    found.sort(key=lambda own: own.name)
    return [inner for own in found for inner in unpack(own, workspace, depth + 1)]


def _is_document(source: Source) -> bool:
    """Whether a zip archive is a workbook. One that cannot be opened is judged by its start."""
    try:
        with source.open() as stream, zipfile.ZipFile(stream) as archive:
            return bool(_DOCUMENTS & set(archive.namelist()))
    except (*DAMAGE, TVModelError):
        return bool(re.search(rb"\.xml|_rels/", source.first_bytes()))


def _zip(stream: Any) -> Members:
    with zipfile.ZipFile(stream) as archive:
        for entry in archive.infolist():
            if not (entry.is_dir() or is_marker(entry.filename)):
                with archive.open(entry) as member:
                    yield entry.filename, member


def _tar(stream: Any) -> Members:
    with tarfile.open(fileobj=stream, mode="r|") as archive:
        for entry in archive:
            if entry.isfile() and not is_marker(entry.name):
                yield entry.name, archive.extractfile(entry)


def _zstd(stream: Any) -> Any:
    import pyarrow

    return pyarrow.CompressedInputStream(pyarrow.PythonFile(stream, "r"), "zstd")


def _single(opener: Callable[[Any], Any]) -> Callable[[Any], Members]:
    return lambda stream: iter([("", opener(stream))])


_KINDS: dict[str, tuple[bytes, Callable[[Any], Members]]] = {
    "zip": (rb"PK(\x03\x04|\x05\x06)", _zip),
    "tar": (rb".{257}ustar[ \0]", _tar),
    "bz2": (rb"BZh\d1AY", _single(bz2.open)),
    "xz": (rb"\xfd7zXZ", _single(lzma.open)),
    "zstd": (rb"\x28\xb5\x2f\xfd", _single(_zstd)),
}
