"""The noise in totals that come with no variance: from counts, from periods, or from residuals.

A cell's variance is `factor` × (its sampling variance + `drift`). Sampling noise shrinks as a cell
grows; drift, the ordinary wandering of a segment from one period to the next, does not.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from tvmodel._types import Floats

_OUTLIER = 9.0
_WORTH_A_DRIFT = 11.0
"""The fall in deviance, about p < 0.001, at which drift is believed."""


@dataclass(frozen=True)
class NoiseModel:
    """Unless `scaled`, the factor is left to be estimated along with the effects."""

    factor: float
    drift: float
    scaled: bool
    note: str


@dataclass(frozen=True, eq=False)
class NoiseEvidence:
    """What the noise can be estimated from. A cell with no data has a variance of zero."""

    change: Floats
    variance: Floats
    known: str | None
    """What gives the sampling variances their scale, in words, if anything does."""
    replicates: Sequence[tuple[Floats, Floats, float]]
    """Changes among the periods before, each with its variances and its multiple of the drift."""

    @cached_property
    def usable(self) -> list[tuple[Floats, Floats, float]]:
        """The replicates, without the cells that have no data."""
        return [(z[v > 0], v[v > 0], k) for z, v, k in self.replicates if (v > 0).sum() > 1]

    @property
    def freedom(self) -> int:
        """The degrees of freedom in the replicates."""
        return sum(len(z) - 1 for z, _, _ in self.usable)


def among_periods(evidence: NoiseEvidence) -> NoiseModel | None:
    """From how the periods before differ from each other; None if they do not differ at all."""
    factor, drift = _from_replicates(evidence.usable, 1.0 if evidence.known else 1e-30)
    factor *= 1 + 6 / evidence.freedom  # an estimate from few cells may well be too low
    count = len(evidence.replicates) + 1
    note = f"Noise was estimated from the spread among {count} earlier periods."
    return NoiseModel(factor, drift, True, note) if factor > 1e-20 else None


def from_sampling(evidence: NoiseEvidence) -> NoiseModel:
    """The sampling variances as they are, if their scale is known."""
    if evidence.known:
        return NoiseModel(1.0, 0.0, True, f"Noise was estimated from {evidence.known}.")
    return FROM_RESIDUALS


FROM_RESIDUALS = NoiseModel(
    1.0,
    0.0,
    False,
    "Noise was estimated from the residuals, so effects show only among many cells.",
)
"""Variances known only up to a factor."""


def _from_replicates(
    replicates: Sequence[tuple[Floats, Floats, float]], least: float
) -> tuple[float, float]:
    """The factor and the drift. An incident often starts early, so outliers are winsorised."""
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
            factor = max(float(ratios.clip(max=_OUTLIER * factor).mean()), least)
        return factor

    def deviance(variance: Floats) -> float:
        variance = variance * factor_of(variance)
        return float(np.log(variance).sum() + (squares / variance).clip(max=_OUTLIER).sum())

    drift = _best_drift(sampling, multiples, deviance)
    return factor_of(sampling + drift * multiples), drift


def _best_drift(sampling: Floats, multiples: Floats, deviance: Callable[[Floats], float]) -> float:
    drifts = np.geomspace(sampling.min() / 10, 10 * np.median(sampling), 20)
    found = [deviance(sampling + drift * multiples) for drift in drifts]
    return (
        float(drifts[np.argmin(found)]) if min(found) < deviance(sampling) - _WORTH_A_DRIFT else 0.0
    )
