"""From the file flags to a table."""

from __future__ import annotations

import argparse
import sys

from tvmodel._runtime.progress import stage
from tvmodel.cli.declaring import given, listed
from tvmodel.data.query.table import Table
from tvmodel.errors import TVModelError
from tvmodel.io import read


def read_table(options: argparse.Namespace) -> Table:
    """The table in FILE, or on standard input."""
    stage("reading the file")
    if options.file == "-" and sys.stdin.isatty():
        raise TVModelError("FILE is '-', but nothing is piped in; pipe a table, or give its path.")
    source = sys.stdin.buffer if options.file == "-" else options.file
    settings = given(options, "encoding", "delimiter", "decimal", "dayfirst", "sheet", "header")
    settings |= given(options, "verbatim", "yearfirst")
    return Table(read(source, **settings, text=listed(options.text), fill=listed(options.fill)))
