"""A file's DuckDB connections and temporary folder, and quoting for its SQL."""

from __future__ import annotations

import atexit
import functools
import glob
import os
import shutil
import tempfile
import threading
import uuid
import weakref
from collections.abc import Iterable
from pathlib import Path
from typing import TYPE_CHECKING

if TYPE_CHECKING:
    import duckdb


class Workspace:
    """The resources of one `File`. Each process has its own, so a forked child shares none."""

    def __init__(self) -> None:
        self._by_process: dict[int, _Resources] = {}

    @property
    def lock(self) -> threading.RLock:
        """Guards what is learnt about the file as it is read."""
        return self._resources().lock

    @property
    def connection(self) -> duckdb.DuckDBPyConnection:
        """This thread's connection: a DuckDB connection runs one query at a time.

        It stays open after the thread ends, since a relation made there may still be in use.
        """
        connections, thread = self._resources().connections, threading.get_ident()
        if thread not in connections:
            connection = _database(os.getpid()).cursor()
            connection.execute("SET enable_progress_bar = false; SET TimeZone = 'UTC'")
            connections[thread] = connection
        return connections[thread]

    def new_path(self) -> Path:
        """An unused path in a temporary folder that is removed with this object."""
        own = self._resources()
        with own.lock:
            if own.folder is None:
                own.folder = Path(tempfile.mkdtemp(prefix="tvmodel-")).absolute()
                _folders[own.folder] = os.getpid()
                _unshared_folders.add(own.folder)
                weakref.finalize(self, _release, own.folder)
        return own.folder / uuid.uuid4().hex

    def _resources(self) -> _Resources:
        return self._by_process.setdefault(os.getpid(), _Resources())


class _Resources:
    def __init__(self) -> None:
        self.lock = threading.RLock()
        self.connections: dict[int, duckdb.DuckDBPyConnection] = {}
        self.folder: Path | None = None


_folders: dict[Path, int] = {}
"""The temporary folders that exist, each with the process that made it."""
_unshared_folders: set[Path] = set()
"""Temporary folders made since the last fork, which no child process can be reading."""
if hasattr(os, "register_at_fork"):
    os.register_at_fork(before=_unshared_folders.clear)


def _release(folder: Path) -> None:
    """Remove the folder, unless a forked child may still need it; then it stays until exit."""
    if folder in _unshared_folders:
        _remove(folder)


def _remove(folder: Path) -> None:
    _unshared_folders.discard(folder)
    if _folders.pop(folder, None) == os.getpid():  # A child leaves its parent's folders alone.
        shutil.rmtree(folder, ignore_errors=True)


@atexit.register
def _remove_all() -> None:
    for folder in list(_folders):
        _remove(folder)


@functools.cache
def _database(process: int) -> duckdb.DuckDBPyConnection:
    """One for each process, since starting one takes longer than reading a small file."""
    import duckdb

    return duckdb.connect(
        config={
            "autoinstall_known_extensions": False,
            "autoload_known_extensions": False,
            "enable_external_file_cache": False,
            "temp_directory": os.path.join(tempfile.gettempdir(), f"tvmodel-{uuid.uuid4().hex}"),
        }
    )


def literal(text: str) -> str:
    """`text` as an SQL string."""
    return "'" + text.replace("'", "''").replace("\0", "' || chr(0) || '") + "'"


def literals(texts: Iterable[str]) -> str:
    """SQL strings with commas between them."""
    return ", ".join(map(literal, texts))


def path_list(paths: Iterable[Path]) -> str:
    """An SQL list of exactly these files, though DuckDB takes every path for a pattern."""
    return f"[{literals(glob.escape(str(path)) for path in paths)}]"


def matches(value: str, pattern: str) -> str:
    """SQL for whether the whole of the expression `value` matches `pattern`."""
    return f"regexp_full_match({value}, {literal(pattern)})"
