"""The θ of a negative binomial loss, by turns with a fit of the means.

With many rows for each coefficient that is maximum likelihood with no penalty, as in R's `glm.nb`.
With few, such a fit would take up the overdispersion. The fit is then the penalised one at which
noise is about to enter, and θ makes Pearson's statistic equal to its residual degrees of freedom.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import replace
from typing import NamedTuple

import numpy as np
from scipy import sparse

from tvmodel._types import Floats
from tvmodel.compiler.objective import Objective
from tvmodel.errors import TVModelError
from tvmodel.program.fit import DataFit
from tvmodel.program.loss import Loss
from tvmodel.solving.certifier import Certifier
from tvmodel.statistics.freedom import degrees_of_freedom
from tvmodel.statistics.restriction import restricted_minimiser
from tvmodel.statistics.separation import check_separation
from tvmodel.statistics.weights import balanced_weights

_ROWS_PER_COEFFICIENT = 10
_LEAST, _MOST = 1e-4, 1e4
"""The limits of θ. The second is a multiple of the mean, and adds 0.01% to Poisson's variance."""


class Theta(NamedTuple):
    """An estimate, and a `note` that says how it was found."""

    value: float
    note: str


def estimate_theta(objective: Objective, loss_at: Callable[[float], Loss]) -> Theta:
    """That of an objective on rows that are not summed, whose loss at any θ is given."""
    design, loss = objective.design, objective.loss
    y, weights, is_free = loss.y, loss.weights, _can_go_unpenalised(objective)
    theta, most = 1.0, _MOST * max(float(np.average(y, weights=weights)), 1.0)
    u: Floats = np.zeros(design.width)
    identity = sparse.eye_array(design.width, format="csr")
    for _ in range(30 if is_free else 8):
        posed = replace(objective, fit=DataFit.of(design, loss_at(theta)))
        if is_free:
            x, df = restricted_minimiser(posed, identity, u).x, None
        else:
            certifier = Certifier(replace(posed, weights=tuple(balanced_weights(posed))))
            result = certifier.solved(1.0)
            x, df = result.x, degrees_of_freedom(certifier, 1.0, result)
        u, mean = x[: design.width], np.exp(loss.offset + design @ x)
        before, theta = theta, _given_means(y, weights, mean, df, most)
        if abs(math.log(theta / before)) < (1e-7 if is_free else 1e-2):
            break
    if theta == most:
        return Theta(theta, "The counts vary no more than Poisson counts do; use tv.Poisson().")
    how = "maximum likelihood with no penalty" if is_free else "the residuals of a penalised fit"
    return Theta(theta, f"Estimated theta as {theta:.4g}, from {how}; it is the same at every λ.")


def _can_go_unpenalised(objective: Objective) -> bool:
    design = objective.design
    if design.height < _ROWS_PER_COEFFICIENT * design.width:
        return False
    try:
        check_separation(objective, sparse.eye_array(design.width, format="csr"), "")
    except TVModelError:
        return False
    return True


def _given_means(y: Floats, weights: Floats, mean: Floats, df: float | None, most: float) -> float:
    """The root of the likelihood's score; or with `df`, of the shortfall in Pearson's statistic."""
    from scipy.optimize import brentq
    from scipy.special import digamma

    def score(log_theta: float) -> float:
        theta = math.exp(log_theta)
        if df is not None:
            pearson = weights @ ((y - mean) ** 2 / (mean + mean**2 / theta))
            return float(weights.mean() * (len(y) - df) - pearson)
        each = digamma(y + theta) - digamma(theta) - np.log1p(mean / theta)
        return float(weights @ (each + (mean - y) / (mean + theta)))

    low, high = math.log(_LEAST), math.log(most)
    if score(high) >= 0 or score(low) <= 0:
        return most if score(high) >= 0 else _LEAST
    return math.exp(brentq(score, low, high, xtol=1e-10))
