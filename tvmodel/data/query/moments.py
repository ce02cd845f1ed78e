"""Each group's means and scatter matrix: the aggregates to request, and how to read them."""

from __future__ import annotations

import itertools
from collections.abc import Mapping, Sequence

import narwhals.stable.v2 as nw
import numpy as np
import pandas as pd

from tvmodel._types import Floats
from tvmodel.data.query.measures import numbers
from tvmodel.data.query.table import Expr
from tvmodel.data.totals import Totals


def request(values: Mapping[str, Expr], scatter: bool) -> tuple[dict[str, Expr], dict[str, Expr]]:
    """The values to derive and the results to collect. All values are null where `y` is.

    Variances are the engine's own, which keeps their digits whatever a group's mean is.
    """
    derived = dict(values)
    results = {"n": nw.col("y").count(), **{name: nw.col(name).mean() for name in values}}
    if scatter:
        results |= {f"{name}_{name}": nw.col(name).var() for name in values}
        for a, b in itertools.combinations(values, 2):
            derived[f"{a}_{b}"] = values[a] * values[b]
            results[f"{a}_{b}"] = nw.col(f"{a}_{b}").mean()
    return derived, results


def read(found: pd.DataFrame, order: Sequence[str]) -> tuple[Floats, Floats]:
    """Groups × measures of means, and the scatter matrices. A measure not asked for is always 1."""
    rows = numbers(found, "n")
    mean = np.array(
        [numbers(found, name) if name in found else np.ones(len(rows)) for name in order]
    ).T
    scatter = np.zeros((len(rows), len(order), len(order)))
    for (i, a), (j, b) in itertools.product(enumerate(order), repeat=2):
        if f"{a}_{b}" in found:
            product = numbers(found, f"{a}_{b}")
            centred = (rows - 1) * product if a == b else rows * (product - mean[:, i] * mean[:, j])
            scatter[:, i, j] = scatter[:, j, i] = np.where(rows > 1, centred, 0.0)
    return mean, scatter


def totals(found: pd.DataFrame) -> Totals:
    """The totals of `y`, over `d` if that was asked for."""
    rows = numbers(found, "n")
    if "d" in found:
        return Totals.of_moments(rows, *read(found, "yd"))
    return Totals.of_means(
        rows, numbers(found, "y"), (rows - 1) * np.nan_to_num(numbers(found, "y_y"))
    )
