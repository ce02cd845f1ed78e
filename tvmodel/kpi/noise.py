"""The noise in totals that come with no variance: from counts, from periods, or from residuals.

A cell's variance is `factor` × (its sampling variance + `drift`). Sampling noise shrinks as a cell
grows; drift, the ordinary wandering of a segment from one period to the next, does not.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np

from tvmodel._types import Floats, Ints
from tvmodel.data.smoothing import additive_fit
from tvmodel.errors import TVModelError

SOURCES = ("auto", "rows", "counts", "periods", "residuals")

_FEWEST_REPLICATES = 6
_FEWEST_CELLS = 40
_WILD = 9.0
_WORTH_A_DRIFT = 11.0
"""The fall in deviance, about p < 0.001, at which drift is believed."""


@dataclass(frozen=True)
class Spread:
    """Unless `scaled`, the factor is left to be estimated along with the effects."""

    factor: float
    drift: float
    scaled: bool
    note: str


def estimate(
    source: str,
    known: str | None,
    replicates: Sequence[tuple[Floats, Floats, float]],
    change: tuple[Floats, Floats],
    codes: Ints,
) -> Spread:
    """`replicates` are changes between periods before, with their variances and drift multiples.

    `known` says what gives the sampling variances their scale, if anything does.
    """
    usable = [(z[v > 0], v[v > 0], multiple) for z, v, multiple in replicates if (v > 0).sum() > 1]
    freedom = sum(len(z) - 1 for z, _, _ in usable)
    if source == "periods" and not freedom:
        raise TVModelError(
            "noise='periods' needs two or more periods in `before`; give more, or use 'auto'."
        )
    if source == "periods" or (source == "auto" and freedom >= _FEWEST_REPLICATES):
        factor, drift = _from_replicates(usable, 1.0 if known else 1e-30)
        factor *= 1 + 6 / freedom  # an estimate from few cells may well be too low
        note = (
            f"Noise was estimated from the spread among the {len(replicates) + 1} periods before."
        )
        if factor > 1e-20:
            return Spread(factor, drift, True, note)
    drift = 0.0 if source in ("counts", "rows") else _residual_drift(*change, codes)
    if known and source != "residuals" and not drift:
        return Spread(1.0, 0.0, True, f"Noise was estimated from {known}.")
    return Spread(
        1.0,
        drift,
        False,
        "Noise was estimated from the residuals, so effects show only among many cells.",
    )


def _from_replicates(
    replicates: Sequence[tuple[Floats, Floats, float]], least: float
) -> tuple[float, float]:
    """The factor and the drift. Trouble often starts early, so wild cells are capped."""
    sampling = np.concatenate([v for _, v, _ in replicates])
    multiples = np.concatenate([np.full(len(v), multiple) for _, v, multiple in replicates])
    centres = [
        np.quantile(z, 0.5, weights=v**-0.5, method="inverted_cdf") for z, v, _ in replicates
    ]
    squares = np.concatenate(
        [(z - c) ** 2 for (z, _, _), c in zip(replicates, centres, strict=True)]
    )

    squares *= len(squares) / (len(squares) - len(replicates))

    def factor_of(variance: Floats) -> float:
        ratios = squares / variance
        factor = float(ratios.mean())
        for _ in range(8):
            factor = max(float(ratios.clip(max=_WILD * factor).mean()), least)
        return factor

    def deviance(variance: Floats) -> float:
        variance = variance * factor_of(variance)
        return float(np.log(variance).sum() + (squares / variance).clip(max=_WILD).sum())

    drift = _best_drift(sampling, multiples, deviance)
    return factor_of(sampling + drift * multiples), drift


def _residual_drift(response: Floats, variance: Floats, codes: Ints) -> float:
    """Drift, from the absolute residuals of a robust fit, which true effects barely move."""
    kept = variance > 0
    if kept.sum() < _FEWEST_CELLS:
        return 0.0
    response, variance, codes = response[kept], variance[kept], codes[kept]
    weight = 1 / (variance + np.median(variance))
    for _ in range(3):
        residual = np.abs(response - additive_fit(codes, weight * response, weight))
        weight = 1 / (variance + np.median(variance)) / (residual + np.median(residual) + 1e-300)
        weight /= weight.max()

    def deviance(own: Floats) -> float:
        scaled = residual / np.sqrt(own)
        return float(
            np.log(own).sum()
            + 2 * len(own) * np.log(scaled.clip(max=np.quantile(scaled, 0.8)).mean() + 1e-300)
        )

    return _best_drift(variance, np.full(len(variance), 2.0), deviance)


def _best_drift(sampling: Floats, multiples: Floats, deviance: Callable[[Floats], float]) -> float:
    drifts = np.geomspace(sampling.min() / 10, 10 * np.median(sampling), 20)
    found = [deviance(sampling + drift * multiples) for drift in drifts]
    return (
        float(drifts[np.argmin(found)]) if min(found) < deviance(sampling) - _WORTH_A_DRIFT else 0.0
    )
