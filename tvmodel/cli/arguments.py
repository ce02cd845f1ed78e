"""The commands and their flags."""

from __future__ import annotations

import argparse
from collections.abc import Callable
from typing import Any, NamedTuple

from tvmodel._version import __version__

_SAME_NAME = (
    "outcome arm control treatment effect variance denominator unit adjust allocation var "
    "level holdout max_effects seed resamples order bins numerator period before after noise "
    "encoding delimiter decimal sheet"
)
FLAGS = {name: f"--{name.replace('_', '-')}" for name in _SAME_NAME.split()}
"""The flag for each of the library's arguments that its messages name."""
FLAGS |= {"n": "--count", "mean": "--outcome"}

_EXIT_CODES = "exit codes: 0 done, 1 bad data or settings, 2 bad usage, 130 interrupted"
_FIT = """examples:
  tvmodel fit ab.csv --outcome clicks --arm variant --control A --covariates country,age,day
  tvmodel fit ab.parquet --outcome revenue --denominator visits --unit user --effect relative \\
      --arm variant --control A --covariates size,state --ordinal size=S,M,L \\
      --graph state=borders.csv --holdout 0.5 --html report.html"""
_DIAGNOSE = """examples:
  tvmodel diagnose kpi.csv --numerator orders --denominator visits \\
      --period week --before 21,22,23 --after 24 --covariates country,device
  cat sales.csv | tvmodel diagnose - --numerator revenue --period month \\
      --before 2024-04 --after 2024-05 --json"""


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


def _kpi(command: argparse.ArgumentParser) -> None:
    add = command.add_argument_group("KPI").add_argument
    add("--numerator", required=True, metavar="COLUMN", help="what is summed")
    add("--denominator", metavar="COLUMN", help="default: none, so the KPI is a plain total")
    add("--period", required=True, metavar="COLUMN", help="which period each row is in")
    add("--before", required=True, action="append", metavar="VALUES", help="one or more periods")
    add("--after", required=True, action="append", metavar="VALUES", help="one or more periods")
    add(
        "--effect",
        choices=("absolute", "relative"),
        default="absolute",
        help="how rates are compared (default: absolute)",
    )
    add(
        "--noise",
        choices=("auto", "rows", "counts", "periods", "residuals"),
        default="auto",
        help="where the noise is estimated from (default: auto)",
    )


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
        default=2,
        metavar="N",
        help="the most covariates in one effect (default: 2)",
    )
    add("--level", type=float, default=0.05, help="the chance of a false alarm (default: 0.05)")
    add("--seed", type=int, default=0, help="default: 0")


def _summary(command: argparse.ArgumentParser) -> None:
    add = command.add_argument_group("summary").add_argument
    add("--method", choices=("concise", "paper"), default="concise", help="default: concise")
    add("--holdout", type=float, metavar="SHARE", help="keep this share back, for valid intervals")
    add("--max-effects", type=int, metavar="N", help="report at most this many")
    add("--resamples", type=int, default=0, metavar="N", help="say how often each effect recurs")


def _file(command: argparse.ArgumentParser) -> None:
    command.add_argument(
        "file",
        metavar="FILE",
        help="CSV, TSV, Parquet or xlsx; a quoted glob; or - for standard input",
    )
    add = command.add_argument_group("reading (needed only where a file is ambiguous)").add_argument
    add("--encoding", help="such as cp1252")
    add("--delimiter", help="such as ';'")
    add("--decimal", choices=(".", ","), metavar="MARK", help="'.' or ','")
    add("--dayfirst", action="store_const", const=True, help="01/02/2024 is in February")
    add(
        "--monthfirst",
        action="store_const",
        const=False,
        dest="dayfirst",
        help="01/02/2024 is in January",
    )
    add("--sheet", help="a workbook's sheet, by name or counting from 0")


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
        (_experiment, _model, _summary, _file, _output),
    ),
    "diagnose": _Command(
        "find the segments that moved a KPI",
        "FILE --numerator COLUMN --period COLUMN --before VALUES --after VALUES",
        _DIAGNOSE,
        (_kpi, _model, _file, _output),
    ),
    "demo": _Command(
        "fit the paper's Example 1, which is simulated",
        "",
        "example:\n  tvmodel demo --html demo.html",
        (_output,),
    ),
}
