"""The flags that say which file to read, and how."""

from __future__ import annotations

import argparse

ARGUMENTS = ("encoding", "delimiter", "decimal", "sheet", "header", "verbatim", "text", "fill")
"""The arguments of `read` that have flags of the same name."""


def add_file(command: argparse.ArgumentParser) -> None:
    """The file, and the options for reading it."""
    command.add_argument(
        "file",
        metavar="FILE",
        help="CSV, TSV, Parquet, xlsx, Feather, JSON lines or Stata; a folder; a quoted glob; or -",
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
    add("--yearfirst", action="store_true", help="24/03/07 is in 2024")
    add("--sheet", help="a workbook's sheet, by name or counting from 0")
    add("--header", type=int, metavar="ROW", help="the row of the header, counted from 1")
    add("--verbatim", action="store_true", help="skip no totals, and fill in no labels")
    add("--text", action="append", metavar="A,B", help="columns to keep as text")
    add(
        "--fill", action="append", metavar="A,B", help="columns whose blanks repeat the value above"
    )
