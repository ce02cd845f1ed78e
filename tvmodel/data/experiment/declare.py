"""`experiment` and `experiments`: check the columns and the arms, in a first pass over the rows."""

from __future__ import annotations

from collections.abc import Hashable, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from tvmodel._types import Floats
from tvmodel.data.experiment import quantiles
from tvmodel.data.experiment.allocation import check_split
from tvmodel.data.experiment.arms import choose_arms, other_arms
from tvmodel.data.experiment.caps import check_cap, find_cap
from tvmodel.data.experiment.experiment import Experiment
from tvmodel.data.experiment.rows import Rows
from tvmodel.data.experiment.two_arms import Design, describe_metric, find_columns
from tvmodel.data.experiment.units import MOST_UNITS, count_units
from tvmodel.data.experiment.variances import ESTIMATORS
from tvmodel.data.levels.coding import factorize
from tvmodel.data.query.measures import numbers
from tvmodel.data.query.survey import Measures, Survey
from tvmodel.data.query.table import Table
from tvmodel.errors import TVModelError, check_choice, check_number
from tvmodel.io.blame import blaming_the_reader

_ROLES = {"y": "outcome", "d": "denominator", "v": "variance", "w": "weight", "p": "propensity"}
_MOST_ARMS = 20


@blaming_the_reader()
def experiment(
    frame: Any,
    *,
    outcome: str,
    arm: str,
    control: Hashable | list[Hashable],
    treatment: Hashable | list[Hashable] = None,
    effect: str = "absolute",
    variance: Any = "moderated",
    denominator: str | None = None,
    unit: str | Sequence[str] | None = None,
    adjust: str | Sequence[str] | None = None,
    allocation: float | None = None,
    strata: str | Sequence[str] | None = None,
    propensity: str | None = None,
    weight: str | None = None,
    per: str = "row",
    cap: float | Sequence[float | None] | None = None,
    quantile: float | None = None,
    sequential: float | None = None,
    better: str = "higher",
) -> Experiment:
    """An A/B test with one row for each observation. `frame` is a data frame or a file's path.

    Args:
        control, treatment: Values of `arm`. A list of values is pooled as one arm. `treatment` is
            needed when there are more than two.
        effect: "absolute" or "relative".
        variance: "moderated", "cell" or "pooled"; or known, as a number, a (control, treatment)
            pair, a mapping from arm to number, or a column's name.
        denominator: Makes the metric a ratio of sums.
        unit: The column or columns that name what was randomised, if not the row.
        adjust: Pre-experiment columns that take noise out (CUPED).
        allocation: The planned share of treatment.
        strata: The column or columns within which the arms were randomised.
        propensity: Each row's chance of treatment.
        weight: Sampling weights.
        per: "row" for the outcome's mean over rows, or "unit" for its total for each unit.
        cap: A quantile, such as 0.99, at which the outcome is cut off; or a lower and an upper one.
        quantile: Compares this quantile of the outcome, such as 0.95, and not its mean.
        sequential: The planned number of rows. Intervals and the search then hold at every look.
        better: Whether a "higher" or a "lower" metric is good: for the policy, and for colours.
    """
    table = Table(frame)
    if adjust is True:  # type: ignore[comparison-overlap]
        raise TVModelError("To adjust for a model's covariates, pass adjust=True to its `fit`.")
    in_column = isinstance(variance, str) and variance not in ESTIMATORS and table.has(variance)
    named = {"y": outcome, "d": denominator, "v": variance if in_column else None}
    named |= {"w": weight, "p": propensity}
    rows, column = _find_rows(table, named, adjust, unit, strata, per), table.find(arm, "arm")
    is_known = in_column or not isinstance(variance, str)
    _check_roles(rows, column, is_known)
    is_declared = bool(rows.strata) or propensity is not None or allocation is not None
    design = Design.of(better, sequential, is_declared)
    if quantile is not None:
        quantile = _check_quantile(quantile, rows, is_known, cap is not None)
    measures, is_ratio = rows.measures, denominator is not None

    def surveyed() -> Survey:
        return Survey.of(selection, measures, column, {}, rows.values(selection), not rows.units)

    selection = table.select([column, *rows.measured, *rows.labels], rows.measured)
    survey = surveyed()
    labels = survey.found["label"]
    arms = choose_arms(column, factorize(labels)[1], control, treatment)
    notes = [*selection.notes, *arms.notes(labels, numbers(survey.found, "rows"))]
    name = measures.name + f" per {measures.unit}" * rows.per_unit
    if cap is not None:
        outcomes, noun = rows.outcomes(selection, arms), "total" if rows.per_unit else "row"
        found, said = find_cap(outcomes, check_cap(cap), measures.columns["y"], noun, is_ratio)
        rows = replace(rows, cap=found)
        survey, notes = surveyed(), [*notes, *said]
    survey = survey.chosen(arms.encode(survey.found["label"]), 2)
    exposure = survey.total("d_sum") if rows.per_unit else survey.exposure
    kind = "cell" if in_column else variance
    name += "" if quantile is None else f" (quantile {quantile:g})"
    metric = describe_metric(name, effect, kind, arms, survey.total("y_sum"), exposure)
    metric = replace(metric, is_ratio=rows.is_ratio, has_denominator=is_ratio, quantile=quantile)
    _check_weights(survey, arms.names)
    sizes = count_units(selection, arms, measures.unit) if rows.units else survey.total("rows")
    if propensity is not None and allocation is None and not rows.units:
        sizes = survey.total("p_count")
        allocation = float(np.clip(survey.total("p_sum").sum() / sizes.sum(), 1e-9, 1 - 1e-9))
    noun = "unit" if rows.units else "row"
    split, said = check_split(sizes, allocation, noun, guess=not rows.strata and propensity is None)
    notes += [*survey.notes, *said]
    if rows.units and not rows.is_ratio and quantile is None and sizes.sum() < exposure.sum():
        notes.append(
            f"{name} is a mean per row, with errors clustered by {measures.unit}. "
            f"For its total per {measures.unit}, pass per='unit'."
        )
    if bucketed := bool(rows.units) and bool(sizes.sum() > MOST_UNITS):
        notes.append(f"Dealt the {sizes.sum():,.0f} units into buckets, to estimate errors from.")
    grid, count = None, survey.total("y_count").sum()
    if quantile is not None and count > quantiles.EXACT_ROWS:
        grid = quantiles.Grid.of(rows.outcomes(selection, arms), count)
        notes.append(f"Rounded {measures.name} to a fine grid, to find its quantiles.")
    design = _described(design, rows, sizes)
    data = Experiment(
        table, arms, metric, design, tuple(notes), split, rows, survey, bucketed, grid
    )
    return data.with_adjustments()


