"""The problems that are timed under other losses, and with numeric terms."""

from __future__ import annotations

from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
from scipy import special

import tvmodel as tv
from benchmarks.instances import MEDIUM, Instance, experiment_rows, rectangles


def drawn(
    model: tv.Model, frame: pd.DataFrame, eta: np.ndarray, loss: tv.Loss
) -> tuple[tv.Model, Any]:
    """The model under a loss, with values drawn about the predictor `eta`."""
    rng = np.random.default_rng(2)
    if isinstance(loss, tv.Logistic):
        y = rng.binomial(1, special.expit(eta))
    elif isinstance(loss, tv.Poisson):
        y = rng.poisson(np.exp(eta))
    elif isinstance(loss, tv.Squared):
        y = eta + rng.normal(size=len(eta))
    else:
        y = eta + rng.standard_t(2, size=len(eta))
    return replace(model, loss=loss), tv.observations(frame.assign(y=y), value="y")


def medium(loss: tv.Loss, penalty: tv.Penalty) -> tuple[tv.Model, Any]:
    """The covariates of `medium`, with three effects of a few tenths on the predictor."""
    terms, frame = experiment_rows(*MEDIUM)
    eta = -0.2 * frame["x0"].isin([1, 3, 5]) + 0.12 * (frame["x3"] >= 5) - 0.5
    eta += 0.2 * (frame["x1"].isin([0, 2]) & (frame["x2"] >= 7))
    return drawn(tv.Model(terms, penalty=penalty), frame, eta.to_numpy(), loss)


def picture(side: int, loss: tv.Loss) -> tuple[tv.Model, Any]:
    """Two rectangles on a grid, with one row at each node."""
    row, column = np.indices((side, side)).reshape(2, -1)
    model = tv.Model(tv.ordinal("row") @ tv.ordinal("column"), penalty=tv.TV(0), weights="equal")
    frame = pd.DataFrame({"row": row, "column": column})
    return drawn(model, frame, rectangles(row / side, column / side), loss)


def steps(length: int, loss: tv.Loss) -> tuple[tv.Model, Any]:
    """A step every thousand points, in noise with Student's t distribution on 2 degrees."""
    eta = np.random.default_rng(0).normal(size=length // 1000).repeat(1000)
    model = tv.Model(tv.ordinal("x"), penalty=tv.TV(0), weights="equal")
    return drawn(model, pd.DataFrame({"x": np.arange(length)}), eta, loss)


def signal_regression(rows: int, columns: int) -> tuple[tv.Model, Any]:
    """The fused lasso on independent normal columns, five runs of which have a slope."""
    rng = np.random.default_rng(0)
    matrix, slopes = rng.normal(size=(rows, columns)), np.zeros(columns)
    for start in rng.choice(columns - columns // 50, 5):
        slopes[start : start + columns // 50] = rng.normal()
    frame = pd.DataFrame(np.c_[matrix, matrix @ slopes + 5 * rng.normal(size=rows)])
    model = tv.Model(tv.features("x", range(columns)), penalty=tv.TV(0.1), weights="equal")
    return model, tv.observations(frame.rename(columns={columns: "y"}), value="y")


def _on_medium(loss: tv.Loss, penalty: tv.Penalty, **settings: Any) -> Instance:
    return Instance(lambda: medium(loss, penalty), 0.8, 20, **settings)


def _on_grid(loss: tv.Loss, **settings: Any) -> Instance:
    return Instance(lambda: picture(200, loss), 1.0, 10, **settings)


_CONIC = {"peers": ("ecos", "clarabel"), "peers_solve_one": True}
INSTANCES = {
    "medium-squared": _on_medium(tv.Squared(), tv.TV(), peers=()),
    "medium-poisson": _on_medium(tv.Poisson(), tv.TV(), baseline="medium-squared", **_CONIC),
    "medium-logistic": _on_medium(tv.Logistic(), tv.TV(), baseline="medium-squared", **_CONIC),
    "grid-squared": _on_grid(tv.Squared(), peers=()),
    "grid-poisson": _on_grid(tv.Poisson(), baseline="grid-squared", peers=_CONIC["peers"]),
    "grid-logistic": _on_grid(tv.Logistic(), baseline="grid-squared", peers=_CONIC["peers"]),
    "logistic-lasso": _on_medium(tv.Logistic(), tv.Lasso(), peers=("adelie", "glum", "skglm")),
    "logistic-group": _on_medium(tv.Logistic(), tv.GroupLasso(), peers=("adelie",)),
    "fused-regression": Instance(
        lambda: signal_regression(1_000, 5_000),
        300.0,
        30,
        ("osqp", "ecos", "clarabel"),
        peers_solve_one=True,
    ),
    "huber": Instance(lambda: steps(100_000, tv.Huber(1.0)), 10.0, peers=("clarabel",)),
    "quantile": Instance(lambda: steps(100_000, tv.Quantile(0.5)), 10.0, peers=("clarabel",)),
}
