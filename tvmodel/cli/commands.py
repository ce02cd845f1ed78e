"""What each command computes. A result comes with a name that tells it from its fellows."""

from __future__ import annotations

import argparse
import sys
from collections.abc import Hashable
from typing import Any

import narwhals.stable.v2 as nw

from tvmodel import datasets
from tvmodel._runtime.progress import stage
from tvmodel.cli.declaring import declare, listed
from tvmodel.data.experiment.aggregates import aggregates
from tvmodel.data.experiment.experiment import experiment
from tvmodel.data.levels.matching import match, spellings
from tvmodel.data.query.table import Table
from tvmodel.data.tabulation import Data
from tvmodel.diagnosis import Diagnosis
from tvmodel.diagnosis import diagnose as diagnose_table
from tvmodel.dsl.declare import nominal
from tvmodel.dsl.levels import spelling
from tvmodel.errors import TVModelError
from tvmodel.fit import Fit
from tvmodel.io import read
from tvmodel.model import Model

_MOST_ARMS = 20

Results = dict[str, Fit | Diagnosis]


def demo(options: argparse.Namespace) -> Results:
    """The paper's Example 1."""
    model = Model((nominal("x1") + nominal("x2") + nominal("x3") + nominal("x4")) ** 2)
    return {
        "": model.fit(experiment(datasets.example1(), outcome="y", arm="arm", control="control"))
    }


def fit(options: argparse.Namespace) -> Results:
    """The treatment, or each arm in turn, against the control."""
    table = _table(options)
    arms = {spelling(arm): _data(options, table, arm) for arm in _treatments(options, table)}
    model = declare(options, table)
    settings = _given(options, "method", "level", "holdout", "max_effects", "seed", "resamples")
    return {name: model.fit(data, **settings) for name, data in arms.items()}


def diagnose(options: argparse.Namespace) -> Results:
    """The KPI's causes. Without --covariates, every other column of text or yes/no is one."""
    table, roles = _table(options), _given(options, "numerator", "denominator", "period")
    taken = [table.find(name, role) for role, name in roles.items() if name is not None]
    others = [] if options.covariates else [c for c in table.columns if c not in taken]
    selection = table.select([*others, *taken])
    model = declare(
        options, table, [str(c) for c in others if selection.dtype(c) in (nw.String, nw.Boolean)]
    )
    periods: dict[str, Any] = {"before": listed(options.before), "after": listed(options.after)}
    settings = _given(options, "effect", "noise", "level", "seed")
    return {"": diagnose_table(table, model, **roles, **periods, **settings)}


def _given(options: argparse.Namespace, *names: str) -> dict[str, Any]:
    return {name: getattr(options, name) for name in names}


def _table(options: argparse.Namespace) -> Table:
    stage("reading the file")
    if options.file == "-" and sys.stdin.isatty():
        raise TVModelError("FILE is '-', but nothing is piped in; pipe a table, or give its path.")
    source = sys.stdin.buffer if options.file == "-" else options.file
    return Table(
        read(source, **_given(options, "encoding", "delimiter", "decimal", "dayfirst", "sheet"))
    )


def _treatments(options: argparse.Namespace, table: Table) -> list[Hashable]:
    if options.treatment is not None:
        return [options.treatment]
    column = table.find(options.arm, "arm")
    values = table.select([column]).distinct(column, 10 * _MOST_ARMS)
    if len(spellings(values)) > _MOST_ARMS:
        raise TVModelError(
            f"arm={column!r} has over {_MOST_ARMS} values; check it, or choose one as `treatment`."
        )
    control = match("control", options.control, column, values)
    others = [labels[0] for labels in spellings(values).values() if control[0] not in labels]
    return others or [None]  # with no other arm, the library says what is wrong


def _data(options: argparse.Namespace, table: Table, treatment: Hashable) -> Data:
    shared = {
        "treatment": treatment,
        **_given(options, "arm", "control", "effect", "variance", "allocation"),
    }
    if options.count is None and options.var is None:
        return experiment(
            table,
            **_given(options, "outcome", "denominator", "unit"),
            adjust=listed(options.adjust),
            **shared,
        )
    for_rows = options.denominator or options.unit or options.adjust
    if for_rows or None in (options.count, options.var):
        raise TVModelError(
            "Aggregates need --count and --var, and take no --denominator, --unit or --adjust."
        )
    return aggregates(table, n=options.count, mean=options.outcome, var=options.var, **shared)