def experiments(
    frame: Any,
    *,
    outcomes: str | Sequence[str],
    arm: str,
    control: Hashable | list[Hashable],
    treatments: Sequence[Hashable | list[Hashable]] | None = None,
    **options: Any,
) -> list[Experiment]:
    """An experiment for each outcome and each treatment, to give to `Model.fit_all`.

    By default every arm but the control is a treatment. `options` are those of `experiment`.
    """
    table = Table(frame)
    if not (columns := find_columns(table, outcomes, "outcomes")):
        raise TVModelError("outcomes is empty; name at least one column.")
    if treatments is None:
        treatments = treatments_in(table, arm, control)
    elif isinstance(treatments, str) or not np.iterable(treatments) or not len(treatments):
        raise TVModelError(f"treatments={treatments!r} is not a list of one or more arms.")
    return [
        experiment(table, outcome=outcome, arm=arm, control=control, treatment=own, **options)  # type: ignore[arg-type]
        for outcome in columns
        for own in treatments
    ]


def treatments_in(table: Table, arm: str, control: Any) -> list[Hashable]:
    """Every arm but the control."""
    column = table.find(arm, "arm")
    values = table.select([column]).distinct(column, 10 * _MOST_ARMS)
    others = other_arms(column, values, control) if len(values) < 10 * _MOST_ARMS else values
    if len(others) >= _MOST_ARMS:
        raise TVModelError(
            f"arm={column!r} has over {_MOST_ARMS} values; check it, or choose one as `treatment`."
        )
    return others


