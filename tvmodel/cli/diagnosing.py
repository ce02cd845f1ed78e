"""What `diagnose` computes."""

from __future__ import annotations

import argparse
import re
from typing import Any

from tvmodel.cli.declaring import declare, given, listed
from tvmodel.cli.reading import read_table
from tvmodel.diagnosis import DEPTH, Diagnosis, diagnose
from tvmodel.errors import check_count
from tvmodel.kpi.covariates import default_covariates
from tvmodel.kpi.reading import Request

_TOPOLOGIES = ("nominal", "ordinal", "cyclic", "bins", "graph")
_DATE_WITH_A_COMMA = re.compile(r"([A-Za-z]{3}\w*\.? \d\d?), (\d{4})")


def diagnose_file(options: argparse.Namespace) -> Diagnosis:
    """The KPI's causes. Without --covariates, they are found from the columns."""
    table, model = read_table(options), None
    roles = given(options, "numerator", "denominator", "period", "expected")
    periods: dict[str, Any] = {
        role: _periods(getattr(options, role)) for role in ("before", "after")
    }
    steps = listed(options.steps or [])
    if options.covariates:
        model = declare(options, table, order=1)
    elif any(given(options, *_TOPOLOGIES).values()):
        found = default_covariates(table, Request.of(table, **periods, steps=steps, **roles))[0]
        model = declare(options, table, found, order=1)
    depth = DEPTH if options.order is None else check_count("order", options.order)
    settings = given(options, "effect", "noise", "level", "seed", "better")
    return diagnose(table, model, **roles, **periods, **settings, depth=depth, steps=steps)


def _periods(flags: list[str] | None) -> list[str] | None:
    """The items of the flag, in which `Apr 1, 2024` is one."""
    if flags is None:
        return None
    return listed(own if '"' in own else _DATE_WITH_A_COMMA.sub(r"\1 \2", own) for own in flags)
