"""Values that are a linear operator of a signal: blurred, projected or sampled."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from tvmodel._types import Floats
from tvmodel.data.levels.axes import resolve
from tvmodel.data.levels.layout import Layout
from tvmodel.data.operators import Operator, operator_of
from tvmodel.data.query.measures import LARGEST
from tvmodel.data.sample import Sample
from tvmodel.dsl.covariates import Covariate
from tvmodel.errors import TVModelError, counted, listing


@dataclass(frozen=True, eq=False, repr=False)
class Measurements:
    """The usable `values` and their `weights`. `operator` has a row for each, which were `used`."""

    values: Floats
    weights: Floats
    operator: Operator
    used: Any
    notes: tuple[str, ...]

    def sample(self, covariates: Sequence[Covariate]) -> Sample:
        """The values, on a signal with a cell for each combination of the covariates' levels."""
        levels = _levels(covariates, self.operator.width)
        places = np.indices([len(own) for own in levels.values()], np.int32).reshape(
            len(levels), -1
        )
        codes = dict(zip(levels, places, strict=True))
        axes = [resolve(replace(c, levels=levels[c.column]), (), None)[0] for c in covariates]
        layout = Layout(tuple(axes), np.array([codes[c.column] for c in covariates]).T)
        data = self.values, self.weights, 0 * self.values, len(self.values)
        return Sample(layout, *data, notes=self.notes, used=self.used, operator=self.operator)

    def __repr__(self) -> str:
        return f"<measurements: {len(self.values):,} values of {self.operator.width:,} unknowns>"


def measurements(values: Any, operator: Any, *, weight: Any = None) -> Measurements:
    """Data in which the mean of `values` is `operator @` the signal: the intercept plus the terms.

    The signal has an entry for each combination of the covariates' levels, in their order, with the
    last covariate fastest. `operator` is an array, a sparse matrix, or anything with `matvec` and
    `rmatvec`. Each value's precision is its `weight`, or else 1. A NaN is missing.
    """
    y = as_array("values", values).ravel()
    weights = np.ones(len(y)) if weight is None else as_array("weight", weight).ravel()
    if weights.shape != y.shape:
        raise TVModelError(
            f"weight has {counted(len(weights), 'value')}, but values has {len(y):,}."
        )
    for name, given in (("values", y), ("weight", weights)):
        for bad in given[(np.abs(given) > LARGEST) | ((given < 0) & (given is weights))][:1]:
            raise TVModelError(f"{name} holds {bad:g}; correct it, or make it NaN to leave it out.")
    used = ~np.isnan(y) & (weights > 0)
    if not used.any():
        raise TVModelError("There is nothing to fit: every value is missing, or has no weight.")
    dropped = f"Dropped {counted((~used).sum(), 'value')} that had no number or no weight."
    own = operator_of(operator, len(y))
    own = own if used.all() else own.part(np.flatnonzero(used))
    return Measurements(y[used], weights[used], own, used, () if used.all() else (dropped,))


def as_array(argument: str, given: Any) -> Floats:
    """A user's array as floats, with NaN where it is masked or missing."""
    try:
        if np.iscomplexobj(given):
            raise TypeError("it is complex")
        if isinstance(given, pd.Series | pd.DataFrame):
            return given.to_numpy(dtype=float, na_value=np.nan)
        return np.asarray(np.ma.filled(np.ma.asarray(given, dtype=float), np.nan))
    except (TypeError, ValueError) as error:
        raise TVModelError(f"{argument} is not an array of real numbers: {error}.") from None


def _levels(covariates: Sequence[Covariate], width: int) -> dict[str, Any]:
    """Each column's levels. A lone covariate that declares none has the operator's columns."""
    levels: dict[str, Any] = {}
    for covariate in covariates:
        if covariate.columns is not None or covariate.bins is not None:
            raise TVModelError(
                f"{covariate.name!r} reads numbers from a frame, which measurements do not have; "
                "put those columns in the operator."
            )
        known = levels[covariate.column] = levels.get(covariate.column) or covariate.levels
        if covariate.levels not in (None, known):
            raise TVModelError(f"{covariate.column!r} is declared with two lists of levels.")
    lacking = [name for name, own in levels.items() if own is None]
    if lacking and len(levels) > 1:
        raise TVModelError(
            f"Measurements have no frame from which to read the levels of {listing(lacking)}; "
            f"declare them, as in tv.ordinal({lacking[0]!r}, range(64))."
        )
    levels |= {name: tuple(range(width)) for name in lacking}
    if (size := math.prod(map(len, levels.values()))) != width:
        raise TVModelError(
            f"The operator has {counted(width, 'column')}, but the signal has {size:,} entries: "
            + " × ".join(f"{len(own):,} levels of {name!r}" for name, own in levels.items())
            + "."
        )
    return levels
