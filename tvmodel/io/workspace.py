"""A file's private DuckDB connection and temporary folder, and quoting for its SQL."""

from __future__ import annotations

import functools
import glob
import itertools
import os
import shutil
import tempfile
import uuid
import weakref
from collections.abc import Iterable
from pathlib import Path
from typing import TYPE_CHECKING

if TYPE_CHECKING:
    import duckdb


class Workspace:
    """A connection of its own, and a folder that is removed with this object."""

    def __init__(self) -> None:
        self._folder = Path(tempfile.mkdtemp(prefix="tvmodel-"))
        self._serial = itertools.count()
        weakref.finalize(self, _remove, self._folder, os.getpid())
        self.connection = _database(os.getpid()).cursor()
        self.connection.execute("SET enable_progress_bar = false; SET TimeZone = 'UTC'")

    def new_path(self) -> Path:
        """An unused path in the temporary folder."""
        return self._folder / str(next(self._serial))


def _remove(folder: Path, owner: int) -> None:
    if os.getpid() == owner:  # A forked child leaves the folder to its parent.
        shutil.rmtree(folder, ignore_errors=True)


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
