"""What each command computes. A result comes with a name that tells it from its fellows."""

from __future__ import annotations

import argparse
from collections.abc import Hashable

from tvmodel import datasets
from tvmodel.cli.declaring import declare, given, listed
from tvmodel.cli.diagnosing import diagnose_file
from tvmodel.cli.reading import read_table
from tvmodel.data.experiment.aggregates import aggregates
from tvmodel.data.experiment.experiment import experiment
from tvmodel.data.levels.matching import match, spellings
from tvmodel.data.query.table import Table
from tvmodel.data.tabulation import Data
from tvmodel.diagnosis import Diagnosis
from tvmodel.dsl.declare import nominal
from tvmodel.dsl.levels import spelling
from tvmodel.errors import TVModelError
from tvmodel.fit import Fit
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
    table = read_table(options)
    arms = {spelling(arm): _data(options, table, arm) for arm in _treatments(options, table)}
    model = declare(options, table)
    settings = given(options, "method", "level", "holdout", "max_effects", "seed", "resamples")
    return {name: model.fit(data, **settings) for name, data in arms.items()}


def diagnose(options: argparse.Namespace) -> Results:
    """The causes of a KPI's move."""
    return {"": diagnose_file(options)}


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
        **given(options, "arm", "control", "effect", "variance", "allocation"),
    }
    if options.count is None and options.var is None:
        return experiment(
            table,
            **given(options, "outcome", "denominator", "unit"),
            adjust=listed(options.adjust),
            **shared,
        )
    for_rows = options.denominator or options.unit or options.adjust
    if for_rows or None in (options.count, options.var):
        raise TVModelError(
            "Aggregates need --count and --var, and take no --denominator, --unit or --adjust."
        )
    return aggregates(table, n=options.count, mean=options.outcome, var=options.var, **shared)