def _find_rows(
    table: Table, named: dict[str, str | None], adjust: Any, unit: Any, strata: Any, per: str
) -> Rows:
    check_choice("per", per, ("row", "unit"))
    given = {key: name for key, name in named.items() if name is not None or key == "y"}
    columns = {key: table.find(name, _ROLES[key]) for key, name in given.items()}
    columns |= {f"x{at}": name for at, name in enumerate(find_columns(table, adjust, "adjust"))}
    units = find_columns(table, unit, "unit")
    if per == "unit" and (not units or "d" in columns):
        raise TVModelError(
            "per='unit' divides the outcome by the number of units, so it needs `unit`, and takes "
            "no `denominator`."
        )
    name = " and ".join(map(str, units)) if len(units) > 1 else next(iter(units), None)
    measures = Measures(columns, {key: _ROLES.get(key, "adjust") for key in columns}, name)
    return Rows(measures, units, find_columns(table, strata, "strata"), per == "unit")


def _check_roles(rows: Rows, arm: Hashable, known: bool) -> None:
    columns = rows.measures.columns
    if known and (rows.units or columns.keys() - set("yvwp")):
        raise TVModelError(
            "Known variances describe a plain outcome; leave `variance` out with denominator, "
            "unit or adjust."
        )
    roles = [(rows.measures.roles[key], column) for key, column in columns.items()]
    for role, column in [*roles, *(("strata", column) for column in rows.strata)]:
        if column == arm or (role != "outcome" and column == columns["y"]):
            other = "arm" if column == arm else "outcome"
            raise TVModelError(f"{role}={column!r} is the {other} itself; name another column.")


def _check_quantile(quantile: object, rows: Rows, is_known: bool, is_capped: bool) -> float:
    share = check_number("quantile", quantile, 0.0001, 0.9999)
    if rows.is_ratio:
        reason = "`denominator` or per='unit'. Work out each row's or unit's value, and give those"
    elif rows.measures.optional:
        reason = "`adjust`: a quantile of adjusted values is not the outcome's"
    elif is_capped:
        reason = "`cap`: no extreme value moves a quantile, so it needs none"
    elif is_known:
        reason = "a known `variance`, which is that of a mean"
    else:
        return share
    raise TVModelError(f"quantile={share:g} cannot be used with {reason}.")


def _described(design: Design, rows: Rows, sizes: Floats) -> Design:
    """With what the metric is counted by, and the number of any units in each arm."""
    measures = rows.measures
    if "d" in measures.columns:
        design = replace(design, per=f"unit of {measures.columns['d']}")
    if not rows.units:
        return design
    unit, per = str(measures.unit), str(measures.unit) if rows.per_unit else design.per
    return replace(design, per=per, unit=unit, units=(float(sizes[0]), float(sizes[1])))


def _check_weights(survey: Survey, arms: Sequence[Hashable]) -> None:
    columns = survey.measures.columns
    for end in ("p_min", "p_max") if "p" in columns else ():
        for value in numbers(survey.found, end):
            if value < 0 or value > 1:
                raise TVModelError(
                    f"propensity={columns['p']!r} holds {value:g}; a chance is from 0 to 1."
                )
    if "w" in columns and not (total := survey.total("w_sum")).all():
        raise TVModelError(
            f"weight={columns['w']!r} is 0 throughout arm {arms[int(total.argmin())]!r}; "
            "check the column."
        )
