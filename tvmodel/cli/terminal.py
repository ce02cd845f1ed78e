"""The standard streams: output in the right encoding, and a line of progress in a terminal."""

from __future__ import annotations

import threading
import time
from typing import Self, TextIO

from tvmodel._runtime.progress import listener
from tvmodel.errors import visible

_PATIENCE = 1.0


def escape_unprintable(stream: TextIO) -> None:
    """Make the stream write an escape for a character that its encoding lacks, and not fail."""
    if hasattr(stream, "reconfigure"):
        stream.reconfigure(errors="backslashreplace")


def write_output(stream: TextIO, text: str, *, as_utf8: bool) -> None:
    """Write text in the stream's own encoding, or as UTF-8 bytes with its line ends unchanged."""
    text = visible(text, keep="\n") if stream.isatty() else text
    if as_utf8 and hasattr(stream, "buffer"):
        stream.flush()
        remaining = memoryview(text.encode("utf-8", "backslashreplace"))
        while remaining:  # Under `python -u` the buffer is a raw file, which may write only part.
            remaining = remaining[stream.buffer.write(remaining) :]
    else:
        stream.write(text)
    stream.flush()


class Status:
    """While it is entered, the line shows the present stage and the seconds gone by."""

    def __init__(self, stream: TextIO) -> None:
        self._stream, self._stage, self._width = stream, "starting", 0
        self._done, self._lock = threading.Event(), threading.Lock()
        self._ticker = threading.Thread(target=self._tick, daemon=True)

    def __enter__(self) -> Self:
        self._token = listener.set(lambda doing: setattr(self, "_stage", doing))
        if self._stream.isatty():
            self._ticker.start()
        return self

    def __exit__(self, *_: object) -> None:
        listener.reset(self._token)
        self._done.set()
        if self._ticker.is_alive():
            self._ticker.join()
        self._show("")

    def say(self, line: str) -> None:
        """Print a line that stays."""
        self._show("")
        print(line, file=self._stream)

    def _tick(self) -> None:
        started = time.monotonic()
        while not self._done.wait(0.25):
            if (seconds := time.monotonic() - started) >= _PATIENCE:
                self._show(f"{self._stage} ... {seconds:.0f} s")

    def _show(self, line: str) -> None:
        """The cursor is left at the start, so that any other output covers the line."""
        with self._lock:
            if line or self._width:
                self._stream.write(f"{line:<{self._width}}\r")
                self._stream.flush()
                self._width = len(line)
