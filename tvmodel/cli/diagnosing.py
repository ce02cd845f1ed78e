"""What `diagnose` computes."""

from __future__ import annotations

import argparse
from typing import Any

import narwhals.stable.v2 as nw

from tvmodel.cli.declaring import declare, given, listed
from tvmodel.cli.reading import read_table
from tvmodel.diagnosis import Diagnosis, diagnose


def diagnose_file(options: argparse.Namespace) -> Diagnosis:
    """The KPI's causes. Without --covariates, every other column of text or yes/no is one."""
    table, roles = read_table(options), given(options, "numerator", "denominator", "period")
    taken = [table.find(name, role) for role, name in roles.items() if name is not None]
    others = [] if options.covariates else [c for c in table.columns if c not in taken]
    selection = table.select([*others, *taken])
    model = declare(
        options, table, [str(c) for c in others if selection.dtype(c) in (nw.String, nw.Boolean)]
    )
    periods: dict[str, Any] = {"before": listed(options.before), "after": listed(options.after)}
    settings = given(options, "effect", "noise", "level", "seed")
    return diagnose(table, model, **roles, **periods, **settings)
