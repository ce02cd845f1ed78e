"""The flags of `diagnose`."""

from __future__ import annotations

import argparse

ARGUMENTS = ("numerator", "period", "before", "after", "noise", "expected", "steps")
"""The arguments of `diagnose` alone that have flags of the same name."""

USAGE = "FILE --numerator COLUMN --period COLUMN [--before VALUES --after VALUES]"
EXAMPLES = """examples:
  tvmodel diagnose daily.csv --numerator orders --denominator visits --period day
  tvmodel diagnose shop.csv --numerator orders --denominator visits --steps carts --period day
  tvmodel diagnose sales.csv --numerator revenue --expected plan
  tvmodel diagnose kpi.csv --numerator orders --denominator visits \\
      --period week --before 21..23 --after 24 --covariates country,device
  cat sales.csv | tvmodel diagnose - --numerator revenue --period month \\
      --before 2024-04 --after 2024-05 --json"""


def add_kpi(command: argparse.ArgumentParser) -> None:
    """The KPI, and the periods to compare."""
    add = command.add_argument_group("KPI").add_argument
    add("--numerator", required=True, metavar="COLUMN", help="what is summed")
    add("--denominator", metavar="COLUMN", help="default: none, so the KPI is a plain total")
    add("--steps", action="append", metavar="A,B", help="a funnel's columns between those two")
    add("--period", metavar="COLUMN", help="which period each row is in")
    add(
        "--before",
        action="append",
        metavar="VALUES",
        help="periods, a month, a year, or FIRST..LAST",
    )
    add(
        "--after",
        action="append",
        metavar="VALUES",
        help="likewise; with neither, events are found",
    )
    add("--expected", metavar="COLUMN", help="a forecast or a plan, in place of --before")
    add(
        "--effect",
        choices=("auto", "absolute", "relative"),
        default="auto",
        help="how rates are compared (default: auto, whichever needs fewer causes)",
    )
    add("--better", choices=("higher", "lower"), default="higher", help="default: higher")
    add(
        "--noise",
        choices=("auto", "rows", "counts", "periods", "residuals"),
        default="auto",
        help="where the noise is estimated from (default: auto)",
    )
