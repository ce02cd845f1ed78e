"""From the flags of `fit` and `refit` to experiments, and to their fits."""

from __future__ import annotations

import argparse
import math
from collections.abc import Hashable
from dataclasses import replace
from typing import Any

import pandas as pd

from tvmodel.cli.declaring import declare, given, listed
from tvmodel.cli.reading import read_table
from tvmodel.data.experiment.aggregates import aggregates
from tvmodel.data.experiment.declare import experiment, treatments_in
from tvmodel.data.levels.matching import match
from tvmodel.data.query.table import Table
from tvmodel.data.tabulation import Data
from tvmodel.diagnosis import load
from tvmodel.dsl.levels import spelling
from tvmodel.errors import TVModelError
from tvmodel.fit import Fit, Fits
from tvmodel.summary.effects import Family
from tvmodel.summary.policy import decide

_FOR_ROWS = ("denominator", "unit", "adjust", "propensity", "weight", "cap", "quantile")


def fit_file(options: argparse.Namespace) -> tuple[Fits, list[str]]:
    """Each metric, for the treatment or each arm in turn; and a short name for each fit."""
    table = read_table(options)
    data = _experiments(options, table)
    settings = given(options, "method", "level", "holdout", "max_effects", "seed", "resamples")
    segments = {text: _conditions(text) for text in options.segment or []}
    model = declare(options, table, order=options.order)
    fits = model.fit_all(
        data.values(),
        familywise=options.familywise,
        segments=segments,
        adjust=options.adjust_covariates,
        **settings,
    )
    return _priced(fits._content, options.cost), list(data)


def refit_file(options: argparse.Namespace) -> tuple[Fits, list[str]]:
    """The saved effects, measured on each metric and arm."""
    if not isinstance(saved := load(options.saved), Fit):
        raise TVModelError(f"{options.saved!r} is not a single fit; give one that `fit` saved.")
    data = _experiments(options, read_table(options))
    family = Family(tuple(saved.refit(own)._content for own in data.values()), False)
    return _priced(family, options.cost), list(data)


def _priced(family: Family, cost: float | None) -> Fits:
    """With the cost at which the reports show the policy. Fits that have none are refused."""
    if cost is None:
        return Fits(family)
    fits = (replace(own, cost=decide(own, cost).cost) for own in family.fits)
    return Fits(replace(family, fits=tuple(fits)))


def _experiments(options: argparse.Namespace, table: Table) -> dict[str, Data]:
    outcomes, treatments = _columns(options.outcome, table), _treatments(options, table)
    found = {}
    compared: list[Any] = [treatments] if options.pool else treatments
    for outcome in outcomes or [options.outcome]:
        for treatment in compared:
            parts = [outcome] * (len(outcomes) > 1)
            parts += [spelling(treatment)] * (len(compared) > 1)
            found[" ".join(parts)] = _data(options, table, outcome, treatment)
    return found


def _columns(flag: str | None, table: Table) -> list[str]:
    """The flag's list, unless the whole of it names a column."""
    return [] if flag is None else [flag] if table.has(flag) else listed([flag])


def _treatments(options: argparse.Namespace, table: Table) -> list[Hashable]:
    if options.treatment is None:
        return treatments_in(table, options.arm, options.control)
    if len(several := listed([options.treatment])) > 1:
        column = table.find(options.arm, "arm")
        try:
            match(
                "treatment", options.treatment, column, table.select([column]).distinct(column, 999)
            )
        except TVModelError:
            return list(several)
    return [options.treatment]


def _data(options: argparse.Namespace, table: Table, outcome: str, treatment: Any) -> Data:
    shared = {
        "treatment": treatment,
        "strata": _columns(options.strata, table),
        **given(options, "arm", "control", "effect", "variance", "allocation"),
        **given(options, "sequential", "better"),
    }
    if options.count is None and options.var is None and options.squares is None:
        return experiment(
            table,
            outcome=outcome,
            unit=_columns(options.unit, table),
            adjust=listed(options.adjust),
            **given(options, "denominator", "propensity", "weight", "per", "cap", "quantile"),
            **shared,
        )
    if options.count is None or options.per != "row" or any(given(options, *_FOR_ROWS).values()):
        raise TVModelError(
            "Aggregates need --count, and take no --denominator, --unit, --adjust, --propensity, "
            "--weight, --per, --cap or --quantile."
        )
    is_mean = options.var is not None or (options.squares is None and _is_rate(table, outcome))
    shared |= {"mean" if is_mean else "total": outcome, **given(options, "var", "squares")}
    return aggregates(table, n=options.count, **shared)


def _is_rate(table: Table, outcome: str) -> bool:
    column = table.find(outcome, "outcome")
    values = table.select([column]).distinct(column, 10_000)
    return any(isinstance(value, float) and 0 < value < 1 for value in values)


def _conditions(text: str) -> dict[str, Any]:
    found: dict[str, Any] = {}
    for condition in text.split(";"):
        name, _, values = (part.strip() for part in condition.partition("="))
        if not (name and values):
            raise TVModelError(
                f"--segment {text!r} lacks a value; write it as in 'country=DE,FR;age=18..30'."
            )
        found[name] = _range(*values.split("..")) if values.count("..") == 1 else listed([values])
    return found


def _range(low: str, high: str) -> pd.Interval[Any]:
    """Numbers or dates. An end that is left out is open."""
    kinds: Any = (float, -math.inf, math.inf), (pd.Timestamp, pd.Timestamp.min, pd.Timestamp.max)
    for read, least, most in kinds:
        try:
            return pd.Interval(read(low) if low else least, read(high) if high else most, "both")
        except ValueError:
            continue
    raise TVModelError(
        f"--segment has {low}..{high}, which is no rising range of numbers or dates."
    )
