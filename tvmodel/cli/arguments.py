"""The commands and their flags."""

from __future__ import annotations

import argparse
from collections.abc import Callable
from typing import Any, NamedTuple

from tvmodel._version import __version__
from tvmodel.cli.flags import kpi, reading

_SAME_NAME = (
    "outcome arm control treatment effect variance denominator unit adjust allocation var "
    "level holdout max_effects seed resamples order bins"
)
FLAGS = {
    name: f"--{name.replace('_', '-')}"
    for name in (*_SAME_NAME.split(), *kpi.ARGUMENTS, *reading.ARGUMENTS)
}
"""The flag for each of the library's arguments that its messages name."""
FLAGS |= {"n": "--count", "mean": "--outcome"}

_EXIT_CODES = "exit codes: 0 done, 1 bad data or settings, 2 bad usage, 130 interrupted"
_FIT = """examples:
  tvmodel fit ab.csv --outcome clicks --arm variant --control A --covariates country,age,day
  tvmodel fit ab.parquet --outcome revenue --denominator visits --unit user --effect relative \\
      --arm variant --control A --covariates size,state --ordinal size=S,M,L \\
      --graph state=borders.csv --holdout 0.5 --html report.html"""


class _Command(NamedTuple):
    """`required` is what the usage line shows. Each of `groups` adds some flags."""

    purpose: str
    required: str
    examples: str
    groups: tuple[Callable[[argparse.ArgumentParser], None], ...]


def parser() -> argparse.ArgumentParser:
    """The parser of all three commands."""
    style: dict[str, Any] = {
        "formatter_class": argparse.RawDescriptionHelpFormatter,
        "allow_abbrev": False,
    }
    root = argparse.ArgumentParser(
        "tvmodel",
        description="Sum up an A/B test, or a KPI that moved, as a few effects.",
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


def _experiment(command: argparse.ArgumentParser) -> None:
    add = command.add_argument_group("experiment").add_argument
    add("--outcome", required=True, metavar="COLUMN", help="the metric; with --count, its mean")
    add("--arm", required=True, metavar="COLUMN", help="which arm each row is in")
    add("--control", required=True, metavar="VALUE", help="the control arm")
    add("--treatment", metavar="VALUE", help="default: each other arm in turn")
    add("--effect", choices=("absolute", "relative"), default="absolute", help="default: absolute")
    add("--denominator", metavar="COLUMN", help="makes the metric a ratio of sums")
    add("--unit", metavar="COLUMN", help="what was randomised, if not the row")
    add("--adjust", action="append", metavar="A,B", help="pre-experiment columns (CUPED)")
    add("--allocation", type=float, metavar="SHARE", help="the planned share of treatment")
    add(
        "--variance",
        choices=("moderated", "cell", "pooled"),
        default="moderated",
        help="default: moderated",
    )
    add("--count", metavar="COLUMN", help="for aggregated rows: the number of observations")
    add("--var", metavar="COLUMN", help="for aggregated rows: their sample variance")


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
        help="the most covariates in one effect (default for fit: 2)",
    )
    add("--level", type=float, default=0.05, help="the chance of a false alarm (default: 0.05)")
    add("--seed", type=int, default=0, help="default: 0")


def _summary(command: argparse.ArgumentParser) -> None:
    add = command.add_argument_group("summary").add_argument
    add("--method", choices=("concise", "paper"), default="concise", help="default: concise")
    add("--holdout", type=float, metavar="SHARE", help="keep this share back, for valid intervals")
    add("--max-effects", type=int, metavar="N", help="report at most this many")
    add("--resamples", type=int, default=0, metavar="N", help="say how often each effect recurs")
    command.set_defaults(order=2)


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
        "FILE --outcome COLUMN --arm COLUMN --control VALUE --covariates A,B",
        _FIT,
        (_experiment, _model, _summary, reading.add_file, _output),
    ),
    "diagnose": _Command(
        "find the segments that moved a KPI",
        kpi.USAGE,
        kpi.EXAMPLES,
        (kpi.add_kpi, _model, reading.add_file, _output),
    ),
    "demo": _Command(
        "fit the paper's Example 1, which is simulated",
        "",
        "example:\n  tvmodel demo --html demo.html",
        (_output,),
    ),
}
