"""The `tvmodel` command. Nothing heavy is imported until the arguments are known to be good."""

from __future__ import annotations

import os
import signal
import sys
import threading
import warnings
from collections.abc import Sequence
from typing import NoReturn

from tvmodel.cli.arguments import parser
from tvmodel.cli.messages import as_flags
from tvmodel.cli.terminal import Status, escape_unprintable, write_output
from tvmodel.errors import TVModelError, TVModelWarning

FAILED, INTERRUPTED, PIPE_CLOSED = 1, 130, 141


def main(arguments: Sequence[str] | None = None) -> int:
    """Run a command and return its exit code."""
    interrupted = threading.Event()

    def interrupt(*_: object) -> NoReturn:
        interrupted.set()  # a library may turn the exception into one of its own
        raise KeyboardInterrupt

    in_main_thread = threading.current_thread() is threading.main_thread()
    earlier = signal.signal(signal.SIGINT, interrupt) if in_main_thread else None
    try:
        _run(arguments)
    except BaseException as error:
        if interrupted.is_set() or isinstance(error, KeyboardInterrupt):
            print("tvmodel: interrupted", file=sys.stderr)
            return INTERRUPTED
        if isinstance(error, BrokenPipeError):
            os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
            return PIPE_CLOSED
        if not isinstance(error, TVModelError):
            raise
        print(f"tvmodel: error: {as_flags(str(error))}", file=sys.stderr)
        return FAILED
    finally:
        if in_main_thread:
            signal.signal(signal.SIGINT, earlier)
    return 0


def _run(arguments: Sequence[str] | None) -> None:
    escape_unprintable(sys.stdout)
    options = parser().parse_args(arguments)
    with Status(sys.stderr) as status, warnings.catch_warnings():
        warnings.simplefilter("always", TVModelWarning)
        warnings.showwarning = lambda message, *_, **__: status.say(
            f"tvmodel: warning: {as_flags(str(message))}"
        )
        from tvmodel.cli import commands, outputs
        from tvmodel.io.blame import blaming_the_reader

        outputs.check(options)
        with blaming_the_reader():
            results = getattr(commands, options.command)(options)
        shown = outputs.write(options, results)
    write_output(sys.stdout, shown, as_utf8=outputs.is_document(options))
