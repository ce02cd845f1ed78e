"""An array in, and the same array denoised out."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd

from tvmodel._types import Floats
from tvmodel.compiler.filling import HarmonicFill
from tvmodel.data.levels.axes import simple_axis
from tvmodel.data.levels.coding import Coding
from tvmodel.data.levels.layout import Layout
from tvmodel.data.measurements import Measurements, as_array, measurements
from tvmodel.data.observations import Observations, Values, observations
from tvmodel.data.query.grouping import Declared
from tvmodel.data.query.measures import LARGEST
from tvmodel.data.query.table import Table
from tvmodel.dsl.declare import graph, ordinal
from tvmodel.dsl.likelihoods import Multinomial
from tvmodel.dsl.losses import Loss, Squared
from tvmodel.dsl.penalties.base import Penalty
from tvmodel.dsl.penalties.fusion import TV
from tvmodel.dsl.penalties.grouped import IsotropicTV
from tvmodel.dsl.terms import Terms
from tvmodel.errors import TVModelError
from tvmodel.model import Model


def denoise(
    values: Any,
    lam: float | str,
    *,
    edges: Any = None,
    alpha: float = 0.0,
    weights: Any = None,
    penalty: Penalty | None = None,
    loss: Loss | None = None,
    operator: Any = None,
    **options: Any,
) -> Floats:
    """The u that minimises Σ weights·(values − u)² / 2 + λ·TV(u), in the shape of `values`.

    Entries are joined to their neighbours along each axis, or else by the `edges` among their
    places in `values.ravel()`. A NaN is missing, and is filled from its neighbours. `lam` may be
    the name of a criterion of `select`. `penalty` replaces `TV(alpha)`; it sees the axes as the
    covariates "axis0", "axis1" and so on. Under a `loss` with a link, the result is the fitted
    mean. `options`, such as `gap_tolerance` and `time_limit`, are those of `solve`.

    With an `operator`, such as a blur, `operator @ u.ravel()` takes the place of u in the loss. It
    is square, and is whatever `measurements` takes.
    """
    signal = as_array("values", values)
    if not signal.ndim or not signal.size:
        raise TVModelError(f"values has the shape {signal.shape}; give an array with some entries.")
    if penalty is not None and alpha:
        raise TVModelError("alpha is for the default penalty; give it, or `penalty`, not both.")
    if isinstance(loss, Multinomial):
        raise TVModelError("denoise returns one array, so it cannot take classes; use tv.Model.")
    terms, frame = _terms(signal.shape, edges)
    frame["values"] = signal.ravel()
    if weights is not None:
        given = as_array("weights", weights)
        if given.shape != signal.shape:
            raise TVModelError(
                f"weights has the shape {given.shape}, but values has {signal.shape}."
            )
        frame["weights"] = given.ravel()
    # Where a constant is free, an intercept changes no fit, and saves digits and detrending.
    is_constant_free = (penalty is None and not alpha) or penalty == IsotropicTV()
    model = Model(
        terms,
        penalty=TV(alpha) if penalty is None else penalty,
        weights="equal",
        intercept=is_constant_free and operator is None,
        loss=Squared() if loss is None else loss,
    )
    low, high = float(signal.min()), float(signal.max())
    data: Observations | Measurements
    if operator is not None:
        data = measurements(signal, operator, weight=weights)
    elif weights is None and edges is None and -LARGEST <= low <= high <= LARGEST:
        data = _WholeArray(
            Table(frame),
            {"value": "values"},
            signal.mean(),
            (),
            signal.size,
            {"value": (low, high)},
        )
    else:
        data = observations(frame, value="values", weight=None if weights is None else "weights")
    problem = model.compile(data)
    if isinstance(lam, str):
        solution = problem.select(lam, **options).solution
    else:
        solution = problem.solve(lam, **options)
    u, objective = solution._coefficients, problem._objective
    if operator is None and not objective.quadratic.diagonal.all():
        u = HarmonicFill(objective)(u)
    return model.loss.predict(solution.intercept + u[: signal.size]).reshape(signal.shape)


class _WholeArray(Observations):
    """An array's entries in order, with none missing. Each is a cell, so they need no group-by."""

    def tabulate(self, covariates: Sequence[Declared]) -> Values:
        frame, ones = self.table.in_pandas, np.ones(self.rows)
        assert frame is not None
        axes = (simple_axis(Coding(c.name, "ordinal", c.levels or ())) for c in covariates)
        codes = np.array([frame[c.name] for c in covariates], dtype=np.int32).T
        layout, values = Layout(tuple(axes), codes), frame["values"].to_numpy()
        return Values(layout, np.arange(self.rows), ones, ones, values, 0.0, scaled=False)


def _terms(shape: tuple[int, ...], edges: Any) -> tuple[Terms, pd.DataFrame]:
    """The one term, and each entry's levels."""
    size = int(np.prod(shape))
    if edges is not None:
        try:
            terms = graph("node", _listed(edges, size), range(size))
        except TVModelError as error:
            raise TVModelError(f"edges must join places from 0 to {size - 1}. {error}") from None
        return terms, pd.DataFrame({"node": np.arange(size)})
    names = [f"axis{axis}" for axis in range(len(shape))]
    terms = ordinal(names[0], range(shape[0]))
    for name, length in zip(names[1:], shape[1:], strict=True):
        terms @= ordinal(name, range(length))
    return terms, pd.DataFrame(
        dict(zip(names, np.indices(shape).reshape(len(shape), -1), strict=True))
    )


def _listed(edges: Any, size: int) -> Any:
    """An array is a list of edges, unless it has the shape of an adjacency matrix."""
    is_list = isinstance(edges, np.ndarray) and edges.ndim == 2 and edges.shape != (size, size)
    return pd.DataFrame(edges) if is_list else edges
