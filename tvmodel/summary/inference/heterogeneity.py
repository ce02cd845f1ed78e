"""An overall test of heterogeneity: Cochran's Q over the levels of each term, with Bonferroni.

Each Q is referred to a chi-square with the mean and variance that the sandwich gives it, so heavy
tails and randomised units do not make it reject.
"""

from __future__ import annotations

import math
from collections import Counter

import numpy as np

from tvmodel._types import Floats
from tvmodel.data.cells import Cells
from tvmodel.linalg.sums import divide
from tvmodel.summary.effects import Heterogeneity
from tvmodel.summary.regression import BlockGram

_SHARE, _POWER_Z = 0.2, 0.8416
_CLUSTER_DRAWS = 60
_MOST_DRAWN = 30_000_000


def heterogeneity(
    cells: Cells, gram: BlockGram, needed: tuple[float, float], orders: Counter[int], seed: int
) -> Heterogeneity | None:
    """`orders` counts all the terms that were tried. `needed` is as in a `Selection`.

    Sizes are on the scale of the response. None if no term's levels can be told from noise.
    """
    from scipy.special import fdtrc

    loss, tests = gram.loss, []
    total = float(loss.diagonal[-1])
    centre = float(loss.linear[-1]) / total
    level = np.full(len(cells.response), loss.centre + centre)
    whole = 2 * (loss.null_loss + cells.constant) - centre**2 * total
    if cells.clustered:
        rng, count = np.random.default_rng([seed, 3]), _MOST_DRAWN // loss.size
        draws = (cells.noise.draw(rng, level) for _ in range(min(max(count, 10), _CLUSTER_DRAWS)))
        noise = np.array([loss.design.margins(cells.precision * draw) for draw in draws])
    else:
        noise = loss.design.margins(cells.precision**2 * cells.noise.each(level))
    for axes, term in gram.terms.items():
        precision = loss.diagonal[term.nodes]
        if (nodes := np.count_nonzero(precision)) < 2:
            continue
        q = float(divide((loss.linear[term.nodes] - centre * precision) ** 2, precision).sum())
        mean, square = _null_moments(precision, noise[..., term.nodes])
        freedom = min(cells.freedom, 1e9)
        if not cells.scaled:
            freedom = len(level) + cells.repeats - nodes
            dispersion = max(whole - q, 1e-13 * whole) / freedom if freedom else 0.0
            mean, square = mean * dispersion, square * dispersion**2
        if mean > 0 and square > 0:
            p_value = float(fdtrc(min(mean**2 / square, nodes - 1), freedom, q / mean))
            spread = math.sqrt(max(q - mean, 0.0) / (total - precision @ precision / total))
            tests.append((p_value * orders[len(axes)] * len(orders), -spread, term.name))
    if not tests:
        return None
    p_value, spread, name = min(tests)
    z = math.sqrt(needed[0]) + _POWER_Z
    # Rows count alike in a fifth of the data. By precision, those that cannot vary would be all.
    mass = cells.precision if cells.mass is None else cells.mass
    variance = float(mass**2 @ (1 / cells.precision) / mass.sum() ** 2)
    detectable = z * math.sqrt(needed[1] * variance / (_SHARE * (1 - _SHARE)))
    return Heterogeneity(min(p_value, 1.0), name, -spread, detectable)


def _null_moments(precision: Floats, noise: Floats) -> tuple[float, float]:
    """tr C and tr C², for the covariance C of the levels' centred z-scores.

    `noise` has the variance of each level's weighted sum, or rows that are draws of those sums.
    """
    share = precision / precision.sum()
    if noise.ndim == 1:
        # Where a level has no events the sandwich is nothing, so the model's variance is a floor.
        ratio = np.maximum(divide(noise, precision), precision > 0)
        along = float(share @ ratio)
        return float(ratio.sum()) - along, float(ratio**2 @ (1 - 2 * share)) + along**2
    scores = divide(noise - np.outer(noise.sum(axis=1), share), np.sqrt(precision))
    products, draws = scores @ scores.T, len(noise)
    apart = (products**2).sum() - (products.diagonal() ** 2).sum()
    return float(products.trace()) / draws, float(apart) / (draws * (draws - 1))
