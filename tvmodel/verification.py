"""One solver's answer beside those of the references."""

from __future__ import annotations

import math
import time
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import pandas as pd

from tvmodel._types import Floats
from tvmodel.errors import TVModelError
from tvmodel.report.tables import align
from tvmodel.solving.certifier import Certifier

Attempt = tuple[str, Callable[[], Floats]]


class Row(NamedTuple):
    """`difference` is the largest, in fitted values, from the answer of least objective."""

    solver: str
    status: str
    objective: float
    gap: float
    difference: float
    seconds: float
    reason: str = ""


@dataclass(frozen=True, repr=False)
class Verification:
    """`ok` if the first solver is certified optimal, none beats it, and another agrees with it."""

    lam: float
    ok: bool
    _rows: tuple[Row, ...]
    _verdict: str

    def to_frame(self) -> pd.DataFrame:
        """The table, with one row for each solver."""
        return pd.DataFrame(list(self._rows), columns=list(Row._fields))

    def __repr__(self) -> str:
        def number(value: float, style: str) -> str:
            return "-" if math.isnan(value) else format(value, style)

        styles = (".12g", ".1e", ".1e", ".3f")
        table = [list(Row._fields[:-1])]
        table += [[*row[:2], *map(number, row[2:6], styles)] for row in self._rows]
        reasons = [f"{row.solver}: {row.reason}" for row in self._rows if row.reason]
        return "\n".join([*align(table, left=2), *reasons, self._verdict])


def verify(
    certifier: Certifier, lam: float, attempts: Sequence[Attempt], tolerance: float
) -> Verification:
    """Run each attempt, and judge it from its coefficients alone, against this `tolerance`."""
    objective, rows, fitted = certifier.objective, [], []
    for name, attempt in attempts:
        started = time.perf_counter()
        try:
            u = attempt()
        except TVModelError as error:
            seconds = time.perf_counter() - started
            rows.append(Row(name, "failed", math.nan, math.nan, math.nan, seconds, str(error)))
            fitted.append(np.full(1, math.nan))
            continue
        seconds = time.perf_counter() - started
        verdict = certifier.judge(u, lam)
        point = objective.compact.at(certifier.detrended.reduced(verdict.x))
        status = "not optimal" if point.is_feasible else "infeasible"
        status = "optimal" if verdict.gap <= tolerance else status
        rows.append(Row(name, status, verdict.objective, verdict.gap, math.nan, seconds))
        fitted.append(point.eta)
    valid = [i for i, row in enumerate(rows) if row.status.endswith("optimal")]
    if valid:
        best = fitted[min(valid, key=lambda i: rows[i].objective)]
        differences = [float(np.abs(objective.loss.identified(own - best)).max()) for own in fitted]
        rows = [row._replace(difference=d) for row, d in zip(rows, differences, strict=True)]
    first, allowed = rows[0], tolerance * objective.fit.gap_scale(rows[0].objective)
    margins = [rows[i].objective - first.objective for i in valid if i]
    if first.status != "optimal" or min(margins, default=0.0) < -allowed:
        return Verification(lam, False, tuple(rows), f"NOT OK: {first.solver} is not optimal.")
    if min(margins, default=math.inf) > allowed:
        return Verification(lam, False, tuple(rows), f"NOT OK: none confirms {first.solver}.")
    return Verification(lam, True, tuple(rows), f"OK: {first.solver} is optimal at λ = {lam:g}.")
