"""The commands and their flags."""

from __future__ import annotations

import argparse
from collections.abc import Callable
from typing import Any, NamedTuple

from tvmodel._version import __version__
from tvmodel.cli.flags import experiment, kpi, reading, scorecard

FLAGS = {
    name: f"--{name.replace('_', '-')}"
    for name in (
        "level",
        "seed",
        "order",
        "bins",
        *experiment.ARGUMENTS,
        *kpi.ARGUMENTS,
        *reading.ARGUMENTS,
        *scorecard.ARGUMENTS,
    )
}
"""The flag for each of the library's arguments that its messages name."""
FLAGS |= experiment.RENAMED

_EXIT_CODES = "exit codes: 0 done, 1 bad data or settings, 2 bad usage, 130 interrupted"


class _Command(NamedTuple):
    """`required` is what the usage line shows. Each of `groups` adds some flags."""

    purpose: str
    required: str
    examples: str
    groups: tuple[Callable[[argparse.ArgumentParser], None], ...]


def parser() -> argparse.ArgumentParser:
    """The parser of all the commands."""
    style: dict[str, Any] = {
        "formatter_class": argparse.RawDescriptionHelpFormatter,
        "allow_abbrev": False,
    }
    root = argparse.ArgumentParser(
        "tvmodel",
        description="Sum up an A/B test, a KPI that moved, or any table, as a few effects.",
        epilog=f"Start with `tvmodel demo`; `tvmodel fit --help` has examples.\n{_EXIT_CODES}",
        **style,
    )
    root.add_argument("--version", action="version", version=f"tvmodel {__version__}")
    commands = root.add_subparsers(dest="command", required=True)
    for name, command in _COMMANDS.items():
        own = commands.add_parser(
            name,
            help=command.purpose,
            description=f"{command.purpose[0].upper()}{command.purpose[1:]}.",
            usage=f"%(prog)s {command.required} [options]" if command.required else None,
            epilog=f"{command.examples}\n\n{_EXIT_CODES}",
            **style,
        )
        for add_group in command.groups:
            add_group(own)
    return root


def _model(command: argparse.ArgumentParser) -> None:
    add = command.add_argument_group(
        "covariates (topologies are guessed, and shown in the notes)"
    ).add_argument
    add("--covariates", action="append", metavar="A,B", help="the columns that define segments")
    add("--nominal", action="append", metavar="A,B", help="columns whose levels have no order")
    add(
        "--ordinal",
        action="append",
        metavar="A[=X,Y]",
        help="ordered columns, or one with its levels",
    )
    add(
        "--cyclic",
        action="append",
        metavar="A[=X,Y]",
        help="the same, with the last next to the first",
    )
    add(
        "--bins", action="append", metavar="A=N", help="cut a column into N bins, or at edges X,Y,Z"
    )
    add(
        "--graph",
        action="append",
        metavar="A=FILE",
        help="edges: a header, two columns, maybe a weight",
    )
    add(
        "--order",
        type=int,
        metavar="N",
        help="the most covariates in one effect (default: 2 for fit, and 5 for diagnose)",
    )
    add("--level", type=float, default=0.05, help="the chance of a false alarm (default: 0.05)")
    add("--seed", type=int, default=0, help="default: 0")


def _output(command: argparse.ArgumentParser) -> None:
    add = command.add_argument_group(
        "output (without a FILE, standard output in place of the text)"
    ).add_argument
    add("--json", nargs="?", const="-", metavar="FILE", help="everything, as tv.load reads it")
    add("--csv", nargs="?", const="-", metavar="FILE", help="the table")
    add("--html", nargs="?", const="-", metavar="FILE", help="a page to share")


_COMMANDS = {
    "fit": _Command(
        "find where an experiment's effect differs",
        f"{experiment.USAGE} [--covariates A,B]",
        experiment.FIT_EXAMPLES,
        (
            experiment.add_experiment,
            _model,
            experiment.add_search,
            reading.add_file,
            _output,
            experiment.add_table,
        ),
    ),
    "refit": _Command(
        "measure a saved fit's effects on a rerun, or on another metric",
        f"FIT {experiment.USAGE}",
        experiment.REFIT_EXAMPLES,
        (
            experiment.add_saved,
            experiment.add_experiment,
            reading.add_file,
            _output,
            experiment.add_table,
        ),
    ),
    "diagnose": _Command(
        "find the segments that moved a KPI",
        kpi.USAGE,
        kpi.EXAMPLES,
        (kpi.add_kpi, _model, reading.add_file, _output),
    ),
    "learn": _Command(
        "learn a scorecard that predicts one column from the others",
        "FILE --value COLUMN",
        scorecard.LEARN_EXAMPLES,
        (scorecard.add_learning, reading.add_file, _output),
    ),
    "predict": _Command(
        "score a file's rows with a saved scorecard",
        "SAVED FILE",
        scorecard.PREDICT_EXAMPLES,
        (scorecard.add_saved, reading.add_file, scorecard.add_predictions),
    ),
    "demo": _Command(
        "fit the paper's Example 1, which is simulated",
        "",
        "example:\n  tvmodel demo --html demo.html",
        (_output,),
    ),
}
