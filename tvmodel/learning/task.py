"""From `learn`'s arguments to the data, the loss and a plan for each column."""

from __future__ import annotations

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from tvmodel.data.observations import Observations, observations
from tvmodel.data.query.derived import columns_of, with_derived
from tvmodel.data.query.table import Table
from tvmodel.dsl.levels import spelling, stable_order
from tvmodel.dsl.likelihoods import Multinomial
from tvmodel.dsl.losses import Logistic, Loss, Squared, check_loss
from tvmodel.errors import TVModelError
from tvmodel.learning.columns import Plan

_FEWEST_ROWS = 10


@dataclass(frozen=True)
class Task:
    """The `data` have every row of the table, and the columns that the `plan` works out."""

    data: Observations
    loss: Loss
    plan: Plan
    notes: tuple[str, ...]


def read_task(
    frame: Any,
    measures: Mapping[str, str | None],
    columns: Iterable[str] | None,
    labels: Sequence[str],
    loss: Loss | None,
) -> Task:
    """`measures` are the arguments of `observations`. `labels` are columns of folds or groups."""
    table = Table(frame)
    found = {role: table.find(own, role) for role, own in measures.items() if own is not None}
    reserved = [*found.values(), *table.find_all(labels, "groups")]
    if columns is None:
        names = [own for own in table.columns if own not in reserved]
    else:
        names = table.find_all([columns] if isinstance(columns, str) else [*columns], "columns")
    if found["value"] in names:
        raise TVModelError(f"Column {found['value']!r} is the value, so it cannot predict itself.")
    rows, notes = columns_of(table, list(dict.fromkeys([*names, *reserved])))
    rows, named = rows.rename(columns=str), {role: str(own) for role, own in found.items()}
    values = rows[named["value"]]
    if loss is None:
        loss = _usual_loss(values)
        notes += (f"Took the loss to be {loss!r}.",)
    if isinstance(check_loss(loss), Logistic) and (event := _event(values)) is not None:
        named["value"] = f"{values.name} = {spelling(event)}"
        rows[named["value"]] = values.map(lambda own: float(own == event), na_action="ignore")
        rows = rows.astype({named["value"]: float})
    usable = _usable(rows, named)
    plan = Plan()
    for name in dict.fromkeys(map(str, names)):
        plan.add(name, usable[name])
    if not plan.features:
        raise TVModelError(" ".join([f"No column can predict {values.name!r}.", *plan.notes]))
    for own in plan.derived:
        if own.name != own.source and own.name in rows:
            raise TVModelError(
                f"Column {own.name!r} has the name of a term for {own.source!r}; rename it."
            )
    data = observations(with_derived(rows, plan.derived), **named)
    return Task(data, loss, plan, (*notes, *plan.notes))


def _usable(rows: pd.DataFrame, named: Mapping[str, str]) -> pd.DataFrame:
    """The rows that will be fitted. Only they have a say in what each column is."""
    observations(rows, **named)  # for its errors
    rows = rows.dropna(subset=list(named.values()))
    if "weight" in named:
        rows = rows[pd.to_numeric(rows[named["weight"]], errors="coerce") > 0]
    if len(rows) < _FEWEST_ROWS:
        raise TVModelError(
            f"Learning takes at least {_FEWEST_ROWS} rows, and there are {len(rows)} to use."
        )
    return rows


def _usual_loss(values: pd.Series[Any]) -> Loss:
    known = values.dropna().infer_objects()
    if known.dtype.kind not in "iufb":
        return Logistic() if known.nunique() == 2 else Multinomial()
    return Logistic() if np.isin(known.astype(float), (0, 1)).all() else Squared()


def _event(values: pd.Series[Any]) -> Any:
    """Of two labels, the later in order, as "yes" is after "no". None for numbers."""
    known = values.dropna().infer_objects()
    if known.dtype.kind in "iufb" or known.nunique() != 2:
        return None
    return stable_order(known.unique().tolist())[-1]
